"""The time that the command spends on reading a CSV file, against the fit that follows it."""

import shlex
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from agelogit._cli._cohort import read_cohort_file
from agelogit._cli._fit import fitted_model
from agelogit._cli._flags import parse_flags
from agelogit.datasets import make_poi_cohort
from benchmarks._runner import Options
from benchmarks._studies import main

_FLAGS = """--time exit_age --event status --entry diagnosis_age --censored censored --ages 21:40
    --formula 'diagnosis_age + race + bmt + alkylating + radiation'"""
_FILES = {
    "plain": {},
    "semicolons, decimal commas, UTF-16": {"sep": ";", "decimal": ",", "encoding": "utf-16"},
}


def _clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def speed(options: Options) -> pd.DataFrame:
    """From the file to X and y, and the default fit at 20 ages. The cohort is synthetic."""
    frame = make_poi_cohort(2000 if options.quick else 1_000_000, random_state=0).frame
    reading = {}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "cohort.csv")
        flags = parse_flags(["fit", str(path), f"--jobs={options.n_jobs}", *shlex.split(_FLAGS)])
        frame[:2000].to_csv(path, index=False)
        fitted_model(read_cohort_file(flags), flags)  # compiling is not timed
        for name, form in _FILES.items():
            frame.to_csv(path, index=False, **form)
            start = _clocks()
            cohort = read_cohort_file(flags)
            reading[name] = _clocks() - start
        start = _clocks()
        fitted_model(cohort, flags)
        fit = _clocks() - start
    table = pd.DataFrame(
        {"file": name, "clock": clock, "rows": len(frame), "reading_s": own[at], "fit_s": fit[at]}
        for name, own in reading.items()
        for at, clock in enumerate(["wall", "cpu"])
    )
    return table.assign(ratio=table["reading_s"] / table["fit_s"])


if __name__ == "__main__":
    main(__doc__, "reading", [speed])
