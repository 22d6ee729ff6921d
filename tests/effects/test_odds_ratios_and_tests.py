import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, norm
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline

from agelogit import AgeGrid, Formula, load_model, save_model
from agelogit._regression import over_all_ages
from agelogit.effects import joint_test, odds_ratios
from agelogit.exceptions import SeparationWarning
from tests.oracles import A, simulate, with_km

X, Y = simulate(600, entry=True)
X = X.assign(entry=Y["entry"], site=np.resize(["a", "dose:[1, 2)", "c"], 600))
ROWS = X.iloc[:2].assign(male=1.0, dose=[0.0, 2.0], entry=[1.0, 4.0]).set_axis(["low", "high"])


@pytest.fixture(scope="module")
def model():
    return make_pipeline(Formula("male * dose + site"), AgeGrid(with_km(A), [4, 6])).fit(X, Y)


@pytest.mark.parametrize("band", [False, True])
def test_an_odds_ratio_is_the_coefficient_of_a_model_centred_there(model, band):
    table = odds_ratios(model, ROWS, ROWS.assign(male=0), simultaneous=band).xs("high", level="row")
    centred = make_pipeline(Formula("male * I(dose - 2) + site"), AgeGrid(with_km(A), [4, 6]))
    expected = centred.fit(X, Y)[-1].summary(simultaneous=band).xs("male", level="term")
    assert_allclose(table, expected[["odds_ratio", "or_lower", "or_upper", "p_value"]], rtol=1e-4)


def test_one_reference_row_serves_all_and_against_itself_gives_one(model):
    table = odds_ratios(model, ROWS, ROWS.iloc[[0]])
    assert_allclose(table.loc[(4, "low")], [1, 1, 1, np.nan])
    with pytest.raises(ValueError, match="reference has 3 rows but X has 2"):
        odds_ratios(model, ROWS, X[:3])
    with pytest.raises(ValueError, match="reference must be a table"):
        odds_ratios(model, ROWS, ROWS.iloc[0])


def test_the_time_at_risk_is_part_of_the_odds_ratio():
    rows = ROWS.drop(columns="site")
    grid = AgeGrid(with_km(A, entry_column="entry"), [3, 4, 6]).fit(X.drop(columns="site"), Y)
    found = odds_ratios(grid, rows[1:], rows[:1])["odds_ratio"]
    log_odds = grid.decision_function(rows)[:, 2]
    assert_allclose(found, [np.nan, np.nan, np.exp(log_odds[1] - log_odds[0])])
    assert joint_test(grid, "entry").attrs["terms"] == ["entry", "log_time_at_risk"]


def test_the_statistic_is_walds_whatever_the_reference_level(model):
    table, single = joint_test(model, "site"), model[-1].estimators_[1]
    at = [list(single.feature_names_in_).index(term) for term in table.attrs["terms"]]
    coef, covariance = single.coef_[at], single.covariance_[1:, 1:][np.ix_(at, at)]
    statistic = coef @ np.linalg.solve(covariance, coef)
    assert_allclose(table.loc[6], [statistic, 2, np.exp(-statistic / 2)])
    formula = Formula("male * dose + C(site, contr.treatment('c'))")
    other = AgeGrid(make_pipeline(formula, with_km(A)), [4, 6]).fit(X, Y)
    assert_allclose(joint_test(other, "site"), table, rtol=1e-5)
    for band in (False, True):
        expected = model[-1].summary(simultaneous=band).xs("male", level="term")["p_value"]
        assert_allclose(
            joint_test(model, ["male"], simultaneous=band)["p_value"], expected, rtol=1e-3
        )


def test_the_largest_of_independent_chi_squares_follows_sidak():
    root, p = over_all_ages(np.array([2.5, np.nan, 1.0, 3.0]), np.eye(8), 0.95, df=2)
    assert_allclose(p, 1 - chi2.cdf([6.25, np.nan, 1, 9], 2) ** 3, atol=0.005)
    assert root**2 == pytest.approx(chi2.ppf(0.95 ** (1 / 3), 2), rel=0.02)
    assert over_all_ages(np.ones(1), np.eye(1), 0.95)[0] == pytest.approx(norm.ppf(0.975))


@pytest.mark.filterwarnings("ignore:The outer knots")
def test_a_variable_stands_for_the_terms_that_use_it(tmp_path):
    table = X.assign(**{"dose-rate": X["entry"], "df": X["entry"] ** 2})
    formula = Formula(
        "cr(dose, df=2, constraints='center') * male + site * male + `dose-rate` + df"
    )
    model = make_pipeline(formula, with_km(A)).fit(table, Y)
    save_model(model[-1], tmp_path / "model.json")
    counts = {
        "dose": 4,
        "site": 4,
        "male": 5,
        "male:dose": 2,
        "site[c]": 1,
        "site[c]:male": 2,
        "cr(dose, df=2, constraints='center'):male": 2,
        "dose-rate": 1,
        "df": 1,
    }
    save_model(model, tmp_path / "whole.json")
    for form in (model, *(load_model(tmp_path / name) for name in ("model.json", "whole.json"))):
        assert {name: joint_test(form, name)["df"].item() for name in counts} == counts
    assert joint_test(model, ["site", "male", "df"])["df"].item() == 4 + 1 + 1
    for terms, message in [("age", "No term uses"), (["age"], "No term"), ([], "at least one")]:
        with pytest.raises(ValueError, match=message):
            joint_test(model, terms)


def test_a_transformers_names_and_the_estimators_own_both_name_a_term():
    swapped = make_column_transformer(("passthrough", ["male", "dose"]))
    model = make_pipeline(swapped, with_km(A)).fit(X, Y)
    expected = model[-1].summary().loc["x0", "p_value"]
    for name in ("passthrough__male", "x0", ["x0"]):
        assert joint_test(model, name)["p_value"].item() == pytest.approx(expected)


def test_a_separated_term_spoils_only_what_uses_it():
    rare = X[["dose", "male"]].assign(rare=1.0 * (~Y["event"] & (X.index % 4 == 0)))
    with pytest.warns(SeparationWarning):
        model = with_km(A).fit(rare, Y)
    rows = rare[:2].assign(rare=1.0, male=1.0)
    assert odds_ratios(model, rows, rows.assign(male=0)).notna().all(axis=None)
    assert odds_ratios(model, rows, rows.assign(rare=0)).isna().all(axis=None)
    assert joint_test(model, ["dose", "male"])["p_value"].notna().all()
    assert joint_test(model, ["dose", "rare"])["p_value"].isna().all()


@pytest.mark.filterwarnings("ignore:There are only")
def test_more_terms_than_clusters_give_nan():
    model = with_km(A).fit(X[["dose", "male", "entry"]], Y, cluster=X.index % 3)
    with pytest.warns(UserWarning, match="singular at age 5"):
        assert joint_test(model, ["dose", "male", "entry"])["p_value"].isna().all()
