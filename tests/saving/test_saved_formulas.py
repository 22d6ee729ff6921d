import json
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from agelogit import (
    AgeGrid,
    AgeSpecificLogisticLT,
    AgeSpline,
    Formula,
    effects,
    plotting,
    pool,
    save_model,
)
from agelogit._formula import _export
from tests.formula import test_released_formulas as released
from tests.saving.formula_cases import X, Y, cohort, estimator, random_formula, round_trip

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NEW = cohort(60, 1)[0]
TEXT = "entry + cr(x, df=3, constraints='center') + site * np.log(dose) + C(stage)"
AGES = [22, 26, 30]
SHAPES = {
    "single": lambda last: make_pipeline(Formula(TEXT), last),
    "grid last": lambda last: make_pipeline(Formula(TEXT), AgeGrid(last, AGES, monotone=True)),
    "spline around": lambda last: AgeSpline(make_pipeline(Formula(TEXT), last), AGES, df=2),
    "frozen": lambda last: AgeGrid(
        make_pipeline(FrozenEstimator(Formula(TEXT).fit(X)), last), AGES
    ),
}


def fitted(text, table=X):
    return make_pipeline(Formula(text), estimator(covariates=[])).fit(table, Y)


@pytest.mark.parametrize("seed", range(30))
def test_any_formula_from_the_list_predicts_the_same(seed, tmp_path):
    formula = Formula(random_formula(np.random.default_rng(seed))).fit(X)
    terms = formula.transform(X)
    varying = terms.columns[terms.nunique() > 1].tolist()
    model = make_pipeline(formula, estimator(covariates=varying, penalty=5.0)).fit(X, Y)
    loaded = round_trip(model, tmp_path)
    for rows in (X, NEW):
        assert_frame_equal(loaded[0].transform(rows), formula.transform(rows), rtol=1e-9, atol=1e-9)
        assert_allclose(loaded.predict(rows), model.predict(rows), atol=1e-10)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_loaded_model_works_wherever_the_fitted_one_does(shape, tmp_path):
    model = SHAPES[shape](estimator(entry_column="entry")).fit(X, Y)
    loaded = round_trip(model, tmp_path)
    first = (tmp_path / "model.json").read_bytes()
    again = pickle.loads(pickle.dumps(round_trip(loaded, tmp_path)))
    assert (tmp_path / "model.json").read_bytes() == first
    assert type(loaded) is type(model)
    assert loaded.get_params().keys() >= {n for n in model.get_params() if "censoring" not in n}
    assert loaded.feature_names_in_.tolist() == list(X)
    for use in (
        lambda fit: pd.DataFrame(fit.predict(NEW)),
        lambda fit: pd.DataFrame(
            fit.predict(pl.from_pandas(NEW[["entry", "x", "site", "dose", "stage"]]))
        ),
        lambda fit: effects.compare_risks(fit, X, Y, "site"),
        lambda fit: effects.odds_ratios(fit, NEW[:3], NEW[3:4]),
        lambda fit: effects.joint_test(fit, "dose"),
    ):
        assert_frame_equal(use(again), use(model), rtol=1e-9)
    if shape != "single":
        plt.switch_backend("Agg")
        curves = [np.ravel(plotting.plot_risk(fit, NEW[:1]))[0].lines[0] for fit in (loaded, model)]
        assert_allclose(curves[0].get_xydata(), curves[1].get_xydata())
        plt.close("all")


def test_pooling_goes_both_ways(tmp_path):
    copies = [X.assign(x=X["x"].where(X.index > 30, NEW["x"].mean() + 9 * at)) for at in range(3)]
    model = make_pipeline(Formula("x * site"), AgeGrid(estimator(), AGES))
    fits = [clone(model).fit(copy, Y) for copy in copies]  # their ranges of x differ
    expected = pool(fits).predict(NEW)
    assert_allclose(round_trip(pool(fits), tmp_path).predict(NEW), expected)
    assert_allclose(pool([round_trip(fit, tmp_path) for fit in fits]).predict(NEW), expected)
    scaled = [clone(model).set_params(formula__formula="scale(x)").fit(one, Y) for one in copies]
    with pytest.raises(ValueError, match="learnt different"):
        pool([round_trip(fit, tmp_path) for fit in scaled])


@pytest.mark.parametrize("shape", ["grid last", "spline around"])
def test_a_loaded_model_can_be_fitted_again(shape, tmp_path):
    model = SHAPES[shape](AgeSpecificLogisticLT(start_age=15, covariates=[1, 2, 3, 6]))
    loaded, (other, outcome) = round_trip(model.fit(X, Y), tmp_path), cohort(300, 2)
    expected = model.fit(other, outcome).predict(NEW)
    assert_allclose(clone(loaded).fit(other, outcome).predict(NEW), expected)
    assert_allclose(loaded.fit(other, outcome).predict(NEW), expected)


def test_the_best_of_a_search_is_saved(tmp_path):
    search = GridSearchCV(
        make_pipeline(Formula("x"), "passthrough", estimator()),
        {"formula__formula": ["x + site"]},
        cv=2,
        scoring=lambda *_: 0,
    ).fit(X, Y)
    assert_allclose(round_trip(search, tmp_path).predict(NEW), search.predict(NEW))


def test_a_formula_tells_its_columns_and_levels(tmp_path):
    model = fitted("np.log(dose) + C(stage) * male + I(grade > 'low')")
    model.set_params(formula__formula="x")  # without a new fit
    loaded = round_trip(model, tmp_path)
    assert loaded[0].formula.startswith("np.log")
    for formula in (model[0], loaded[0]):
        assert formula.columns_ == ["dose", "stage", "male", "grade"]
        assert formula.levels_ == {"stage": [1, 2, 3, 4], "grade": ["low", "mid", "high"]}


def test_levels_of_any_type_and_text_come_back(tmp_path):
    odd = np.resize(["</script>", "=1+1", 'a"b\\', "é\n", ""], len(X))
    table = X.assign(band=pd.cut(X["x"], [-20, 4, 6, 20]), **{"</b> & 'x'": odd})
    model = fitted(
        "band + `</b> & 'x'` + C(site, levels=[\"Wilms'\", 'bone', 'brain', 'eye'])", table
    )
    table.loc[0, "site"] = "eye"
    assert_frame_equal(round_trip(model, tmp_path)[0].transform(table), model[0].transform(table))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"site": "Bone"}, r"'site' has the level\(s\) 'Bone', not seen in fit"),
        ({"stage": 2.5}, r"'stage' has the level\(s\) 2.5, not seen in fit"),
        ({"dose": 0.0}, r"'np.log\(dose\)' is not finite"),
        ({"dose": "much"}, "'dose' held numbers in fit"),
        ({"dose": np.nan}, "missing values in 'dose'"),
        ({"x": 50.0}, "beyond (a spline's|its) knots"),
        ({"bmt": 2}, "other than 0(,| and) 1"),
    ],
)
def test_it_refuses_the_rows_that_the_fitted_model_refuses(change, message, tmp_path):
    model = fitted("site + C(stage) + np.log(dose) + bs(x, df=4) + I(~bmt == 0)")
    for fit in (model, round_trip(model, tmp_path)):
        with pytest.raises(ValueError, match=message):
            fit.predict(X[:3].assign(**change))


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("I(x.apply(lambda v: v + 1))", "is not in the list"),
        ("np.cosh(x / 2)", r"np.cosh\(x / 2\) is not in the list"),
        ("hashed(site, levels=3)", "is not in the list"),
        ("I(site.str.len())", "is not in the list"),
        ("I(day.dt.year)", "'day' holds dates"),
        ("C(label)", "'label' has 1,001 levels, and the limit is 1,000"),
        ("abs(" * 101 + "x" + ")" * 101, "limit of 100"),
    ],
    ids=range(7),
)
def test_a_term_beyond_the_list_is_refused_by_name(term, reason, tmp_path):
    table, y = cohort(1001 if "label" in term else 100, 0)
    table = table.assign(
        day=pd.to_datetime(table["year"].astype(str), format="%Y"), label=table.index
    )
    model = make_pipeline(Formula(f"dose + {term}"), estimator(covariates=[])).fit(table, y)
    with pytest.raises(ValueError, match=reason) as caught:
        save_model(model, tmp_path / "model.json")
    assert term[:100] in str(caught.value)
    assert not list(tmp_path.iterdir())


def test_a_logarithm_of_0_inside_a_term_goes_as_in_the_fit(tmp_path):
    rows = X[:2].assign(dose=[0, 2])
    groups = round_trip(fitted("np.digitize(np.log(dose), [-1, 0, 1])"), tmp_path)[0]
    assert groups.transform(rows).iloc[:, 0].tolist() == [0, 2]
    model = fitted("bs(np.log(dose), df=3, extrapolation='zero')")
    for fit in (model, round_trip(model, tmp_path)):
        with pytest.raises(ValueError, match=r"null values|not finite"):
            fit.predict(rows)


def test_a_long_sum_is_not_nesting(tmp_path):
    model = fitted("I(x" + " + dose - bmt" * 52 + ")")
    total = round_trip(model, tmp_path)[0].transform(X).iloc[:, 0]
    assert_allclose(total, X["x"] + 52 * (X["dose"] - X["bmt"]), atol=1e-10)


def test_saving_notices_data_that_would_give_other_values(tmp_path, monkeypatch):
    right = _export._through
    monkeypatch.setattr(_export, "_through", lambda *arguments: right(*arguments) * (1 + 1e-7))
    with pytest.raises(ValueError, match=r"'cr\(x, df=3\)\[1\]'.*other values"):
        save_model(fitted("dose + cr(x, df=3)"), tmp_path / "model.json")


def test_a_formula_that_the_first_release_pickled_is_saved(tmp_path):
    formula = released.released("g + center(x) + I(x**2 + 1)", ["g", "x"])
    table = pd.concat([released.X] * 67, ignore_index=True)[: len(X)]
    model = make_pipeline(FrozenEstimator(formula), estimator(covariates=[0])).fit(table, Y)
    terms = round_trip(model, tmp_path)[0].transform(released.X[:3])
    assert_allclose(terms, [[0, -2, 2], [1, -1, 5], [0, 3, 37]])


@pytest.mark.parametrize("text", [None, "x + np.log(dose)"])
def test_no_minimum_or_maximum_is_in_the_file(text, tmp_path):
    table = pd.DataFrame({"x": np.linspace(20.3, 79.6, len(X)), "dose": X["dose"]})
    table.loc[7, "x"] = 987.0
    model = estimator() if text is None else make_pipeline(Formula(text), estimator())
    with warnings.catch_warnings(action="error"):
        save_model(model.fit(table, Y), tmp_path / "model.json")
    document = json.loads((tmp_path / "model.json").read_text())
    found = document["ranges"][0] if text is None else document["formula"]["columns"][0]["range"]
    assert found == {"low": 20, "high": 80, "is_binary": False, "typical": 50}
    assert (document["ranges"] is None) == (text is not None)


def test_it_warns_where_a_knot_or_a_level_is_one_subjects(tmp_path):
    table = X.assign(site=X["site"].where(X.index > 0, "eye"))
    for text, message in [("cr(x, df=3)", "single subject's 'x'.*lower_bound"), ("site", "'eye'")]:
        model = fitted(text, table)
        with pytest.warns(UserWarning, match=message):
            save_model(model, tmp_path / "model.json")
    model = fitted("cr(x, df=3, lower_bound=0, upper_bound=10) + cr(year, df=3) + grade", table)
    with warnings.catch_warnings(action="error"):
        save_model(model, tmp_path / "model.json")
    text = (tmp_path / "model.json").read_text()
    assert not any(repr(float(value))[:8] in text for value in X["x"].agg(["min", "max"]))
