"""A formula says what each of its columns stands for, however it came to be fitted."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from agelogit import Formula, load_model
from agelogit._formula._terms import Term, Variable, learns, terms_of, variables_of
from agelogit._saving._formulas import FormulaStep, plain_formula, read_formula
from tests.formula.test_released_formulas import released
from tests.saving import formula_cases

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

_RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "arm": ["drug", "placebo", "surgery"] * 20,
        "customer": ["no", "yes"] * 30,
        "bmi": _RNG.normal(26, 3, 60),
        "x": _RNG.normal(1, 1, 60),
        "Smoker:": _RNG.integers(0, 2, 60),
        "stage": _RNG.integers(1, 4, 60),
        "male": _RNG.random(60) < 0.5,
        "grade": pd.Categorical(_RNG.choice(["low", "high"], 60), ["low", "mid", "high"]),
        "odd": _RNG.choice(["(0, 5]", "[a]:x", "T.b"], 60),
    }
)
ARMS = ("drug", "placebo", "surgery")


def loaded(formula):
    return read_formula(plain_formula(FormulaStep(formula, ["a", "b"], False, False))).formula


@pytest.fixture(params=[lambda formula: formula, loaded], ids=["fitted", "loaded"])
def fit(request):
    return lambda text: request.param(Formula(text).fit(X))


def facts(terms):
    return [(term.name, term.kind, term.group, term.level, term.reference) for term in terms]


def test_nested_slopes_keep_the_chosen_reference(fit):
    formula = fit('C(arm, contr.treatment("placebo")) / bmi')
    terms = terms_of(formula)
    assert terms[0] == Term("arm[drug]", "level", ("arm",), "arm", "drug", "placebo", ARMS)
    assert terms[0].name_of(terms[0].reference) == "arm[placebo]"
    slope = Term("arm[placebo]", "level", ("arm",), "arm", "placebo", None, ARMS)
    assert terms[3] == Term(
        "arm[placebo]:bmi",
        "interaction",
        ("arm", "bmi"),
        "arm:bmi",
        parts=(slope, Term.plain("bmi")),
    )
    assert variables_of(formula) == {"arm": Variable(ARMS, "placebo"), "bmi": Variable()}


def test_names_that_look_like_syntax_are_only_names(fit):
    terms = terms_of(fit("C(customer) + I(x >= np.pi / 4) + `Smoker:` * odd"))
    assert facts(terms[:5]) == [
        ("customer[yes]", "level", "customer", "yes", "no"),
        ("I(x >= np.pi / 4)", "number", "I(x >= np.pi / 4)", True, False),
        ("Smoker:", "number", "Smoker:", None, None),
        ("odd[T.b]", "level", "odd", "T.b", "(0, 5]"),
        ("odd[[a]:x]", "level", "odd", "[a]:x", "(0, 5]"),
    ]
    assert terms[1].variables == ("x",)
    assert terms[-1].factors == (terms[2], terms[4])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("male", [("male", "number", "male", True, False)]),
        ("C(male)", [("male[True]", "level", "male", True, False)]),
        ("grade", [("grade[high]", "level", "grade", "high", "low")]),
        ("C(x > 1)", [("C(x > 1)[True]", "level", "C(x > 1)", True, False)]),
        ("C(stage, contr.SAS)", [(f"stage[{k}]", "level", "stage", k, 3) for k in (1, 2)]),
        ("C(customer, contr.sum)", [("customer[S.no]", "contrast", "customer", None, None)]),
        (
            "C(stage, [[0, 1], [1, 0], [0, 0]])",  # its columns are numbered, not named by level
            [(f"stage[{k}]", "contrast", "stage", None, 3) for k in (1, 2)],
        ),
        ("poly(x, 2)", [(f"poly(x, 2)[{k}]", "basis", "poly(x, 2)", None, None) for k in (1, 2)]),
    ],
)
def test_each_kind_of_term(fit, text, expected):
    assert facts(terms_of(fit(text))) == expected


@pytest.mark.parametrize(
    ("text", "name", "reference"),
    [
        ("C(arm, Treatment(reference='surgery')):bmi", "arm", "surgery"),
        ("arm:bmi", "arm", "drug"),
        ("C(arm, levels=['surgery', 'drug', 'placebo']) * x", "arm", "surgery"),
        ("C(arm, contr.sum)", "arm", None),
        ("I(arm == 'drug') + I(arm == 'surgery')", "arm", "placebo"),
        ("C(customer == 'no') / x", "customer", "yes"),
        ("male + x", "male", False),
        ("C(stage, contr.SAS)", "stage", 3),
    ],
)
def test_a_variables_reference_is_the_level_without_a_term(fit, text, name, reference):
    assert variables_of(fit(text))[name].reference == reference


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("C(stage, levels=[3, 1, 2])", (3, 1, 2)),
        ("C(grade)", ("low", "high")),
        ("np.select([x > 2, x > 1], ['top', 'mid'], 'low')", ("low", "mid", "top")),
        ("C(np.where(male, 'b', 'a'), levels=['b', 'a'])", ("b", "a")),
    ],
)
def test_levels_come_in_the_same_order_from_a_file(fit, text, levels):
    terms = terms_of(fit(text))
    assert [(term.level, term.reference, term.levels) for term in terms] == [
        (level, levels[0], levels) for level in levels[1:]
    ]


def test_a_formula_that_cannot_be_saved_states_its_terms():
    formula = Formula("I(customer.str.startswith('n')) + C(arm.str.upper()):np.sinh(x)").fit(X)
    test, *slopes = terms_of(formula)
    assert (test.kind, test.variables) == ("number", ("customer",))
    assert [term.parts[0].level for term in slopes] == ["DRUG", "PLACEBO", "SURGERY"]
    assert {term.variables for term in slopes} == {("arm", "x")}
    assert variables_of(formula)["customer"].reference == "yes"


@pytest.mark.parametrize("seed", range(40))
def test_a_file_states_what_the_fit_did(seed):
    text = formula_cases.random_formula(np.random.default_rng(seed))
    formula = Formula(text).fit(formula_cases.X)
    again = loaded(formula)
    assert terms_of(again) == terms_of(formula)
    assert variables_of(again) == variables_of(formula)
    assert learns(again) == learns(formula)


def test_released_files_and_pickles_state_their_terms():
    folder = Path(formula_cases.__file__).parent
    second = pickle.loads((folder / "released/second/formula_grid.pickle").read_bytes())["model"]
    for model in (second, load_model(folder / "saved/version_2_formula_before_grid.json")):
        terms = terms_of(model[0])
        assert [term.name for term in terms] == list(model[0].get_feature_names_out())
        assert {name for term in terms for name in term.variables} == set(model[0].columns_)
    first = terms_of(released("g * center(`x 2`)", ["g", "x 2"]))
    assert (first[0].kind, first[0].level, first[0].reference) == ("level", "b", "a")
    assert (first[2].kind, first[2].variables) == ("interaction", ("g", "x 2"))


def test_only_knots_centres_and_scales_are_learnt(fit):
    assert learns(fit("arm + I(center(x) > 0)"))
    assert not learns(fit("arm + np.log(bmi)"))
