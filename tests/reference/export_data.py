"""scikit-survival's real data sets, as both R and the tests see them.

`make_reference.R` runs this file with a folder, into which it writes them as CSV files.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from sksurv import datasets

COVARIATES = {
    "whas500": lambda X: {"age": X["age"], "bmi": X["bmi"], "group": X["gender"] == "1"},
    "gbsg2": lambda X: {"age": X["age"], "nodes": X["pnodes"], "group": X["horTh"] == "yes"},
    "aids": lambda X: {"age": X["age"], "cd4": X["cd4"], "group": X["tx"] == "1"},
    "flchain": lambda X: {"age": X["age"], "kappa": X["kappa"], "group": X["sex"] == "M"},
    "bmt": lambda X: {"group": X["dis"] == "1"},
    "cgvhd": lambda X: {"age": X["age"], "group": X["tx"] == "PB"},
}


def load(name):
    """Covariates, `status` (0 is censored), `tied` and `untied` times, `cluster` and `risk`."""
    X, y = getattr(datasets, f"load_{name}")()
    data = pd.DataFrame(COVARIATES[name](X)).astype(float)
    row = np.arange(len(data))
    status, time = (y[field] for field in y.dtype.names)
    step = np.diff(np.unique(time)).min()
    # Any made-up risk tests a score. Rounding it gives ties, which the AUC must count as halves.
    risk = expit(((data - data.mean()) / data.std()).sum(axis=1) / 2 - 1).round(2)
    return data.assign(
        status=status.astype(int),
        tied=time + step,  # some are 0, which is the age at entry
        untied=time + step * (1 + row / len(data) / 2),
        cluster=row // 3,
        risk=risk,
    )


if __name__ == "__main__":
    for name in COVARIATES:
        load(name).to_csv(Path(sys.argv[1]) / f"{name}.csv", index=False)
