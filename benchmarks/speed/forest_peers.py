"""Time another library's forest, in that library's own environment: it imports nothing of ours.

Run as: python forest_peers.py NAME FOLDER SETTINGS. It reads cohort.npz and writes g.npy.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np


def comprisk(X: np.ndarray, end: np.ndarray, ages: np.ndarray, **settings: Any) -> np.ndarray:
    from comprisk import CompetingRiskForest

    forest = CompetingRiskForest(100, max_features=None, random_state=0, **settings)
    return 1 - forest.fit(X, end, np.ones(len(end), dtype=int)).predict_cif(X, times=ages)[:, 0]


def rftvc(X: np.ndarray, end: np.ndarray, ages: np.ndarray, **settings: Any) -> np.ndarray:
    from rftvc import SurvivalForestTV, make_survival_y

    forest = SurvivalForestTV(100, max_features=None, random_state=0, **settings)
    forest.fit(X, make_survival_y(end, np.ones(len(end), dtype=bool)))
    return forest.predict_survival_function(X, times=ages)


def main(name: str, folder: str, settings: str) -> None:
    data, times = np.load(Path(folder, "cohort.npz")), []
    X, end, ages, peer = data["X"], data["end"], data["ages"], globals()[name]
    peer(X[:3000], end[:3000], ages, **json.loads(settings))  # compiling is not timed
    while sum(times) < 3 and len(times) < 25:
        start = time.perf_counter()
        survival = peer(X, end, ages, **json.loads(settings))
        times.append(time.perf_counter() - start)
    np.save(Path(folder, "g.npy"), survival[:20_000])
    print(np.median(times))


if __name__ == "__main__":
    main(*sys.argv[1:])
