"""Real cohorts with delayed entry on the age scale, as both R and the tests see them.

`make_delayed_entry.R` runs this file with a folder, into which it writes them.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from lifelines.datasets import load_rossi
from sklearn.utils import Bunch
from sksurv.datasets import load_flchain, load_whas500

from agelogit import make_outcome


def _flchain():
    """Death from a circulatory disease, with the other causes competing."""
    X, y = load_flchain()
    status = y["death"] * np.where(X["chapter"] == "Circulatory", 1, 2)
    return X["age"], X["age"] + y["futime"] / 365.25, status, X["sex"] == "M", X["kappa"]


def _whas500():
    """Death after a heart attack."""
    X, y = load_whas500()
    return X["age"], X["age"] + y["lenfol"] / 365.25, y["fstat"], X["gender"] == "1", X["bmi"]


def _whas500_years():
    """The same with exits rounded up to whole years, so that nearly every event is tied."""
    entry, time, *others = _whas500()
    return entry, np.ceil(time), *others


def _rossi():
    """Arrest after release, by age in weeks. Most leave at the very age at which others enter."""
    data = load_rossi()
    entry = 52 * data["age"]
    return entry, entry + data["week"], data["arrest"], data["fin"], data["prio"]


COHORTS = {
    "flchain": (_flchain, 60, [65, 70, 80, 90]),
    "whas500": (_whas500, 60, [65, 70, 80, 85]),
    "whas500_years": (_whas500_years, 60, [65, 70, 80, 85]),
    "rossi": (_rossi, 19 * 52, [20 * 52, 21 * 52 + 26, 23 * 52, 25 * 52]),
}


def load(name):
    """`start_age`, `ages`, `y`, and a `frame` of all that R is given.

    Its columns are `entry`, `time`, `status` (0 censored, 1 case, 2 competing), the two-valued
    `group`, the continuous `score`, and a made-up `weight` and `cluster`. It leaves out
    flchain's three subjects with no time at risk, which R refuses.
    """
    read, start_age, ages = COHORTS[name]
    frame = pd.DataFrame(
        dict(zip(["entry", "time", "status", "group", "score"], read(), strict=True))
    )
    frame = frame.astype(float).astype({"status": int})
    frame = frame[frame["time"] > frame["entry"]].reset_index(drop=True)
    frame = frame.assign(weight=0.5 + frame.index % 7 / 3, cluster=frame.index // 3)
    y = make_outcome(frame["time"], frame["status"], entry=frame["entry"], cause=1)
    return Bunch(frame=frame, y=y, start_age=start_age, ages=list(ages))


if __name__ == "__main__":
    folder, settings = Path(sys.argv[1]), {}
    for name in COHORTS:
        cohort = load(name)
        cohort.frame.to_csv(folder / f"{name}.csv", index=False)
        settings[name] = {"start_age": cohort.start_age, "ages": cohort.ages}
    (folder / "settings.json").write_text(json.dumps(settings))
