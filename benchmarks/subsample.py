"""How far standard errors move because a large cohort averages one derivative over a subsample.

DR and LT are fitted to a million synthetic subjects twice: as usual, and with every row.
"""

from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from agelogit import AgeGrid, AgeSpecificLogisticDR, AgeSpecificLogisticLT
from agelogit._approaches import _blockwise
from agelogit.datasets import make_cohort
from benchmarks._cohorts import try_fit
from benchmarks._runner import Options
from benchmarks._studies import main


def _designs(n: int) -> Iterator[tuple[str, AgeGrid, pd.DataFrame, Any, Any]]:
    dr = AgeGrid(AgeSpecificLogisticDR(), [20, 25, 30, 35, 40])
    lt = AgeGrid(AgeSpecificLogisticLT(start_age=50), [55, 60, 70, 80])
    for scenario, model in (("1.1", dr), ("3", dr), ("biobank", lt)):
        cohort, rng = make_cohort(scenario, n, random_state=1), np.random.default_rng(1)
        X, y = cohort.X, cohort.y
        yield scenario, model, X, y, None
        level = rng.choice(3, len(y), p=[0.002, 0.499, 0.499])
        rare = X.assign(rare=rng.random(len(y)) < 0.002, b=level == 1, c=level == 2)
        yield f"{scenario}, a rare exposure and a rare reference", model, rare, y, None
        yield f"{scenario}, log-normal weights", model, X, y, rng.lognormal(0, 1, len(y))


def errors(options: Options) -> pd.DataFrame:
    """The largest relative change of a standard error, over terms and ages."""
    n, rows = 20_000 if options.quick else 1_000_000, []
    for name, model, X, y, weight in _designs(n):
        se = []
        for limit in (_blockwise._ENOUGH_ROWS, n):
            with patch.object(_blockwise, "_ENOUGH_ROWS", limit):
                fitted = try_fit(
                    model.set_params(n_jobs=options.n_jobs), X, y, sample_weight=weight
                )
            se.append(fitted.summary()["se"])
        rows.append({"design": name, "largest_change": (se[0] / se[1] - 1).abs().max()})
        if options.quick:
            break
    return pd.DataFrame(rows)


if __name__ == "__main__":
    main(__doc__, "subsample", [errors])
