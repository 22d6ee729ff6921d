"""Each fault that the data can show is found, its remedy works, and sound cohorts stay quiet."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import clone

from agelogit import AgeGrid, AgeSpecificLogisticLT, AgeSpline, make_outcome
from agelogit._findings import Finding
from agelogit._utils import Voice
from agelogit.censoring import GapTime, KaplanMeier
from agelogit.exceptions import AgelogitWarning
from benchmarks import _faulty_designs as designs
from tests.approaches.test_findings_of_approaches import COMMAND, assert_worded_for_all, own
from tests.oracles import DR

pytestmark = pytest.mark.filterwarnings("ignore::agelogit.exceptions.AgelogitWarning")


def drawn(design, **settings):
    return design(np.random.default_rng(1), **settings)


def found(model, X, y, **sampling):
    findings = own(model.fit(X, y, **sampling)._fitted.findings)
    for finding in findings.values():
        assert_worded_for_all(finding)
    return findings


def covers(model, rows, truth):
    """Whether the rows' 99% confidence intervals all hold the truth."""
    table = model.predict_interval(rows, level=0.99)
    return ((table["lower"] < truth) & (truth < table["upper"])).all()


def warning_of(cohort, code):
    with pytest.warns(AgelogitWarning) as caught:
        found(cohort.model, cohort.X, cohort.y)
    (warning,) = [one.message for one in caught if one.message.code == code]
    return warning.finding


@pytest.mark.heavy
def test_an_omitted_bend_moves_the_mean_risk_and_both_remedies_mend_it():
    cohort = drawn(designs.omitted_bend, n=8000)
    values = warning_of(cohort, "mean_risk_off").values
    assert values["fitted"] == pytest.approx(cohort.model.predict(cohort.X).mean())
    assert values["fitted"] < values["observed"] - 0.015
    plain = clone(cohort.model).set_params(efficient=False)
    for model, X in ((plain, cohort.X), (cohort.model, cohort.X.assign(bend=cohort.X["z"] ** 2))):
        assert "mean_risk_off" not in found(model, X, cohort.y)
        assert model.predict(X).mean() == pytest.approx(cohort.truth, abs=0.012)
    assert plain.predict(cohort.X).mean() == pytest.approx(values["observed"])


def test_the_test_of_the_mean_counts_copies_once_in_a_cluster_and_twice_as_frequencies():
    cohort, twice = drawn(designs.omitted_bend), np.repeat(np.arange(2000), 2)
    model = DR(5, censoring_model=KaplanMeier(bins={"z": [-2, -1, 1, 2]}))

    def p_value(X, y, **sampling):
        return np.log(found(model, X, y, **sampling)["mean_risk_off"].values["p_value"])

    once, repeated = p_value(cohort.X, cohort.y), (cohort.X.iloc[twice], cohort.y[twice])
    assert p_value(*repeated, cluster=twice) == pytest.approx(once, rel=1e-4)
    as_rows = p_value(*repeated)
    model.set_params(weight_type="frequency")
    assert p_value(cohort.X, cohort.y, sample_weight=[2] * 2000) == pytest.approx(as_rows, rel=1e-4)
    assert as_rows < 1.5 * once


@pytest.mark.parametrize(("penalty", "df"), [(0, 2), (0.5, 2), (0, "auto")])
def test_a_penalty_or_a_stiff_spline_is_no_omitted_bend(penalty, df):
    cohort = drawn(designs.plain)
    model = AgeSpline(DR(censoring_model=KaplanMeier(), penalty=penalty), range(1, 11), df=df)
    assert not found(model, cohort.X, cohort.y)


def test_a_marker_that_rises_with_age_is_named_unless_it_is_detrended_or_has_no_effect():
    cohort = drawn(designs.rising_marker, n=20_000)
    rng, entry = np.random.default_rng(2), cohort.y["entry"]
    cohort.X = cohort.X.assign(idle=entry + rng.normal(0, 30, len(entry)))
    finding = warning_of(cohort, "column_follows_entry_age")
    assert finding.values["terms"] == ["z"]
    correlation = np.corrcoef(cohort.X["z"], np.maximum(entry, 50))[0, 1]
    assert finding.values["correlation"] == pytest.approx(correlation)
    mended = drawn(designs.detrended_marker, n=20_000)
    assert not found(mended.model, mended.X, mended.y)
    risk = mended.model.predict(mended.rows).mean()
    assert risk == pytest.approx(mended.truth, abs=0.008)
    assert cohort.model.predict(cohort.rows.assign(idle=57)).mean() < 0.97 * risk


def test_fixed_traits_that_shift_the_entry_age_a_little_are_quiet():
    cohort = drawn(designs.biobank)
    assert not found(cohort.model, cohort.X, cohort.y)


def test_cases_at_entry_are_counted_and_either_remedy_ends_the_warning():
    cohort = drawn(designs.cases_at_entry, n=8000)
    model, X, y = cohort.model, cohort.X, cohort.y
    model.set_params(censoring_model=GapTime(KaplanMeier()))
    finding, at_entry = warning_of(cohort, "cases_at_entry"), y["time"] == y["entry"]
    assert finding.values["count"] == at_entry.sum()
    nudged = y.copy()
    nudged["time"][at_entry] += 1e-4
    assert found(model, X, nudged)["cases_at_entry"].values["count"] == at_entry.sum()
    assert model.predict(cohort.rows.assign(entry=18.0)) == 0  # where the truth is 15%
    assert "cases_at_entry" not in found(model, X[~at_entry], y[~at_entry])
    assert covers(model, cohort.rows, (cohort.truth - 0.15) / 0.85)
    assert "cases_at_entry" not in found(model.set_params(entry_column=None), X, y)
    assert model.predict(cohort.rows) == pytest.approx(cohort.truth, abs=0.025)

    advice = found(model, X[["x", "z"]], y)["entry_age_not_modelled"].message
    assert f"entry_column, once the {at_entry.sum():,} cases at entry are excluded" in advice

    truncated = found(AgeSpecificLogisticLT(18, start_age=10), X[["x", "z"]], y)
    assert truncated["cases_at_entry_left_out"].values["count"] == sum(at_entry & (y["entry"] > 10))


def test_the_advice_keeps_both_terms_for_the_entry_age_since_the_time_term_alone_is_biased():
    entry = np.array([60.5, 65, 69.5])
    rows = pd.DataFrame({"x": 0, "z": 0.0, "entry": entry})
    truth = expit(-2.2 + 0.1 * (entry - 65) + 1.5 * np.log((70 - entry) / 5))
    for is_term in (True, False):
        cohort = drawn(designs.entry_age_matters, n=40_000, is_term=is_term)
        model = cohort.model.set_params(censoring_model=GapTime(KaplanMeier()))
        assert covers(model.fit(cohort.X, cohort.y), rows, truth) == is_term
    advice = Finding.of("time_term_not_positive", [70]).message
    assert "Keep the entry age among the `covariates`" in advice


@pytest.mark.parametrize(
    ("design", "hazard"),
    [
        (designs.healthy_volunteers, lambda entry, age: 1 - 0.6 * np.exp((entry - age) / 4)),
        (designs.birth_cohorts, lambda entry, age: 1.03 ** (entry - 50)),
    ],
)
def test_where_its_assumption_fails_lt_follows_the_mean_hazard_of_those_at_risk(design, hazard):
    cohort = drawn(design, n=30_000)
    assert "time_since_entry" in found(cohort.model, cohort.X, cohort.y)
    entry, time = cohort.y["entry"], cohort.y["time"]
    by_year = [
        0.01 * hazard(entry[(entry < age) & (age <= time)], age).mean()
        for age in np.arange(50.5, 70)
    ]
    risk = cohort.model.predict(cohort.X).mean()
    assert risk == pytest.approx(1 - np.exp(-sum(by_year)), abs=0.01)  # 3 standard errors
    assert abs(risk - cohort.truth) > 0.01


@pytest.mark.parametrize(
    ("rounding", "ages", "expected"),
    [
        (np.floor, [5], {"rounded_times": {"first": 5, "step": 1, "next_time": 6}}),
        (np.ceil, [5], {}),
        (lambda time: np.floor(time) + 0.5, [5], {}),
        (lambda time: np.floor(time / 2.5) * 2.5 + 1.25, [5], {}),
        (np.ceil, [4.5], {"age_between_visits": {"first": 4.5, "before": 4, "after": 5}}),
        (lambda time: np.floor(time * 365) / 365, [5], {}),
        (lambda time: 2 * np.ceil(time / 2), [4, 6], {}),
        (
            lambda time: 2 * np.ceil(time / 2),
            [4, 5],
            {"age_between_visits": {"first": 5, "before": 4, "after": 6}},
        ),
    ],
)
def test_coarse_times_get_a_note_on_what_is_estimated(rounding, ages, expected):
    cohort = drawn(designs.rounded, rounding=rounding)
    findings = found(AgeGrid(DR(censoring_model=KaplanMeier()), ages), cohort.X, cohort.y)
    assert {code: one.values for code, one in findings.items()} == expected
    assert all(one.entry.severity == "note" for one in findings.values())


@pytest.mark.parametrize(
    ("rounding", "really"),
    [
        (np.floor, 6),
        (lambda time: np.floor(time) + 0.5, 5),
        (lambda time: 2 * np.ceil(time / 2), 4),
    ],
)
def test_the_risk_by_5_is_what_those_notes_say(rounding, really):
    X, time = np.zeros((2000, 1)), np.random.default_rng(1).exponential(10, 2000)
    model = DR(5, covariates=[]).fit(X, make_outcome(rounding(time), np.ones(2000, bool)))
    assert model.predict(X[:1]) == pytest.approx(np.mean(time < really))


def test_so_do_visits_on_the_time_since_entry_and_completed_years_from_a_starting_age():
    cohort = drawn(designs.visits_after_entry)
    model = cohort.model.set_params(censoring_model=GapTime(KaplanMeier()))
    assert found(model, cohort.X, cohort.y)["visits_after_entry"].values == {"step": 2}
    cohort = drawn(designs.biobank)
    y = make_outcome(np.floor(cohort.y["time"]), cohort.y["event"], entry=cohort.y["entry"] // 1)
    assert "rounded_times" in found(AgeSpecificLogisticLT(60, start_age=50), cohort.X, y)


def test_where_the_time_since_entry_matters_dr_and_lt_both_name_the_third_choice():
    cohort = drawn(designs.healthy_volunteers)
    from_entry = found(DR(70, censoring_model=GapTime(KaplanMeier())), cohort.X, cohort.y)
    from_start = warning_of(cohort, "time_since_entry")
    for finding in (from_entry["positivity"], from_entry["entry_age_not_modelled"], from_start):
        assert all("years since entry" in finding.text(voice) for voice in (Voice(), COMMAND))


@pytest.mark.parametrize(
    ("design", "ages", "code"),
    [
        (designs.omitted_bend, [3, 4, 5], "mean_risk_off"),
        (designs.rising_marker, [58, 62, 65], "column_follows_entry_age"),
    ],
)
def test_the_faults_are_also_found_where_ages_share_their_slopes(design, ages, code):
    cohort = drawn(design)
    assert code in found(AgeSpline(cohort.model.set_params(t0=None), ages), cohort.X, cohort.y)
