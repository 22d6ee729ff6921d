"""The approaches' findings: their codes, their three wordings, and those of older models."""

import numpy as np
import pandas as pd
import pytest

from agelogit import AgeGrid, AgeSpecificLogisticLT, make_outcome
from agelogit._approaches import findings_from_diagnostics
from agelogit._findings import finding_of
from agelogit._findings._catalogue._approaches import ENTRIES
from agelogit._utils import Voice
from agelogit.censoring import KaplanMeier, KnownCensoring
from agelogit.exceptions import FitError
from tests.oracles import DR, A, simulate

pytestmark = pytest.mark.filterwarnings("ignore::agelogit.exceptions.AgelogitWarning")
X, Y = simulate(1000)
TOO_HIGH = KnownCensoring(lambda t, X, entry: np.exp(-0.03 * t))
TOO_LOW = KnownCensoring(lambda t, X, entry: np.exp(-0.9 * t))
COMMAND = Voice("command", {"start_age": "--start-age", "y": "the file"})


def own(findings):
    return {one.code: one for one in findings if one.code in ENTRIES}


def assert_worded_for_all(finding):
    for one in (finding, finding.public()):
        for voice in (Voice(), COMMAND, Voice("reader")):
            assert not set(one.text(voice)) & set("{}|")
        words = ("AgeSpecific", "start_age", "max_weight", "entry_column", "covariates`", " X ")
        assert not any(word in one.text(COMMAND) for word in words)


def late_reference_level(n=1500):
    """Three sites, and the one without a dummy recruits only from age 50."""
    rng = np.random.default_rng(0)
    site = rng.integers(3, size=n)
    entry = np.where(site == 0, rng.uniform(50, 55, n), rng.uniform(35, 55, n))
    event, end = entry + rng.exponential(40, n), entry + 15
    table = pd.DataFrame({"north": site == 1, "south": site == 2, "dose": rng.normal(size=n)})
    return table, make_outcome(np.minimum(event, end), event <= end, entry=entry)


@pytest.mark.parametrize(
    ("estimator", "ages", "data", "codes"),
    [
        (A(censoring_model=TOO_HIGH), [0.001, 4, 6], (X, Y), {"no_case", "mean_weight"}),
        (DR(censoring_model=TOO_HIGH), [4, 6], (X, Y), {"mean_weight_dr"}),
        (A(censoring_model=TOO_LOW), [5, 6, 7], (X, Y), {"positivity", "large_weights"}),
        (A(censoring_model=KaplanMeier(), max_weight=1.5), [6], (X, Y), {"capped_weights"}),
        (A(censoring_model=KaplanMeier()), [5], (X[:30], Y[:30]), {"few_controls"}),
        (
            AgeSpecificLogisticLT(start_age=40),
            [55, 69.9, 80],
            late_reference_level(),
            {"group_not_at_risk", "few_at_risk", "nobody_at_risk"},
        ),
    ],
)
def test_diagnostics_alone_give_the_findings_of_the_fit(estimator, ages, data, codes):
    estimates = AgeGrid(estimator, ages, on_error="warn").fit(*data)._fitted
    live = own(estimates.findings)
    facts = estimates.ages, estimates.diagnostics, estimates.coefficients.fitted
    stored = own(findings_from_diagnostics(*facts, is_robust=isinstance(estimator, DR)))
    assert codes <= live.keys() == stored.keys()
    for code in live:
        assert live[code].ages == stored[code].ages
        assert live[code].text(Voice("reader")) == stored[code].text(Voice("reader"))
        assert_worded_for_all(live[code])
        assert_worded_for_all(stored[code])


def test_a_reference_level_is_found_from_the_values_of_its_dummies():
    table, y = late_reference_level()
    model = AgeSpecificLogisticLT(55, start_age=40).fit(table, y)
    values = own(model._fitted.findings)["group_not_at_risk"].values
    assert values["columns"] == ["north", "south"]
    assert values["size"] == np.sum(~table["north"] & ~table["south"])
    assert values["share"] == pytest.approx(2 / 3, abs=0.02)


@pytest.mark.parametrize(
    ("age", "event", "model", "code"),
    [
        (0.5, [1, 0, 1, 0], KaplanMeier(), "nobody_entered"),
        (1.5, [1, 0, 1, 0], KaplanMeier(), "no_case"),
        (9, [1, 0, 1, 0], KaplanMeier(), "nobody_followed"),
        (9, [1, 1, 1, 1], KaplanMeier(), "no_control"),
        (4, [1, 0, 1, 0], KnownCensoring(lambda t, X, entry: 1.0 * (t < 3)), "infinite_weights"),
    ],
)
def test_a_failed_age_carries_its_cause(age, event, model, code):
    y = make_outcome([2, 3, 4, 5], event, entry=[1, 1, 1, 1])
    with pytest.raises(FitError) as caught:
        A(age, censoring_model=model, covariates=[]).fit(np.zeros((4, 1)), y)
    finding = finding_of(caught.value)
    assert (finding.code, finding.ages) == (code, (age,))
    assert_worded_for_all(finding)
