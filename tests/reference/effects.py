"""Real cohorts from scikit-survival for the effects and for pooling, as R and the tests see them.

`make_effects.R` runs this file with a folder, into which it writes them and our imputed fits.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sksurv.datasets import load_flchain, load_gbsg2

from agelogit import AgeSpecificLogisticB, make_outcome
from agelogit.censoring import KaplanMeier


def _gbsg2():
    """Recurrence or death after breast cancer, by hormone therapy."""
    X, y = load_gbsg2()
    return y["time"], y["cens"], X["horTh"] == "yes", X["age"], np.log(X["pnodes"])


def _flchain():
    """Death from a circulatory disease, with the other causes competing, by sex."""
    X, y = load_flchain()
    status = y["death"] * np.where(X["chapter"] == "Circulatory", 1, 2)
    return y["futime"], status, X["sex"] == "M", X["age"], np.log(X["kappa"])


COHORTS = {"gbsg2": _gbsg2, "flchain": _flchain}


def frame(name):
    """In years, with ties broken, since mets 1.3.2 is right only without them."""
    columns = ["time", "status", "exposed", "age", "score"]
    table = pd.DataFrame(dict(zip(columns, COHORTS[name](), strict=True))).astype(float)
    jitter = (1 + np.arange(len(table))) / (2 * len(table))
    return table.assign(time=(table["time"] + jitter) / 365.25)


def load(name):
    table = frame(name)
    return table.iloc[:, 2:], make_outcome(table["time"], table["status"].astype(int), cause=1)


def estimator(t0=None):
    return AgeSpecificLogisticB(t0, censoring_model=KaplanMeier(), variance="corrected")


def imputed_fits():
    """Every fourth score of gbsg2 is replaced by another subject's, in five ways."""
    X, y = load("gbsg2")
    copies = [X["score"].mask(X.index % 4 == 0, np.roll(X["score"], by)) for by in range(1, 6)]
    return [estimator(4).fit(X.assign(score=score), y) for score in copies]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name in COHORTS:
        frame(name).to_csv(folder / f"{name}.csv", index=False)
    fits = [fit.summary()[["coef", "se"]].to_dict("list") for fit in imputed_fits()]
    (folder / "fits.json").write_text(json.dumps(fits))
