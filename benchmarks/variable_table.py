"""How often the tests of `variable_table` reject a hypothesis that is true."""

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from agelogit import AgeGrid, AgeSpecificLogisticB, AgeSpline, Formula, make_outcome
from agelogit._findings import collected
from agelogit.censoring import KaplanMeier
from agelogit.report._cohort import Study
from agelogit.report._variables import VariableTable
from benchmarks._runner import Options, Records
from benchmarks._studies import main, run_cohorts

_FORMULA, _AGES = "male * (stage + ns(dose, df=3))", [2, 4, 6, 8]


def null_replicate(seed: int, n_samples: int) -> Records:
    """Proportional odds, linear in the dose, with no interaction and no effect of the stage."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "male": rng.random(n_samples) < 0.4,
            "stage": rng.choice([*"abc"], n_samples, p=[0.6, 0.3, 0.1]),
            "dose": rng.normal(size=n_samples),
        }
    )
    event = 25 * np.exp(rng.logistic(size=n_samples) - 0.5 * X["male"] - 0.5 * X["dose"])
    censor = rng.uniform(0, 25, n_samples)
    y, records = make_outcome(np.minimum(event, censor), event <= censor), []
    for layout in (AgeGrid, AgeSpline):
        model = layout(AgeSpecificLogisticB(censoring_model=KaplanMeier()), _AGES)
        with collected():
            study = Study.of(make_pipeline(Formula(_FORMULA), model).fit(X, y), X, y, None, None)
            blocks = VariableTable.of(study, study.words).blocks
        records += [
            {"model": layout.__name__, "variable": one.name, "test": test.label, "p": test.p_value}
            for one in blocks
            for test in one.tests
            if test.kind != "effect" or one.name == "stage"
        ]
    return records


def size(options: Options) -> pd.DataFrame:
    """1,000 subjects and about 250 cases: the share of p-values under 0.05."""
    records = run_cohorts(options, null_replicate, 200, 1000).dropna()
    groups = records.assign(rejected=records["p"] < 0.05).groupby(["model", "variable", "test"])
    return groups["rejected"].agg(cohorts="size", rejected="mean").reset_index()


if __name__ == "__main__":
    main(__doc__, "variable_table", [size])
