"""Time another library, in that library's own environment: it imports nothing of ours.

Run as: python peers.py NAME FOLDER SETTINGS. It reads cohort.npz, and a forest writes g.npy.
"""

import json
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

Cohort = Mapping[str, np.ndarray]


def comprisk(cohort: Cohort, ages: np.ndarray, **settings: Any) -> np.ndarray:
    from comprisk import CompetingRiskForest

    X, end = cohort["X"], cohort["censor_time"]
    forest = CompetingRiskForest(100, max_features=None, random_state=0, **settings)
    return 1 - forest.fit(X, end, np.ones(len(end), dtype=int)).predict_cif(X, times=ages)[:, 0]


def rftvc(cohort: Cohort, ages: np.ndarray, **settings: Any) -> np.ndarray:
    from rftvc import SurvivalForestTV, make_survival_y

    X, end = cohort["X"], cohort["censor_time"]
    forest = SurvivalForestTV(100, max_features=None, random_state=0, **settings)
    forest.fit(X, make_survival_y(end, np.ones(len(end), dtype=bool)))
    return forest.predict_survival_function(X, times=ages)


def survival(cohort: Cohort, ages: np.ndarray) -> np.ndarray:
    """One Cox model of the event, with delayed entry and its covariance."""
    from survival.regression import coxph_fit

    status = cohort["event"].astype(np.int32)
    return coxph_fit(cohort["time"], status, cohort["X"], entry=cohort["entry"]).coefficients


def main(name: str, folder: str, settings: str) -> None:
    cohort, peer, times = dict(np.load(Path(folder, "cohort.npz"))), globals()[name], []
    ages, options = cohort.pop("ages"), json.loads(settings)
    peer(
        {key: own[:3000] for key, own in cohort.items()}, ages, **options
    )  # compiling is not timed
    began = time.process_time()
    while len(times) < 3 or (sum(times) < 3 and len(times) < 25):
        start = time.perf_counter()
        result = peer(cohort, ages, **options)
        times.append(time.perf_counter() - start)
    busy = (time.process_time() - began) / sum(times)
    np.save(Path(folder, "g.npy"), result[:20_000])
    print(json.dumps({"seconds": float(np.median(times)), "busy_cores": busy}))


if __name__ == "__main__":
    main(*sys.argv[1:])
