"""Two real cohorts with fixed risk scores, as both R and the tests see them.

`make_scores.R` runs this file with a folder, into which it writes them. The data come with
scikit-survival: the German Breast Cancer Study Group 2 trial (Schumacher et al., 1994) and the
free light chain study (Dispenzieri et al., 2012). The scores' coefficients are made up.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from sksurv.datasets import load_flchain, load_gbsg2

AGES = {"gbsg2": [730.5, 1825.5], "flchain": [1826.5, 4383.5]}  # in days
MODELS = ["simple", "full", "other"]


def _gbsg2():
    X, y = load_gbsg2()
    simple = -1 + 0.7 * np.log(X["pnodes"])
    full = simple + 0.8 - 0.25 * np.log1p(X["progrec"])
    return y["time"], y["cens"] * 1, simple, full, -1 + X["tsize"] / 50


def _flchain():
    """Death from a circulatory disease, with the other causes competing."""
    X, y = load_flchain()
    status = y["death"] * np.where(X["chapter"] == "Circulatory", 1, 2)
    simple, light = -3 + 0.09 * (X["age"] - 65), np.log((X["kappa"] + X["lambda"]) / 3)
    return y["futime"] + 1, status, simple, simple + 0.8 * light, -2.7 + 1.2 * light


def load(name):
    """`time`, `status` (0 censored, 1 case, 2 competing), and a column of risks for each model."""
    time, status, *scores = {"gbsg2": _gbsg2, "flchain": _flchain}[name]()
    risks = {model: expit(one).round(8) for model, one in zip(MODELS, scores, strict=True)}
    return pd.DataFrame({"time": time, "status": status, **risks})


if __name__ == "__main__":
    for name, ages in AGES.items():
        load(name).to_csv(Path(sys.argv[1], f"{name}.csv"), index=False)
        np.savetxt(Path(sys.argv[1], f"{name}.ages"), ages)
