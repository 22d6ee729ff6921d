"""Synthetic cohorts whose true risks are known at many ages.

Unless stated, there are 2,000 subjects without entry ages, x is 0 or 1, z is standard normal, and
logit P(T <= t) = -1.2 + 1.5 log(t / 5) + 0.7 x + 0.5 z. Censoring is uniform from 4 to 20, and the
ages are 1 to 10. A cohort has `risks`, subjects by ages, and if the logistic model is true
`slopes`, ages by terms.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr
from sklearn.utils import Bunch

from agelogit import (
    AgeSpecificLogisticA,
    AgeSpecificLogisticB,
    AgeSpecificLogisticDR,
    AgeSpecificLogisticLT,
    make_outcome,
)
from agelogit.censoring import KaplanMeier
from agelogit.datasets import make_cohort
from benchmarks._designs import DESIGNS

_AGES = np.arange(1.0, 11)
Draw = Callable[[np.random.Generator], Bunch]


def _known(X: Any, y: Any, ages: Any, risks: Any, slopes: Any = None, **others: Any) -> Bunch:
    usual = {"weight": None, "cluster": None, "estimator": AgeSpecificLogisticDR()}
    slopes = slopes if slopes is None else np.broadcast_to(slopes, (len(ages), slopes.shape[-1]))
    return Bunch(X=X, y=y, ages=ages, risks=risks, slopes=slopes, **{**usual, **others})


def _event_ages(rng: np.random.Generator, risk: Callable[[Any], np.ndarray]) -> np.ndarray:
    """By bisection on each subject's cumulative risk. Those beyond 32 are always censored."""
    level = rng.random(len(risk(1.0)))
    low, high = np.zeros(len(level)), np.full(len(level), 32.0)
    for _ in range(30):
        is_later = risk(middle := (low + high) / 2) < level
        low, high = np.where(is_later, middle, low), np.where(is_later, high, middle)
    return high


def _followed(
    rng: np.random.Generator, X: pd.DataFrame, risk: Callable[[Any], Any], slopes: Any = None
) -> Bunch:
    event, censor = _event_ages(rng, risk), rng.uniform(4, 20, len(X))
    y = make_outcome(np.minimum(event, censor), event <= censor)
    return _known(X, y, _AGES, risk(_AGES[:, None]).T, slopes)


def _columns(rng: np.random.Generator, n: int, n_normal: int = 1, exposed: float = 0.5) -> Any:
    x, z = (rng.random(n) < exposed) * 1.0, rng.standard_normal((n_normal, n))
    return pd.DataFrame({"x": x, **{f"z{at + 1}": one for at, one in enumerate(z)}}), x, z


def _logistic(t: Any, log_odds: Any) -> np.ndarray:
    return expit(-1.2 + 1.5 * np.log(t / 5) + log_odds)


def plain(rng: np.random.Generator, n: int = 3000, exposed: float = 0.5) -> Bunch:
    X, x, (z,) = _columns(rng, n, exposed=exposed)
    return _followed(rng, X, lambda t: _logistic(t, 0.7 * x + 0.5 * z), np.array([0.7, 0.5]))


def proportional_hazards(rng: np.random.Generator, n: int) -> Bunch:
    """A Cox model is true. Three of the eight columns are noise."""
    X, x, z = _columns(rng, n, 7)
    ratio = np.exp(-1.9 + 0.7 * x + 0.5 * z[0] + 0.3 * (z[1] - z[2] + z[3]))
    return _followed(rng, X, lambda t: -np.expm1(-((t / 10) ** 1.5) * ratio))


def _changing(rng: np.random.Generator, slope: Callable[[Any], Any], n: int = 2000) -> Bunch:
    X, x, (z,) = _columns(rng, n)
    slopes = np.column_stack([slope(_AGES), np.full(len(_AGES), 0.5)])
    return _followed(rng, X, lambda t: _logistic(t, slope(t) * x + 0.5 * z), slopes)


def fading(rng: np.random.Generator) -> Bunch:
    """The slope of x is 0.5 - 0.9 log(t / 10)."""
    return _changing(rng, lambda t: 0.5 - 0.9 * np.log(t / 10))


def acute(rng: np.random.Generator) -> Bunch:
    """x adds 0.12 min(t, 1) to the odds, in place of its slope."""
    X, x, (z,) = _columns(rng, 2000)

    def risk(t: Any) -> np.ndarray:
        odds = np.exp(logit(_logistic(t, 0.5 * z))) + 0.12 * np.minimum(t, 1) * x
        return odds / (1 + odds)

    return _followed(rng, X, risk)


def raw_square(rng: np.random.Generator) -> Bunch:
    """Age from 40 to 80 and its square are columns, and the risk is lowest at 60."""
    (X, x, (z,)), age = _columns(rng, 2000), rng.uniform(40, 80, 2000)
    log_odds = 0.7 * x + 0.5 * z + 0.004 * (age - 60) ** 2 - 0.5
    X, slopes = X.assign(age=age, square=age**2), np.array([0.7, 0.5, -0.48, 0.004])
    return _followed(rng, X, lambda t: _logistic(t, log_odds), slopes)


def few_cases(rng: np.random.Generator) -> Bunch:
    """About 15 cases by the last age among 300 subjects, on 8 terms."""
    X, x, z = _columns(rng, 300, 7)
    slopes = np.array([0.7, 0.5, *[0.0] * 6])
    return _followed(rng, X, lambda t: _logistic(t, -3.1 + 0.7 * x + 0.5 * z[0]), slopes)


def _standing(rng: np.random.Generator, name: str) -> Bunch:
    """A design of the other studies, at five yearly ages up to its own."""
    one = DESIGNS[name](rng)
    ages, X, slopes, time = one.age - np.arange(4.0, -1, -1), one.X, one.slopes, 0.0
    others = {"weight": one.weight, "cluster": one.cluster}
    log_odds = one.intercept + X.to_numpy() @ slopes
    if "entry" in one.y.dtype.names and one.y["entry"].any():
        # Its z3 is the log of the time at risk at one age. The estimator makes it for every age.
        log_odds, time = log_odds - 1.5 * X["z3"].to_numpy(), one.y["entry"][:, None]
        X, slopes = X.drop(columns="z3").assign(entry=one.y["entry"]), [*slopes[:2], 0.0, 1.5]
        others["estimator"] = AgeSpecificLogisticDR(entry_column="entry")
    log_time = np.log(np.where(ages > time, ages - time, np.nan) / 5)
    risks = expit(log_odds[:, None] + 1.5 * log_time)
    return _known(X, one.y, ages, risks, np.array(slopes), **others)


def paper(rng: np.random.Generator) -> Bunch:
    """Scenario 1.1, at every other age from 22 to 40."""
    cohort, ages = make_cohort("1.1", random_state=rng), np.arange(22.0, 41, 2)
    coef = np.array([cohort.true_coef(age) for age in ages])
    risks = expit(coef[:, 0] + cohort.X.to_numpy() @ coef[:, 1:].T)
    return _known(cohort.X, cohort.y, ages, risks, coef[:, 1:])


# The next three were written after the method and its constants were fixed.


def late_effect(rng: np.random.Generator) -> Bunch:
    """1,500 subjects; x does nothing at first, and its slope rises to 1 around age 6.

    A third of those without the event have a competing one, and drop-out depends on z.
    """
    X, x, z = _columns(rng, 1500, 3)

    def slope(t: Any) -> Any:
        return expit(1.5 * (t - 6))

    def risk(t: Any) -> np.ndarray:
        return _logistic(t, -0.6 + slope(t) * x + 0.4 * z[0] - 0.3 * z[1])

    event = _event_ages(rng, risk)
    competes = (event > 10) & (rng.random(1500) < 1 / 3)
    event = np.where(competes, rng.uniform(0, 10, 1500), event)
    censor = rng.exponential(18 * np.exp(-0.4 * z[0]))
    y = make_outcome(np.minimum(event, censor), (event <= censor) * (1 + competes), cause=1)
    slopes = np.column_stack([slope(_AGES), np.tile([0.4, -0.3, 0.0], (len(_AGES), 1))])
    return _known(X, y, _AGES, risk(_AGES[:, None]).T, slopes)


def sparse_factor(rng: np.random.Generator) -> Bunch:
    """500 subjects and about 45 cases; a factor with levels of 3% to 50%, and a skewed marker.

    It is fitted by approach B with Kaplan-Meier weights.
    """
    level, marker = rng.choice(5, 500, p=[0.5, 0.25, 0.15, 0.07, 0.03]), rng.lognormal(0, 0.6, 500)
    X = pd.DataFrame({f"level{at}": (level == at) * 1.0 for at in range(1, 5)} | {"marker": marker})
    slopes = np.array([0.0, 0.6, -0.5, 1.2, 0.4])
    cohort = _followed(rng, X, lambda t: _logistic(t, X.to_numpy() @ slopes - 2.6), slopes)
    cohort.estimator = AgeSpecificLogisticB(censoring_model=KaplanMeier())
    return cohort


def adults(rng: np.random.Generator) -> Bunch:
    """Of 3,000 adults, those still well on entry at 44 to 62; LT gives the risks from 50.

    The slope of x falls from 1 by 0.03 a year. Follow-up lasts 6 to 16 years.
    """
    (X, x, (z,)), ages = _columns(rng, 3000), np.arange(52.0, 71, 2)

    def risk(years: Any) -> np.ndarray:
        return _logistic(years, (1 - 0.03 * years) * x + 0.4 * z - 2)

    event, entry = 50 + _event_ages(rng, risk), rng.uniform(44, 62, 3000)
    censor, seen = entry + rng.uniform(6, 16, 3000), event > entry
    y = make_outcome(np.minimum(event, censor)[seen], (event <= censor)[seen], entry=entry[seen])
    slopes = np.column_stack([1 - 0.03 * (ages - 50), np.full(len(ages), 0.4)])
    risks, estimator = risk(ages[:, None] - 50).T[seen], AgeSpecificLogisticLT(start_age=50)
    return _known(X[seen], y, ages, risks, slopes, estimator=estimator)


def _by_approach_a(rng: np.random.Generator, draw: Draw, **settings: Any) -> Bunch:
    cohort = draw(rng)
    cohort.estimator = AgeSpecificLogisticA(censoring_model=KaplanMeier(), **settings)
    return cohort


def _in_centres(rng: np.random.Generator) -> Bunch:
    """20 unequal centres. x is a centre's trait, and the events within one are correlated."""
    sizes = rng.lognormal(0, 0.7, 20)
    centre, (X, _, (z,)) = rng.choice(20, 2000, p=sizes / sizes.sum()), _columns(rng, 2000)
    X["x"] = x = centre % 2 * 1.0
    level = ndtr(np.sqrt(0.05) * rng.standard_normal(20)[centre] + rng.normal(0, 0.95**0.5, 2000))
    event = 5 * np.exp((logit(level) + 1.2 - 0.7 * x - 0.5 * z) / 1.5)
    censor = rng.uniform(4, 20, 2000)
    y = make_outcome(np.minimum(event, censor), event <= censor)
    risks = _logistic(_AGES[:, None], 0.7 * x + 0.5 * z).T
    return _known(X, y, _AGES, risks, np.array([0.7, 0.5]), cluster=centre)


RISK_DESIGNS: dict[str, Draw] = {
    "plain": plain,
    "proportional hazards, 600": partial(proportional_hazards, n=600),
    "proportional hazards, 3,000": partial(proportional_hazards, n=3000),
    "fading": fading,
    "acute": acute,
    "raw square": raw_square,
    "rare: 15 cases": few_cases,
    "rare: 2% exposed": partial(plain, n=2000, exposed=0.02),
    **{name: partial(_standing, name=name) for name in DESIGNS if not name.startswith("paper")},
    "paper 1.1": paper,
    "late effect": late_effect,
    "sparse factor, B": sparse_factor,
    "adults, LT": adults,
    "20 centres, A, jackknife": partial(_by_approach_a, draw=_in_centres, variance="jackknife"),
    "plain, 600, A, bootstrap": partial(
        _by_approach_a,
        draw=partial(plain, n=600),
        variance="bootstrap",
        n_bootstrap=50,
        random_state=0,
    ),
}
