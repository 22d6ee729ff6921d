"""Run the installed command on scikit-survival's flchain cohort, and compare it with Python.

The data are those of Dispenzieri and others (Mayo Clinic Proceedings, 2012).
"""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline
from sksurv.datasets import load_flchain

from agelogit import AgeGrid, AgeSpecificLogisticDR, Formula, make_outcome

FORMULA = "entry + sex + np.log2(kappa)"
FIT = f"""fit cohort.csv --time exit --event status --entry entry --censored alive
    --formula '{FORMULA}' --ages 76:82:2 --exposure sex --output results"""
PREDICT = "predict results/model.json patients.parquet --output risks.csv"

data, follow_up = load_flchain()
cohort = data[["kappa"]].assign(sex=data["sex"].astype(str), entry=data["age"] + 0.5)
cohort["exit"] = cohort["entry"] + follow_up["futime"] / 365.25
cohort["status"] = np.where(follow_up["death"], "dead", "alive")
cohort = cohort[cohort["entry"].between(70, 76)]
cohort.to_csv("cohort.csv", sep=";", decimal=",", encoding="utf-16", index=False)
patients = cohort[["entry", "sex", "kappa"]].head(5)
patients.to_parquet("patients.parquet")
for command in (FIT, PREDICT):
    subprocess.run([sys.argv[1], *shlex.split(command)], check=True)

y = make_outcome(cohort["exit"], cohort["status"], entry=cohort["entry"], censored="alive")
grid = AgeGrid(AgeSpecificLogisticDR(entry_column="entry"), range(76, 83, 2))
model = make_pipeline(Formula(FORMULA), grid).fit(cohort, y)
np.testing.assert_allclose(pd.read_csv("risks.csv")["risk"], model.predict(patients).ravel())
np.testing.assert_allclose(pd.read_csv("results/coefficients.csv")["se"], grid.summary()["se"])
for page in ("report", "calculator"):
    assert "</html>" in Path(f"results/{page}.html").read_text("utf-8")
print("Both commands agree with Python.")
