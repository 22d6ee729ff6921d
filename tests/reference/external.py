"""A model from the Rotterdam cohort, and the German one in which R and the tests validate it.

`make_external.R` runs this file with a folder, into which it writes the German cohort with the
model's risks. docs/external_validation.md credits both data sets.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sksurv.datasets import load_gbsg2

from agelogit import AgeGrid, AgeSpecificLogisticA, make_outcome
from agelogit.censoring import KaplanMeier

AGES = [730.5, 1095.5, 1825.5]  # in days


def _columns(age, nodes, receptors):
    return pd.DataFrame({"age": age, "nodes": np.log1p(nodes), "pgr": np.log1p(receptors)})


def model():
    data = pd.read_csv(Path(__file__).parents[2] / "docs" / "data" / "rotterdam.csv")
    grid = AgeGrid(AgeSpecificLogisticA(censoring_model=KaplanMeier()), AGES)
    y = make_outcome(data["rtime"], data["recur"])
    return grid.fit(_columns(data["age"], data["nodes"], data["pgr"]), y)


def german():
    """X, the times, the events, and who had tamoxifen."""
    X, y = load_gbsg2()
    return _columns(X["age"], X["pnodes"], X["progrec"]), y["time"], y["cens"], X["horTh"]


if __name__ == "__main__":
    X, time, event, group = german()
    risks = pd.DataFrame(model().predict(X), columns=AGES)
    table = risks.assign(time=time, status=event * 1, group=group)
    table.to_csv(Path(sys.argv[1], "german.csv"), index=False)
