"""Public cohorts for the benchmark of predictive accuracy. The list was fixed before any result.

Five ship with scikit-survival, and six with R's survival package, which `Rscript` exports. Their
documentation there credits the studies. Rows with a missing covariate are left out.
"""

import io
import subprocess
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch
from sksurv import datasets

from agelogit import make_outcome

_YEAR = 365.25


def _cohort(
    X: pd.DataFrame, time: Any, status: Any, ages: Sequence[float], entry: str | None = None
) -> Bunch:
    """`status` is 0 for censored, 1 for the event and 2 for a competing one."""
    kept = X.notna().all(axis=1).to_numpy()
    X = pd.get_dummies(X[kept], drop_first=True).astype(float).reset_index(drop=True)
    time, status = np.asarray(time, float)[kept], np.asarray(status, int)[kept]
    y = make_outcome(time, status, entry=None if entry is None else X[entry], cause=1)
    return Bunch(X=X, y=y, ages=np.array(ages, float), entry_column=entry)


def _from_r(name: str) -> pd.DataFrame:
    command = ["Rscript", "-e", f"write.csv(survival::{name}, row.names = FALSE)"]
    return pd.read_csv(io.StringIO(subprocess.check_output(command, text=True)))


def _logged(X: pd.DataFrame, *skewed: str) -> pd.DataFrame:
    return X.assign(**{name: np.log(X[name] + (X[name].min() == 0)) for name in skewed})


def gbsg2() -> Bunch:
    """Recurrence of breast cancer, or death."""
    X, y = datasets.load_gbsg2()
    X = _logged(X, "pnodes", "progrec", "estrec")
    return _cohort(X, y["time"] / _YEAR, y["cens"], np.arange(1, 5.1, 0.5))


def whas500() -> Bunch:
    """Death after a heart attack."""
    X, y = datasets.load_whas500()
    return _cohort(X.drop(columns="los"), y["lenfol"] / _YEAR, y["fstat"], np.arange(0.5, 5.1, 0.5))


def actg320() -> Bunch:
    """AIDS or death in a trial, by day."""
    X, y = datasets.load_aids()
    X = X[["age", "cd4", "priorzdv", "sex", "tx"]].assign(karnof=X["karnof"].astype(float))
    return _cohort(_logged(X, "cd4"), y["time"], y["censor"], range(30, 301, 30))


def _flchain() -> tuple[pd.DataFrame, np.ndarray, np.ndarray, pd.Series]:
    data, y = datasets.load_flchain()
    X = _logged(data[["age", "sex", "kappa", "lambda", "creatinine"]], "kappa", "lambda")
    return _logged(X, "creatinine"), y["futime"] / _YEAR, y["death"], data["chapter"]


def flchain() -> Bunch:
    """Death in a general population, by years since a blood sample."""
    X, years, died, _ = _flchain()
    return _cohort(X, years, died, range(1, 13))


def flchain_by_age() -> Bunch:
    """Circulatory death by age, for those who entered at 70 to 79. Other deaths compete."""
    X, years, died, cause = _flchain()
    X, rows = X.assign(age=X["age"] + 0.5), (X["age"].between(70, 79) & (years > 0)).to_numpy()
    status = died * np.where(cause == "Circulatory", 1, 2)
    return _cohort(X[rows], (X["age"] + years)[rows], status[rows], range(76, 83), "age")


def rotterdam() -> Bunch:
    """Death after surgery for breast cancer."""
    data = _from_r("rotterdam")
    X = data[["age", "meno", "size", "grade", "nodes", "pgr", "er", "hormon", "chemo"]]
    return _cohort(_logged(X, "nodes", "pgr", "er"), data.dtime / _YEAR, data.death, range(1, 13))


def colon() -> Bunch:
    """Death in a trial of adjuvant therapy for colon cancer."""
    data = _from_r("colon").query("etype == 2")
    X = data[["rx", "sex", "age", "obstruct", "adhere", "nodes", "differ", "extent", "surg"]]
    return _cohort(_logged(X, "nodes"), data.time / _YEAR, data.status, range(1, 8))


def pbc() -> Bunch:
    """Death in primary biliary cholangitis, with the Mayo score's terms. Transplants compete."""
    data = _from_r("pbc")
    X = _logged(data[["age", "edema", "bili", "albumin", "protime"]], "bili", "albumin", "protime")
    return _cohort(X, data.time / _YEAR, data.status.map({0: 0, 2: 1, 1: 2}), range(1, 11))


def mgus2() -> Bunch:
    """Progression of a monoclonal gammopathy. Death competes."""
    data = _from_r("mgus2")
    X = _logged(data[["age", "sex", "hgb", "creat", "mspike"]], "creat")
    return _cohort(X, data.ptime / 12, np.where(data.pstat, 1, 2 * data.death), range(2, 21, 2))


def nafld1() -> Bunch:
    """Death in people with fatty liver disease and their matched controls."""
    data = _from_r("nafld1")
    X = data[["age", "male", "bmi"]].assign(nafld=data["id"] == data["case.id"])
    return _cohort(X, data.futime / _YEAR, data.status, range(1, 16))


def nwtco() -> Bunch:
    """Relapse of Wilms' tumour."""
    data = _from_r("nwtco")
    X = data[["histol", "age", "study"]].assign(stage=data["stage"].astype(str))
    return _cohort(X, data.edrel / _YEAR, data.rel, np.arange(0.5, 5.1, 0.5))


COHORTS: dict[str, Callable[[], Bunch]] = {
    load.__name__: load
    for load in (
        *(gbsg2, whas500, actg320, flchain, flchain_by_age),
        *(rotterdam, colon, pbc, mgus2, nafld1, nwtco),
    )
}
