"""LT on synthetic biobank cohorts: with each working model wrong in turn, and beside Cox's."""

import warnings
from contextlib import ExitStack
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from agelogit import AgeGrid, AgeSpecificLogisticLT
from agelogit._approaches import _left_truncation_models
from agelogit._approaches._left_truncation_models import Observation
from agelogit._approaches._working_hazard import Exposure, PiecewiseHazard
from agelogit._data._cohort import Cohort
from agelogit._data._features import Features
from agelogit.datasets import make_cohort
from benchmarks._cohorts import error_summary
from benchmarks._delayed_entry_cox import cox_risks
from benchmarks._runner import Options, Records
from benchmarks._studies import main, run_cohorts

_AGES = [60, 70, 80]
_WRONG = ["neither", "K", "hazard"]


def _blinded(wrong: str) -> ExitStack:
    """Keeps the covariates from one working model."""
    stack, seen = ExitStack(), []

    def given(cohort: Cohort, model: str) -> Cohort:
        blank = replace(cohort, features=Features(np.empty((len(cohort), 0))))
        return blank if model == wrong else cohort

    def hazard(cohort: Cohort, *arguments: Any, **named: Any) -> PiecewiseHazard:
        seen.append(cohort)
        return PiecewiseHazard(given(cohort, "hazard"), *arguments, **named)

    def observation(exposure: Exposure, *arguments: Any) -> Observation:
        return Observation(Exposure.of(given(seen[-1], "K"), exposure.edges, False), *arguments)

    stack.enter_context(patch.object(_left_truncation_models, "PiecewiseHazard", hazard))
    stack.enter_context(patch.object(_left_truncation_models, "Observation", observation))
    return stack


def biobank_replicate(seed: int, n_samples: int, competing: bool) -> Records:
    cohort = make_cohort("biobank", n_samples, competing=competing, random_state=seed)
    X, y, records = cohort.X, cohort.y, []
    truth = np.concatenate([cohort.true_coef(age) for age in _AGES])
    risks = {"Cox": cox_risks(X.to_numpy(), y, cohort.start_age, _AGES)}
    for wrong in _WRONG:
        with _blinded(wrong), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            grid = AgeGrid(AgeSpecificLogisticLT(start_age=cohort.start_age), _AGES).fit(X, y)
        table = grid.summary().assign(error=lambda table: table["coef"] - truth)
        labels = {"competing": competing, "wrong": wrong, "warned": bool(caught)}
        records += table[["error", "se"]].reset_index().assign(**labels).to_dict("records")
        risks.setdefault("LT", grid.predict(X))
    for model, found in risks.items():
        for age, risk in zip(_AGES, found.T, strict=True):
            error = risk - cohort.true_risk(age)
            labels = {"competing": competing, "age": age, "model": model}
            records.append({**labels, "bias": error.mean(), "square": np.mean(error**2)})
    return records


def _records(options: Options) -> pd.DataFrame:
    runs = (
        run_cohorts(options, biobank_replicate, 500, 10_000, competing=one) for one in (False, True)
    )
    return pd.concat(runs)


def coefficients(options: Options) -> pd.DataFrame:
    """Every coefficient, with no working model wrong and with each kept from the covariates."""
    records, by = _records(options).dropna(subset=["term"]), ["competing", "wrong", "age", "term"]
    warned = records.groupby(by, sort=False)["warned"].mean()
    return error_summary(records, by).assign(warned=warned.to_numpy(float))


def risks(options: Options) -> pd.DataFrame:
    """The error of the subjects' risks."""
    groups = _records(options).dropna(subset=["model"]).groupby(["competing", "age", "model"])
    table = groups.agg(bias=("bias", "mean"), rmse=("square", lambda values: values.mean() ** 0.5))
    return table.reset_index()


if __name__ == "__main__":
    main(__doc__, "left_truncation", [coefficients, risks])
