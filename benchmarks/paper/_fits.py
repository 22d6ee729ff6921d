"""The paper's approaches and censoring models, fitted to one simulated cohort."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from agelogit import AgeGrid, AgeSpecificLogisticA, AgeSpecificLogisticB
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier, KnownCensoring
from agelogit.exceptions import FitError
from benchmarks.paper._cox import QuickCox

TERMS = ("intercept", "z1", "z2")
_APPROACHES = {
    "Im": (AgeSpecificLogisticA, False),
    "A": (AgeSpecificLogisticA, True),
    "B": (AgeSpecificLogisticB, True),
}


def censoring_model(name: str, cohort: Bunch, seed: int) -> Any:
    """`forest_200` has node size 200, and `forest_oob` picks its leaf size out of bag."""
    if name.startswith("forest_"):
        size = name.removeprefix("forest_")
        node_size = None if size == "oob" else int(size)
        return CensoringForest(min_samples_split=node_size, calibrate=False, random_state=seed)
    return {
        "cox": QuickCox(),
        "gap_cox": GapTime(QuickCox(), offset=5),
        "ecdf": KaplanMeier(strata=["z2"], bins={"z1": [0.25, 0.5, 0.75]}),
        "true": cohort.censoring,
    }[name]


def fit_approaches(
    cohort: Bunch, ages: Sequence[float], model: Any, approaches: Sequence[str] = ("A", "B")
) -> dict[str, AgeGrid]:
    """A grid for each approach, leaving out one that fails at every age.

    The censoring model is most of the cost, so later approaches reuse the first one's G.
    """
    grids = {}
    for name, (approach, risk_set) in _APPROACHES.items():  # the widest risk set first
        if name not in approaches:
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # failures are counted instead
            try:
                grid = AgeGrid(approach(censoring_model=model, risk_set=risk_set), ages)
                grids[name] = grid.fit(cohort.X, cohort.y)
            except FitError:
                continue
        if not isinstance(model, KnownCensoring) and np.isfinite(grid.intercept_).all():
            model = _same_weights_as(grid, cohort.y["entry"])
    return grids


def _same_weights_as(grid: AgeGrid, entry_ages: np.ndarray) -> KnownCensoring:
    """G read back from a fit's weights, which is right wherever a weight at its ages needs it."""
    order = np.argsort(entry_ages)  # simulated entry ages are distinct, so they identify rows
    weights = np.column_stack([estimator.weights_ for estimator in grid.estimators_])[order]
    table = 1 / np.maximum(weights, 1.0)

    def survival(t: np.ndarray, X: Any, entry: np.ndarray) -> np.ndarray:
        return table[np.searchsorted(between, entry), np.searchsorted(grid.ages_[:-1], t)]

    # The nearest, since the package moves an age that is within rounding noise of another.
    between = (entry_ages[order][1:] + entry_ages[order][:-1]) / 2
    return KnownCensoring(survival)
