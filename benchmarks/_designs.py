"""Synthetic cohorts that stand for what users bring, each with known slopes.

Unless stated, z1 is 0 or 1, the other covariates are standard normal, there are no entry ages,
and logit P(T <= t) = a + 1.5 log(t / 5) + b'Z. The analysis age is 5.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from agelogit import make_outcome
from agelogit.datasets import make_cohort

_FIVE_EFFECTS = [0.7, 0.5, -0.5, 0.5, 0.3]


def _covariates(rng: np.random.Generator, n_subjects: int, n_covariates: int) -> np.ndarray:
    """Covariates by subjects."""
    z = rng.standard_normal((n_covariates, n_subjects))
    z[0] = rng.integers(2, size=n_subjects)
    return z


def _event_ages(
    rng: np.random.Generator, z: np.ndarray, slopes: Sequence[float], intercept: float = -1.0
) -> np.ndarray:
    log_odds = intercept + np.array(slopes) @ z[: len(slopes)]
    return 5 * np.exp((rng.logistic(size=z.shape[1]) - log_odds) / 1.5)


def _cohort(
    z: np.ndarray,
    slopes: Sequence[float],
    event: np.ndarray,
    censor: np.ndarray,
    *,
    entry: np.ndarray | None = None,
    weight: np.ndarray | None = None,
    cluster: np.ndarray | None = None,
    age: float = 5.0,
    intercept: float = -1.0,
) -> Bunch:
    return Bunch(
        X=pd.DataFrame(z.T, columns=[f"z{at + 1}" for at in range(len(z))]),
        y=make_outcome(np.minimum(event, censor), event <= censor, entry=entry),
        weight=weight,
        cluster=cluster,
        age=age,
        intercept=intercept,
        slopes=np.append(slopes, np.zeros(len(z) - len(slopes))),
    )


def additive(rng: np.random.Generator) -> Bunch:
    """2,000 subjects and 10 covariates, of which five each shift censoring a little."""
    z = _covariates(rng, 2000, 10)
    censor = rng.exponential(9 * np.exp(np.array([-0.6, -0.4, 0.4, -0.4, -0.4]) @ z[:5]))
    return _cohort(z, _FIVE_EFFECTS, _event_ages(rng, z, _FIVE_EFFECTS), censor)


def mixed(rng: np.random.Generator) -> Bunch:
    """3,000 subjects and 8 covariates; drop-out, and a study that ends sooner for one group."""
    z = _covariates(rng, 3000, 8)
    drop_out = rng.exponential(14 * np.exp(np.array([-0.4, 0.4, -0.3, -0.3]) @ z[1:5]))
    end = rng.uniform(np.where(z[0], 2.5, 4), np.where(z[0], 7, 12))
    return _cohort(z, _FIVE_EFFECTS, _event_ages(rng, z, _FIVE_EFFECTS), np.minimum(drop_out, end))


def yearly(rng: np.random.Generator) -> Bunch:
    """2,000 subjects, whose times are rounded up to whole years."""
    z, slopes = _covariates(rng, 2000, 2), [0.7, 0.5]
    censor = rng.exponential(6 * np.exp(-0.7 * z[0] - 0.4 * z[1]))
    return _cohort(z, slopes, np.ceil(_event_ages(rng, z, slopes)), np.ceil(censor))


def case_cohort(rng: np.random.Generator) -> Bunch:
    """Of 20,000 subjects with a rare event, all who have it and 5% of the rest, with weight 20."""
    z, slopes = _covariates(rng, 20_000, 2), [0.7, 0.5]
    event = _event_ages(rng, z, slopes, -4.0)
    censor = rng.exponential(8 * np.exp(-0.7 * z[0] - 0.3 * z[1]))
    kept = (event <= censor) | (rng.random(20_000) < 0.05)
    weight = np.where(event <= censor, 1.0, 20.0)[kept]
    return _cohort(z[:, kept], slopes, event[kept], censor[kept], weight=weight, intercept=-4.0)


def small(rng: np.random.Generator) -> Bunch:
    """200 subjects and 3 covariates, with censoring that depends on none."""
    z, slopes = _covariates(rng, 200, 3), [0.8, 0.5]
    event = _event_ages(rng, z, slopes, -2.0)
    return _cohort(z, slopes, event, rng.uniform(1, 10, 200), intercept=-2.0)


# No constant of the default forest was tuned on the next five.


def staggered(rng: np.random.Generator) -> Bunch:
    """2,500 who enter from age 30 to 40, are analysed at 42, and can leave only at yearly visits.

    The log-odds run on the time since entry, so z3 is the log of the time at risk.
    """
    z, entry = _covariates(rng, 2500, 3), rng.uniform(30, 40, 2500)
    event = entry + _event_ages(rng, z, [0.6, 0.4], -1.5)
    z[2] = np.log((42 - entry) / 5)
    drop_out = rng.exponential(20 * np.exp(-0.5 * z[0] + 0.3 * z[1]))
    censor = entry + np.ceil(np.minimum(drop_out, rng.uniform(6, 18, 2500)))
    return _cohort(z, [0.6, 0.4, 1.5], event, censor, entry=entry, age=42.0, intercept=-1.5)


def nonlinear(rng: np.random.Generator) -> Bunch:
    """3,000 subjects and 4 covariates; censoring has an interaction, a U shape and a threshold."""
    z, slopes = _covariates(rng, 3000, 4), [0.6, 0.5, 0.4, -0.4]
    log_rate = 0.6 * z[0] * np.tanh(z[1]) + 0.4 * np.abs(z[2]) + 0.6 * (z[3] > 0.7)
    censor = 14 * np.exp(-log_rate) * rng.weibull(1.3, 3000)
    return _cohort(z, slopes, _event_ages(rng, z, slopes), censor)


def centres(rng: np.random.Generator) -> Bunch:
    """4,000 in three centres that close at different times; a skewed marker; competing events."""
    z, centre = _covariates(rng, 4000, 5), rng.choice(3, 4000, p=[0.55, 0.3, 0.15])
    z[2], z[3], z[4] = np.exp(0.3 * z[1] + 0.5 * z[2]), centre == 1, centre == 2
    slopes = [0.5, 0.3, 0.4, 0.3, -0.3]
    event = _event_ages(rng, z, slopes, -2.0)
    competes = (event > 8) & (rng.random(4000) < 0.3 + 0.2 * z[0])
    event = np.where(competes, rng.uniform(0, 8, 4000), event)
    closing = np.array([10, 7, 6])[centre] - rng.uniform(0, 4, 4000)
    censor = np.minimum(closing, rng.exponential(25 * np.exp(-0.4 * z[0]) / z[2]))
    cohort = _cohort(z, slopes, event, censor, intercept=-2.0)
    cohort.y = make_outcome(cohort.y["time"], cohort.y["event"] * (1 + competes), cause=1)
    return cohort


def families(rng: np.random.Generator) -> Bunch:
    """800 families of one to six, who share two of four covariates and mostly leave together."""
    family = np.repeat(np.arange(800), rng.integers(1, 7, 800))
    z, slopes = _covariates(rng, len(family), 4), [0.6, 0.4, -0.4, 0.3]
    z[2:] = rng.standard_normal((2, 800))[:, family]
    moves = rng.exponential(11, 800)[family] * np.exp(0.4 * z[2] - 0.3 * z[3])
    censor = np.minimum(moves, rng.exponential(40 * np.exp(-0.6 * z[0])))
    return _cohort(z, slopes, _event_ages(rng, z, slopes), censor, cluster=family)


def two_clocks(rng: np.random.Generator) -> Bunch:
    """3,000 who enter from age 8 to 16, and are analysed at 20. z3 is as in `staggered`.

    They can leave at yearly visits, and many do on their 18th birthday.
    """
    z, entry = _covariates(rng, 3000, 3), rng.uniform(8, 16, 3000)
    event = entry + _event_ages(rng, z, [0.6, 0.4], -1.5)
    z[2] = np.log((20 - entry) / 5)
    censor = entry + np.ceil(rng.exponential(18 * np.exp(-0.5 * z[0])))
    leaves = rng.logistic(size=3000) < -1.0 + 0.6 * z[1]
    censor = np.where(leaves, np.minimum(censor, 18), censor)
    return _cohort(z, [0.6, 0.4, 1.5], event, censor, entry=entry, age=20.0, intercept=-1.5)


def _scenario(age: float) -> Callable[[np.random.Generator], Bunch]:
    def draw(rng: np.random.Generator) -> Bunch:
        cohort = make_cohort("1.1", random_state=rng)
        slopes = cohort.true_coef(age)[1:]
        return Bunch(X=cohort.X, y=cohort.y, weight=None, cluster=None, age=age, slopes=slopes)

    return draw


DESIGNS: dict[str, Callable[[np.random.Generator], Bunch]] = {
    "additive": additive,
    "mixed": mixed,
    "yearly": yearly,
    "case-cohort": case_cohort,
    "small": small,
    "staggered": staggered,
    "nonlinear": nonlinear,
    "centres": centres,
    "families": families,
    "two clocks": two_clocks,
    "paper 1.1 at 35": _scenario(35),
    "paper 1.1 at 40": _scenario(40),
}
