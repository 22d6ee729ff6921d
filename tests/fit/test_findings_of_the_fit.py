"""A model keeps what its fit found, and an older one gives what its diagnostics show."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from agelogit import AgeGrid, AgeSpline
from agelogit._estimators import ModelView
from agelogit._findings import finding_of, warn
from agelogit._fit._steps import PreparedFit
from agelogit._utils import Voice
from agelogit.censoring import KaplanMeier
from agelogit.exceptions import FitError
from tests.oracles import A, B, no_stray_warning, simulate, with_km

pytestmark = no_stray_warning
X, Y = simulate(300)
# Nobody in this group is a case before age 4.
LATE = X.assign(late=(np.arange(300) % 3 == 0) * (Y["time"] > 4) * 1.0)


def fitted(model, *data):
    """The model, and the codes of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(*data)
    return model, [one.message.code for one in caught]


def ages_by_code(model):
    table = model.findings()
    return dict(zip(table["code"], table["ages"], strict=True))


def test_a_sound_fit_has_no_findings():
    table = with_km(A).fit(X, Y).findings()
    assert table.empty
    assert table.columns.tolist() == ["code", "severity", "ages", "message"]


def test_each_warning_is_kept_and_each_age_has_its_own():
    grid, raised = fitted(AgeGrid(with_km(A), [3, 6, 0.001, 0.002]), LATE, Y)
    assert raised == ["ages_not_fitted", "separation"]
    assert grid.findings().query("severity == 'warning'")["code"].tolist() == raised
    failed = {"ages_not_fitted": (0.001, 0.002), "no_case": (0.001, 0.002)}
    assert ages_by_code(grid) == {**failed, "separation": (3,)}
    by_age = [ages_by_code(one) for one in grid.estimators_]
    assert by_age == [{"separation": (3,)}, {}, failed, failed]
    assert pickle.loads(pickle.dumps(grid)).findings().equals(grid.findings())


def test_ages_with_rounding_noise_label_the_findings_as_they_were_given():
    age = 0.1 * 3 * 10
    assert age != 3
    grid, _ = fitted(AgeGrid(with_km(A, max_weight=1.01), [age, 6]), X, Y)
    assert ages_by_code(grid.estimators_[0])["capped_weights"] == (age, 6)


def test_the_cause_of_a_failure_is_data_and_is_worded_for_the_command():
    twice = X.assign(again=X["dose"])
    with pytest.raises(FitError) as error:
        with_km(A).fit(twice, Y)
    cause = finding_of(error.value)
    assert (cause.code, cause.ages) == ("collinear_terms", (5,))
    assert cause.values == {"terms": ["dose", "again"]}
    grid, _ = fitted(AgeGrid(with_km(A), [5, 0.001]), X, Y)
    summary = ModelView.of(grid).estimates.findings[0]
    assert "- Age 0.001: " in summary.text(Voice("command"))
    assert summary.public().values == {"count": 1}  # the causes quote the first case's age


def test_what_was_found_before_an_error_is_still_raised():
    leaky = X.assign(exit=Y["time"], again=X["dose"])
    with pytest.warns(UserWarning, match="'exit'"), pytest.raises(FitError, match="'again'"):
        with_km(A).fit(leaky, Y)


def test_what_is_found_in_reading_x_belongs_to_the_model():
    grades = X.assign(grade=np.arange(300) % 3).astype({"grade": "category"})
    for model in (with_km(A), AgeGrid(with_km(A), [5, 6])):
        model, raised = fitted(model, grades, Y)
        assert len(raised) == 1
        assert ages_by_code(model) == {raised[0]: ()}


def test_settings_and_few_cases_are_notes_and_a_spline_shares_its_cases():
    ages = [np.sort(Y["time"][Y["event"]])[8], 4, 6]
    grid = AgeGrid(with_km(B, penalty=0.01, risk_set=False), ages).fit(X, Y)
    assert ages_by_code(grid) == {
        "few_cases": (ages[0],),
        "late_entrants_kept": (),
        "penalised": (),
    }
    assert AgeSpline(with_km(B), ages, df=2).fit(X, Y).findings().empty


def test_workers_findings_are_kept_and_replicates_findings_are_not(monkeypatch):
    fit, solved = KaplanMeier._fit, PreparedFit.solved

    def fit_with_finding(self, durations, *rest):
        if durations.repeats is not None:
            warn("few_clusters", count=1, enough=30)
        return fit(self, durations, *rest)

    monkeypatch.setattr(KaplanMeier, "_fit", fit_with_finding)
    assert with_km(A, variance="bootstrap", n_bootstrap=2).fit(X, Y).findings().empty

    monkeypatch.setattr(
        PreparedFit, "solved", lambda *given: warn("no_convergence", [5]) or solved(*given)
    )
    monkeypatch.setattr("agelogit._utils._parallel.ROWS_FOR_THREADS", 0)
    grid, raised = fitted(AgeGrid(with_km(A), np.linspace(3, 6, 7), n_jobs=2), X, Y)
    assert raised == list(ages_by_code(grid)) == ["no_convergence"]


@pytest.mark.parametrize("across", [AgeGrid, lambda *given: AgeSpline(*given, df=2)])
def test_a_pickle_without_findings_gives_what_its_diagnostics_show(across):
    model, _ = fitted(across(with_km(A, penalty=1e-9, max_iter=1), [3, 6, 0.001]), LATE, Y)
    expected = ages_by_code(model)
    expected.pop("spline_misses_mean_risk", None)  # no diagnostic shows it
    assert expected.keys() == {"ages_not_fitted", "no_case", "no_convergence", "penalised"}
    model._results = replace(model._results, findings=None)
    assert ages_by_code(pickle.loads(pickle.dumps(model))) == expected


def test_a_transformers_names_reach_the_terms_and_the_findings():
    def columns():
        return ColumnTransformer([("group", "passthrough", ["late"])], remainder="passthrough")

    names = ("intercept", "group__late", "remainder__dose", "remainder__male")
    inside = AgeGrid(make_pipeline(columns(), with_km(A)), [3, 6])
    for model in (inside, make_pipeline(columns(), with_km(A, 3))):
        estimates = ModelView.of(fitted(model, LATE, Y)[0]).estimates
        assert estimates.terms == names
        assert estimates.findings[0].values == {"places": {"group__late": [3]}}


def test_a_search_warns_once_for_a_code_and_names_the_candidate():

    search = GridSearchCV(with_km(A, 3), {"max_iter": [50, 60]}, cv=2, scoring=lambda *given: 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.resetwarnings()
        warnings.simplefilter("ignore", DeprecationWarning)  # scikit-learn expects some filter
        search.fit(LATE, Y)
    assert [one.message.code for one in caught] == ["separation"]
    assert "max_iter=50" in str(caught[0].message)
    assert ages_by_code(search.best_estimator_) == {"separation": (3,)}
