"""Validation out of fold and in another cohort: the numbers, and what cannot be scored."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from agelogit import AgeGrid, Formula, load_model, make_outcome, pool, recalibrate, save_model
from agelogit._estimators import ModelView
from agelogit._findings import collected
from agelogit.censoring import KaplanMeier
from agelogit.datasets import make_cohort
from agelogit.metrics import _validation, evaluate, scorer
from agelogit.metrics._internal import validate_in_cohort, validate_in_folds
from tests.oracles import LT, A, simulate, with_km

KM = {"censoring_model": KaplanMeier()}
(X, Y), (X2, Y2) = simulate(500), simulate(400, seed=2)
SITE = np.array(list("abc"))[np.arange(500) % 3]


def quietly(function, *arguments, **settings):
    with collected():
        return function(*arguments, **settings)


def grid(ages=(3, 5), **settings):
    return AgeGrid(with_km(A, **settings), list(ages))


def codes(validation):
    return [one.code for one in validation.findings]


def kept(model):
    return ModelView.of(model).estimates.validations


@pytest.fixture(scope="module")
def model():
    return make_pipeline(Formula("dose + male + site"), grid()).fit(X.assign(site=SITE), Y)


@pytest.fixture(scope="module")
def plain():
    return grid().fit(X, Y)


# Out of fold


def test_the_scores_are_those_of_evaluate_with_five_folds_weights_and_clusters():
    given = {"sample_weight": np.arange(500) % 3 + 1.0, "cluster": np.arange(500) // 2}
    fitted = grid().fit(X, Y, **given)
    expected = evaluate(fitted, X, Y, cv=5, metrics="all", **given, **KM)
    assert_allclose(validate_in_folds(fitted, X, Y, **given).scores, expected)


def test_a_frozen_model_is_refitted_all_the_same_and_a_search_is_repeated(plain):
    honest = validate_in_folds(plain, X, Y).scores
    assert_allclose(validate_in_folds(FrozenEstimator(plain), X, Y).scores, honest)
    candidates, brier = {"monotone": [False]}, scorer("brier_score", KaplanMeier())
    search = GridSearchCV(grid(), candidates, scoring=brier, cv=2).fit(X, Y)
    found = validate_in_folds(search, X, Y)
    assert_allclose(found.scores, honest)
    assert kept(found.model.best_estimator_)
    assert not kept(search)


def test_imputed_copies_are_pooled_as_evaluate_pools_them():
    copies = [X.assign(dose=X["dose"] + np.sin(at * X.index)) for at in (1, 2)]
    pooled = quietly(pool, [with_km(A).fit(one, Y) for one in copies])
    expected = evaluate(pooled, copies, Y, cv=5, metrics="all", **KM)
    assert_allclose(validate_in_folds(pooled, copies, Y).scores, expected)


def test_rows_that_count_subjects_are_dealt_subject_by_subject():
    counts = np.arange(500) % 3
    rows, fitted = np.repeat(np.arange(500), counts), with_km(A, weight_type="frequency")
    found = validate_in_folds(fitted.fit(X, Y, counts), X, Y, sample_weight=counts)
    assert_allclose(found.scores, validate_in_folds(fitted, X.iloc[rows], Y[rows]).scores)


def test_held_out_rows_beyond_the_folds_knots_and_a_lone_level_do_not_stop_it():
    table = X.assign(site=np.where(X.index == Y["time"].argmax(), "lone", SITE))
    fitted = make_pipeline(Formula("bs(dose, df=4) + site"), with_km(A))
    found = validate_in_folds(quietly(fitted.fit, table, Y), table, Y)
    assert (found.n_failed_folds, found.overall.n_subjects) == (1, 400)


def test_an_age_that_cannot_be_fitted_or_has_few_cases_leaves_the_others(plain):
    early = np.sort(Y["time"][Y["event"]])[3]
    fitted = quietly(grid([early, 5, 500]).fit, X, Y)
    found = validate_in_folds(fitted, X, Y)
    assert found.overall.unscored.keys() == {early, 500}
    assert_allclose(found.scores.loc[5], validate_in_folds(plain, X, Y).scores.loc[5])


def test_a_large_cohort_is_split_once_with_progress(plain, monkeypatch, capsys):
    monkeypatch.setattr(_validation, "SUBJECTS_FOR_ONE_SPLIT", 500)
    assert validate_in_folds(plain, X, Y).kind == "folds"  # it has too few cases
    monkeypatch.setattr(_validation, "_CASES_FOR_ONE_SPLIT", 50)
    found = validate_in_folds(plain, X, Y, progress="Validating")
    assert (found.kind, found.overall.n_subjects) == ("split", 100)
    assert "Validating: 100%" in capsys.readouterr().err


def test_noise_columns_are_called_overfitted_and_a_sound_model_is_not(plain):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 25))).add_prefix("n")
    wide = X.join(noise)
    (scores,) = validate_in_folds(quietly(with_km(A).fit, wide, Y), wide, Y).summary.by_age
    assert scores.is_overfitted
    large = simulate(2000)
    (scores,) = validate_in_folds(with_km(A).fit(*large), *large).summary.by_age
    assert not scores.is_overfitted
    assert not scores.is_noisy


def test_lt_is_scored_from_its_start_and_is_noisy_soon_after_it():
    cohort = make_cohort("biobank", 1500, random_state=0)
    fitted = quietly(AgeGrid(LT(start_age=50), [56, 72]).fit, cohort.X, cohort.y)
    found = validate_in_folds(fitted, cohort.X, cohort.y)
    expected = quietly(evaluate, fitted, cohort.X, cohort.y, cv=5, metrics="all")
    assert_allclose(found.scores, expected)
    assert [one.is_noisy for one in found.summary.by_age] == [True, False]


def test_whole_entry_ages_that_equal_an_age_of_the_model_are_scored():
    entry = np.arange(500) % 5
    table, y = X.assign(entry=entry), make_outcome(Y["time"] + entry, Y["event"], entry=entry)
    fitted = quietly(grid([4, 7], entry_column="entry").fit, table, y)
    assert validate_in_folds(fitted, table, y).scores["estimate"].notna().all()


def test_any_failure_is_a_warning_and_leaves_the_model_as_it_was(plain, monkeypatch):
    def crash(*_):
        raise MemoryError("no room")

    monkeypatch.setattr(_validation, "fit_copy", crash)
    with pytest.warns(UserWarning, match="validation failed.*MemoryError: no room"):
        found = validate_in_folds(plain, X, Y)
    assert found.model is plain
    assert found.scores is None


# In another cohort


def test_the_scores_are_those_of_evaluate_overall_and_in_each_group(plain):
    weight, centre = np.arange(400) % 4, np.where(np.arange(400) < 150, "north", None)
    table = X2.assign(centre=centre)
    found = validate_in_cohort(plain, table, Y2, by="centre", sample_weight=weight, **KM)
    assert (found.kind, codes(found)) == ("external", [])
    for scores, rows in [
        (found.scores, slice(None)),
        (found.group_scores.loc["north"], slice(150)),
        (found.group_scores.loc["(missing)"], slice(150, None)),
    ]:
        given = {"sample_weight": weight[rows], "metrics": "all", **KM}
        assert_allclose(scores, evaluate(plain, X2[rows], Y2[rows], **given))


def test_a_later_column_that_the_formula_does_not_read_cannot_flatter_the_scores(
    model, small_default_forest
):
    table = X2.assign(site=SITE[:400])
    later = table.assign(visits=np.floor(Y2["time"] / 3))
    assert_allclose(*(quietly(validate_in_cohort, model, x, Y2).scores for x in (later, table)))


@pytest.mark.parametrize("is_loaded", [False, True])
def test_an_unseen_level_a_short_follow_up_and_a_small_group_leave_the_rest(
    model, is_loaded, tmp_path
):
    if is_loaded:
        save_model(model, tmp_path / "model.json")
        model = load_model(tmp_path / "model.json")
    table = X2.assign(site=np.where(np.arange(400) % 50 == 9, "new", SITE[:400]))
    y = make_outcome(np.minimum(Y2["time"], 4), Y2["event"] & (Y2["time"] < 4))
    by = np.where(Y2["event"] | (np.arange(400) > 40), "large", "small")
    with pytest.warns(UserWarning, match="scores") as caught:
        found = validate_in_cohort(model, table, y, by=by, **KM)
    level, age, group = (str(one.message) for one in caught)
    assert "'new', not seen in fit, in 8 row(s), first in row 9" in level
    assert "at age 5: fewer than 5 subjects are followed" in age
    assert "'small' at age 3: fewer than 5 subjects are cases" in group
    assert found.rows.tolist() == (table["site"] != "new").tolist()
    expected = evaluate(model, table[found.rows], y[found.rows], ages=3, metrics="all", **KM)
    assert_allclose(found.scores.loc[[3]], expected)
    assert found.scores.loc[5].isna().all(axis=None)


def test_subjects_beyond_a_splines_knots_are_left_out_too():
    fitted = make_pipeline(Formula("bs(dose, df=3)"), with_km(A)).fit(X, Y)
    dose = X["dose"].mean() + 1.5 * (X2["dose"] - X["dose"].mean())
    found = quietly(validate_in_cohort, fitted, X2.assign(dose=dose), Y2, **KM)
    assert found.rows.tolist() == dose.between(X["dose"].min(), X["dose"].max()).tolist()
    assert codes(found) == ["subjects_not_scored"]


def test_a_shuffled_index_changes_nothing_but_must_be_shared(plain):
    index = np.random.default_rng(0).permutation(500)
    table, y = X.set_axis(index), pd.DataFrame(Y, index)
    assert_allclose(*(validate_in_folds(plain, *one).scores for one in [(table, y), (X, Y)]))
    with pytest.raises(ValueError, match="same index labels in different orders"):
        validate_in_cohort(plain, table, y, by=X["male"])


def test_a_gap_in_the_follow_up_stops_lt_only_from_there_on():
    own, other = (make_cohort("biobank", 1500, random_state=seed) for seed in (0, 1))
    fitted = quietly(AgeGrid(LT(start_age=50), [60, 72]).fit, own.X, own.y)
    rows = (other.y["time"] < 64) | (other.y["entry"] > 65)
    found = quietly(validate_in_cohort, fitted, other.X[rows], other.y[rows])
    assert found.overall.unscored == {72: "follow-up"}


def test_missing_values_another_coding_and_unusable_groups_are_refused(model):
    table = X2.assign(site=SITE[:400])
    for X_new, by, match in [
        (table.assign(dose=table["dose"].where(table.index > 2)), None, "missing"),
        (table.assign(site="A"), None, "not seen in fit, in 400"),
        (table, "dose", "400 values"),
        (table, "centre", "columns of X are"),
        (table, [1, 2], "by"),
        ([table, table.assign(site="a")], "site", "differs between the imputed copies"),
    ]:
        with pytest.raises(ValueError, match=match):
            validate_in_cohort(model, X_new, Y2, by=by, **KM)


@pytest.mark.parametrize("factor", [365.25, 12, 1 / 12, 1 / 365.25, 1])
def test_times_in_another_unit_get_a_warning(plain, factor):
    y = make_outcome(Y2["time"] * factor, Y2["event"])
    found = quietly(validate_in_cohort, plain, X2, y, **KM)
    units = [one.values["unit"] for one in found.findings if one.code == "times_in_other_unit"]
    assert units == ([] if factor == 1 else ["shorter" if factor > 1 else "longer"])


def test_but_a_follow_up_that_is_merely_far_longer_or_shorter_does_not():
    early, many_ages = with_km(A, t0=0.8).fit(X, Y), grid([1, 5]).fit(X, Y)
    assert np.median(Y2["time"]) > 4 * 0.8
    assert codes(validate_in_cohort(early, X2, Y2, **KM)) == []
    short = make_outcome(np.minimum(Y2["time"], 1.5), Y2["event"] & (Y2["time"] < 1.5))
    found = quietly(validate_in_cohort, many_ages, X2, short, **KM)
    assert codes(found) == ["follow_up_too_short_to_score"]


def test_competing_events_in_one_cohort_get_a_warning_also_from_evaluate(plain):
    competing = simulate(400, seed=2, competing=True)
    with pytest.warns(UserWarning, match="Only the second cohort has competing"):
        evaluate(plain, *competing, **KM)
    with pytest.warns(UserWarning, match="Only the first cohort has competing"):
        validate_in_cohort(grid().fit(*competing), X, Y, **KM)


# What the model keeps


def test_the_summary_goes_into_a_copy_and_its_file_and_no_further(model, tmp_path):
    table, other = X.assign(site=SITE), X2.assign(site=SITE[:400])
    internal = validate_in_folds(model, table, Y)
    twice = validate_in_cohort(internal.model, other[:300], Y2[:300], **KM).model
    external = validate_in_cohort(twice, other, Y2, **KM)
    assert kept(external.model) == (internal.summary, external.summary)
    auc = external.scores.loc[(5, "roc_auc"), ["estimate", "lower", "upper"]]
    assert external.summary.by_age[1].roc_auc == tuple(auc)
    assert_allclose(external.model.predict(other), model.predict(other))

    save_model(external.model, tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    assert kept(loaded) == kept(external.model)
    assert [one.age for one in kept(loaded[-1].estimators_[0])[0].by_age] == [3]

    assert not kept(quietly(recalibrate, loaded, other, Y2, **KM))
    assert not kept(quietly(pool, [internal.model, internal.model]))
    before = model.predict(other)
    assert not kept(internal.model.fit(other.assign(site=SITE[:400] == "a"), Y2))
    assert not kept(model)
    assert_allclose(model.predict(other), before)


@pytest.mark.parametrize(
    "damage",
    [{"kind": "other"}, {"kind": []}, {"n_subjects": -1}, {"by_age": []}, {"by_age": [{"age": 3}]}],
)
def test_a_damaged_summary_is_refused(plain, damage, tmp_path):
    save_model(validate_in_cohort(plain, X2, Y2, **KM).model, path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    document["validations"][0] |= damage
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=r"validations|by_age"):
        load_model(path)


def test_scores_on_the_subjects_of_a_fit_or_a_recalibration_are_apparent(model, tmp_path):
    save_model(model, tmp_path / "model.json")
    own = quietly(
        validate_in_cohort, load_model(tmp_path / "model.json"), X.assign(site=SITE), Y, **KM
    )
    assert (own.kind, codes(own)) == ("apparent", ["validated_on_own_subjects"])
    assert not kept(own.model)
    table = X2.assign(site=np.where(X2.index < 3, "new", SITE[:400]))
    local = quietly(recalibrate, model, table[3:], Y2[3:], **KM)
    after = quietly(validate_in_cohort, local, table, Y2, **KM)
    assert [one.kind for one in kept(after.model)] == ["apparent"]
    assert "scored_on_recalibration_rows" in codes(after)
