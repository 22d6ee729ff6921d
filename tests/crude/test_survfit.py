"""Agreement with R's survfit on real cohorts. make_delayed_entry.R made the stored numbers."""

import json
from functools import cache
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from agelogit import cumulative_incidence
from tests.reference import delayed_entry

R = json.loads(Path(delayed_entry.__file__).with_suffix(".json").read_text())
TOLERANCES = {"at_risk": 0, "cases": 0, "risk": 1e-8, "se": 1e-4, "lower": 1e-4, "upper": 1e-4}
OPTIONS = {
    "plain": {},
    "weights": {"sample_weight": "weight"},
    "clusters": {"cluster": "cluster"},
    "both": {"sample_weight": "weight", "cluster": "cluster"},
    "group_0": {"by": "group"},
    "group_1": {"by": "group"},
}
load = cache(delayed_entry.load)


def ours(name, variant):
    cohort = load(name)
    options = {option: cohort.frame[column] for option, column in OPTIONS[variant].items()}
    table = cumulative_incidence(cohort.y, cohort.ages, start_age=cohort.start_age, **options)
    return table.loc[int(variant[-1])] if "by" in options else table


@pytest.mark.filterwarnings("ignore:Only . subject")  # few women in whas500 enter by 63
@pytest.mark.parametrize("variant", OPTIONS)
@pytest.mark.parametrize("name", delayed_entry.COHORTS)
def test_the_table_is_survfits(name, variant):
    table = ours(name, variant)
    assert list(table) == list(TOLERANCES)
    for column, tolerance in TOLERANCES.items():
        assert_allclose(table[column], R[name][variant][column], rtol=tolerance, err_msg=column)
