"""The bias and the coverage of recalibrated risks, in pairs of synthetic cohorts.

x is 0 or 1, and z standard normal. The first cohort has 2,000 subjects, censoring uniform from 4 to
20, and  logit P(T <= t) = -1.2 + 1.5 log(t / 5) + 0.7 x + 0.5 z.  The second has 1,000, with a z
that is higher by 0.3, the baseline  -0.6 + 1.3 log(t / 5),  and a drop-out that depends on x and z.
For LT, half of it enters late.
"""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import fsolve
from scipy.special import expit
from sklearn.utils import Bunch

from agelogit import AgeGrid, AgeSpecificLogisticLT, AgeSpline, make_outcome, recalibrate
from agelogit.censoring import KaplanMeier
from benchmarks._cohorts import APPROACHES
from benchmarks._runner import Options, Records
from benchmarks._studies import main, run_cohorts

_AGES = np.array([2.0, 5.0, 8.0])
_SLOPES = (0.7, 0.5)
_WEAKER, _UNEVEN = (0.49, 0.35), (0.2, 0.6)
_PEOPLE = pd.DataFrame({"x": [0.0, 1.0, 1.0], "z": [-1.0, 0.0, 1.5]})


class Design(NamedTuple):
    approach: str
    slopes: tuple[float, float]  # of the second cohort
    slope: bool  # whether the recalibration has one
    sizes: tuple[float, float] = (1.0, 0.5)  # as shares of 2,000
    across: type = AgeGrid


DESIGNS = {
    "the same effects, intercept": Design("DR", _SLOPES, False),
    "weaker effects, slope": Design("DR", _WEAKER, True),
    "the same by A": Design("A", _WEAKER, True),
    "the same by B": Design("B", _WEAKER, True),
    "the same by LT": Design("LT", _WEAKER, True),
    "the same by AgeSpline": Design("DR", _WEAKER, True, across=AgeSpline),
    "the same with 500, then 3,000": Design("DR", _WEAKER, True, (0.25, 1.5)),
    "other effects, intercept": Design("DR", _UNEVEN, False),
    "other effects, slope": Design("DR", _UNEVEN, True),
}


def _first(rng: np.random.Generator, n: int) -> Bunch:
    X = pd.DataFrame({"x": rng.integers(2, size=n), "z": rng.normal(size=n)})
    event = 5 * np.exp((rng.logistic(size=n) + 1.2 - X.to_numpy() @ _SLOPES) / 1.5)
    censor = rng.uniform(4, 20, n)
    return Bunch(X=X, y=make_outcome(np.minimum(event, censor), event <= censor))


def _second(rng: np.random.Generator, n: int, slopes: Sequence[float], is_truncated: bool) -> Bunch:
    X = pd.DataFrame({"x": rng.integers(2, size=n), "z": rng.normal(0.3, size=n)})
    event = 5 * np.exp((rng.logistic(size=n) + 0.6 - X.to_numpy() @ slopes) / 1.3)
    entry = np.maximum(rng.uniform(-4, 4, n), 0.0) * is_truncated
    censor = entry + rng.exponential(16 * np.exp(-0.5 * X["x"] - 0.3 * X["z"]))
    seen = event > entry
    y = make_outcome(np.minimum(event, censor)[seen], (event <= censor)[seen], entry=entry[seen])
    return Bunch(X=X[seen], y=y)


@cache
def _target(slopes: tuple[float, float], slope: bool, age: float) -> np.ndarray:
    """The risks of `_PEOPLE` after a recalibration with two infinite, uncensored cohorts.

    They are the true risks, unless the effects differ by more than the recalibration can mend.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    rows = np.column_stack([np.repeat([0, 1], 40), np.tile(nodes + 0.3, 2)])
    score, truth = rows @ _SLOPES, expit(-0.6 + 1.3 * np.log(age / 5) + rows @ slopes)

    def equations(line: np.ndarray) -> list[float]:
        gaps = np.tile(weights, 2) * (truth - expit(line[0] + line[1] * score))
        return [gaps.sum(), gaps @ score if slope else line[1] - 1]

    a, b = fsolve(equations, [0.0, 1.0])
    return expit(a + b * _PEOPLE.to_numpy() @ _SLOPES)


def risks_replicate(seed: int, n_samples: int) -> Records:
    records = []
    for name, design in DESIGNS.items():
        rng, is_truncated = np.random.default_rng(seed), design.approach == "LT"
        n_first, n_second = (round(share * n_samples) for share in design.sizes)
        first, second = _first(rng, n_first), _second(rng, n_second, design.slopes, is_truncated)
        if is_truncated:
            estimator = AgeSpecificLogisticLT(start_age=0)
        else:
            estimator = APPROACHES[design.approach](censoring_model=KaplanMeier())
        with warnings.catch_warnings(action="ignore"):
            model = design.across(estimator, _AGES).fit(first.X, first.y)
            local = recalibrate(model, second.X, second.y, slope=design.slope)
        table = local.predict_interval(_PEOPLE)
        truth = np.concatenate([_target(design.slopes, design.slope, age) for age in _AGES])
        table["error"], table["before"] = (
            table["risk"] - truth,
            model.predict(_PEOPLE).T.ravel() - truth,
        )
        table["covered"] = (table["lower"] <= truth) & (truth <= table["upper"])
        cells = table[["before", "error", "covered"]].reset_index().assign(design=name)
        records += cells.to_dict("records")
    return records


def risks(options: Options) -> pd.DataFrame:
    """Over three ages and three people: the largest bias in points, and the coverage in percent.

    `noise` is the largest Monte Carlo standard error of a bias. A missing interval does not cover.
    """
    cells = run_cohorts(options, risks_replicate, 300, 2000).groupby(["design", "age", "row"])
    means, noise = 100 * cells.mean(), 100 * cells["error"].sem()
    columns = {
        "bias_before": means["before"].abs().groupby("design").max(),
        "bias": means["error"].abs().groupby("design").max(),
        "noise": noise.groupby("design").max(),
        **means["covered"].groupby("design").agg(least="min", coverage="mean", most="max"),
        "pairs": cells.size().groupby("design").min(),
    }
    return pd.DataFrame(columns).loc[list(DESIGNS)].reset_index()


if __name__ == "__main__":
    main(__doc__, "recalibration", [risks])
