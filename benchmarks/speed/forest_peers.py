"""Time another library's forest, in that library's own environment: it imports nothing of ours.

Run as: python forest_peers.py NAME FOLDER THREADS LEAF. It reads cohort.npz and writes g.npy.
"""

import sys
import time
from pathlib import Path

import numpy as np


def comprisk(X: np.ndarray, end: np.ndarray, ages: np.ndarray, **shared: int) -> np.ndarray:
    from comprisk import CompetingRiskForest

    forest = CompetingRiskForest(
        100, min_samples_leaf=shared.pop("leaf"), max_features=None, **shared
    )
    forest.fit(X, end, np.ones(len(end), dtype=int))
    return 1 - forest.predict_cif(X, times=ages)[:, 0]


def rftvc(X: np.ndarray, end: np.ndarray, ages: np.ndarray, **shared: int) -> np.ndarray:
    from rftvc import SurvivalForestTV, make_survival_y

    forest = SurvivalForestTV(100, None, min_ids_leaf=shared.pop("leaf"), ntime=50, **shared)
    forest.fit(X, make_survival_y(end, np.ones(len(end), dtype=bool)))
    return forest.predict_survival_function(X, times=ages)


def main(name: str, folder: str, threads: str, leaf: str) -> None:
    data, times = np.load(Path(folder, "cohort.npz")), []
    X, end, ages = data["X"], data["end"], data["ages"]
    peer, shared = globals()[name], {"n_jobs": int(threads), "random_state": 0}
    peer(X[:500], end[:500], ages, leaf=20, **shared)  # compiling is not timed
    while sum(times) < 3 and len(times) < 25:
        start = time.perf_counter()
        survival = peer(X, end, ages, leaf=int(leaf), **shared)
        times.append(time.perf_counter() - start)
    np.save(Path(folder, "g.npy"), survival[:20_000])
    print(np.median(times))


if __name__ == "__main__":
    main(*sys.argv[1:])
