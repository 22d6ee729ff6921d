"""The files of version 2, whole and damaged. They come from the cohort of `formula_cases`."""

import builtins
import copy
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.special import expit

from agelogit import load_model, save_model
from tests.saving.formula_cases import X

SAVED = Path(__file__).parent / "saved"
GRID, SPLINE = (SAVED / f"version_2_formula_{name}.json" for name in ("before_grid", "in_spline"))
ROWS = X[:8]


def coef(path):
    return np.array(json.loads(path.read_text())["coef"])


def test_a_grid_with_a_formula_still_opens():
    rows = pd.DataFrame(
        {"entry": 5, "site": "brain", "dose": 8, "stage": 3, "x": 6, "male": [False]}
    )
    # entry, two sites, log2(dose), three stages, the condition, and each site by log2(dose)
    terms = [1, 5, 0, 1, 3, 0, 1, 0, 1, 0, 3]
    expected = [
        expit(b @ [*terms, np.log(age - 5)]) for b, age in zip(coef(GRID), [25, 30], strict=True)
    ]
    assert_allclose(load_model(GRID).predict(rows), [expected])


def test_a_spline_with_a_formula_still_opens():
    basis = BSpline.design_matrix(ROWS["x"], [-5] * 3 + [5] + [15] * 3, 2).toarray()[:, 1:]
    dose = (ROWS["dose"] - X["dose"].mean()) / X["dose"].std()
    terms = np.column_stack([np.ones(8), dose, basis, ROWS["grade"] != "low"])
    assert_allclose(load_model(SPLINE).predict(ROWS), expit(terms @ coef(SPLINE).T))


def test_a_single_age_with_ranges_still_opens(tmp_path):
    path = SAVED / "version_2_single.json"
    model = load_model(path)
    assert_allclose(
        model.predict(pd.DataFrame({"x": [2], "bmt": [1]})), expit(coef(path) @ [1, 2, 1])
    )
    save_model(model, tmp_path / "again.json")
    ranges = [json.loads(one.read_text())["ranges"] for one in (path, tmp_path / "again.json")]
    assert [one | {"typical": None} for one in ranges[0]] == ranges[1]
    assert ranges[0][1] == {"low": 0, "high": 1, "is_binary": True}


def edited(folder, place, value):
    parent = document = json.loads(GRID.read_text())
    for key in ["formula", *place][:-1]:
        parent = parent[key]
    parent[place[-1]] = value
    (folder / "edited.json").write_text(json.dumps(document))
    return folder / "edited.json"


def nested(depth):
    return ["column", "entry"] if depth == 1 else ["absolute", nested(depth - 1)]


VALUE, X_COLUMN = ["terms", 0, "value"], ["column", "x"]


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (VALUE, ["load", 1.0], "term 'entry', 'load' is not an operation"),
        (VALUE, ["log", 1.0, 2.0], "wrong operands"),
        (VALUE, ["column", "site"], "wrong operands"),
        (VALUE, ["column", "absent"], "wrong operands"),
        (VALUE, "entry + 1", "operand"),
        (VALUE, ["add", 1, 10**400], "not finite"),
        (VALUE, ["by_level", "site", [0, 1]], "2 entries where 3 belong"),
        (VALUE, ["pieces", X_COLUMN, [2, 1], [[0], [1], [2]]], "not in order"),
        (VALUE, ["pieces", X_COLUMN, [1], [[0], [1, 2]]], "wrong shape"),
        (VALUE, ["within", X_COLUMN, 2, 1], "not in order"),
        (VALUE, nested(101), "limit of 100"),
        (["terms", 0, "name"], "other", "terms are not"),
        (["columns", 1, "levels"], [*map(str, range(1001))], "limit of 1,000"),
        (["columns", 1, "levels"], ["a", "b", "a"], "twice"),
        (["columns", 1, "name"], "entry", "name of their own"),
        (["columns", 0, "range", "low"], 99, "ends below its start"),
        (["text"], "x + " * 25_001, "limit of 100,000"),
    ],
    ids=range(17),
)
def test_an_edited_formula_is_refused(tmp_path, place, value, message):
    with pytest.raises(ValueError, match=f"edited.json cannot be loaded.*{message}"):
        load_model(edited(tmp_path, place, value))


def test_the_deepest_nesting_allowed_is_computed(tmp_path):
    model = load_model(edited(tmp_path, VALUE, nested(100)))
    assert_allclose(model.predict(ROWS), load_model(GRID).predict(ROWS))


@pytest.mark.parametrize(
    "text",
    [
        "x + print(1)",
        "{x.__class__}",
        "np.load('a.npy')",
        "I(x.map(print))",
        "I(x.apply(lambda v: v))",
        "I([print(1) for v in x])",
        "C(site, print(1))",
        "C(site, contr.treatment(base=print(1)))",
        "C(site, {print(1): 1})",
        "bs(x, df=print(1))",
        "scale(x, center=print(1))",
        "scale(x, x=print(1))",
        "np.log(x, out=print(1))",
        "np.clip(*print(1))",
        "I(site == f'{print(1)}')",
        "x + print(1) - print(1)",
        # Text that formulaic, or the stand-ins for quoted names, would turn into code.
        """center(site == '"+str(print(1))+"')""",
        f"""I(site == '_quoted_{b"'+str(print(1))+'".hex()}_')""",
    ],
)
def test_text_that_a_new_fit_could_run_is_refused(tmp_path, text, capsys):
    with pytest.raises(ValueError, match="cannot be loaded: in the term"):
        load_model(edited(tmp_path, ["text"], text))
    assert not capsys.readouterr().out


def test_loading_does_not_multiply_the_text_out(tmp_path):
    text = "(entry + x + dose + stage) ** 1000"
    assert load_model(edited(tmp_path, ["text"], text))[0].formula == text


def test_loading_and_predicting_evaluate_nothing(monkeypatch):
    expected = load_model(SPLINE).predict(ROWS)  # after which all is imported
    with monkeypatch.context() as patch:
        patch.delattr(builtins, "eval")
        patch.delattr(builtins, "exec")
        risks = load_model(SPLINE).predict(ROWS)
    assert_allclose(risks, expected)


JUNK = [None, True, 0, -1, 2.5, 1e308, -1e308, 10**400, float("nan"), "", "x", "site", "\ud800"]
JUNK += [[], {}, [[]], [None], "add", "log", "column", "by_level", "pieces", "lookup", "within"]
JUNK += ["where", "bitwise_and", "power", "factor", "boolean", "integer", [1, 2], ["a", 1]]
WORDS = [*"()[]{}`'\"\\,.:*+-~|&=0 \n\0\ud800", "_quoted_ff_", "1e999", "9**9**9", "None", "site"]
WORDS += ["np.digitize(x, 1)", "np.select([x], [])", "round(x, 999)", "x.map({(1,): 2})", "Q(1)"]
WORDS += ["x.isin(['a'])", "np.isin(site, [[1]])", "(" * 300, "-" * 5000, "C()", "bs()", "'\\d'"]


def places(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def damage(formula, rng):
    def pick(options):
        return options[rng.integers(len(options))]

    everywhere = list(places(formula))
    (parent, key), (other, other_key) = pick(everywhere), pick(everywhere)
    match rng.integers(5):
        case 0:
            del parent[key]
        case 1:
            parent[key] = copy.deepcopy(other[other_key])
        case 2 if isinstance(text := formula.get("text"), str):
            at = rng.integers(len(text) + 1)
            formula["text"] = (
                text[:at] + pick([" + ", ""]) + pick(WORDS) + text[at + pick([0, 3, 99]) :]
            )
        case _:
            parent[key] = copy.deepcopy(pick(JUNK))


def outcome_of(path):
    try:
        model = load_model(path)
    except ValueError as error:
        return "refused" if str(error).startswith(f"{path} cannot be loaded: ") else repr(error)
    try:
        return "predicted" if model.predict(ROWS).shape[0] == len(ROWS) else "wrong shape"
    except ValueError as error:
        return "no risk" if str(error).startswith(("The term", "The column")) else repr(error)


@pytest.mark.filterwarnings("error", "ignore:overflow:RuntimeWarning")
@pytest.mark.parametrize("path", [GRID, SPLINE], ids=["grid", "spline"])
def test_a_fuzzed_formula_gives_only_our_own_errors(path, tmp_path):
    rng, text, outcomes = np.random.default_rng(0), path.read_text(), set()
    for _ in range(500):
        document = json.loads(text)
        for _ in range(rng.integers(1, 3)):
            damage(document["formula"], rng)
        (tmp_path / "fuzzed.json").write_text(json.dumps(document))
        outcomes.add(outcome_of(tmp_path / "fuzzed.json"))
    assert outcomes == {"refused", "predicted", "no risk"}
