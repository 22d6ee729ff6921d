"""A synthetic cohort with every kind of column, and formulas drawn from the list."""

import numpy as np
import pandas as pd

from agelogit import AgeSpecificLogisticA, load_model, make_outcome, save_model
from agelogit.censoring import KaplanMeier


def cohort(n, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "entry": rng.uniform(0, 15, n),
            "x": rng.normal(5, 2, n),
            "dose": rng.lognormal(0, 1, n),
            "packs": np.maximum(rng.normal(size=n), 0),  # half are tied at 0
            "year": rng.integers(1970, 2000, n),
            "stage": rng.integers(1, 5, n),
            "male": rng.random(n) < 0.4,
            "bmt": rng.integers(0, 2, n),
            "site": rng.choice(["bone", "Wilms'", "brain"], n),
            "grade": pd.Categorical(rng.choice(GRADES, n), GRADES, ordered=True),
            "CD4+ %": rng.random(n),
        }
    )
    onset = rng.exponential(40 * np.exp(-0.5 * X["male"] - 0.1 * (X["x"] - 5)))
    lost = rng.uniform(5, 70, n)
    return X, make_outcome(X["entry"] + np.minimum(onset, lost), onset < lost, entry=X["entry"])


GRADES = ["low", "mid", "high"]
X, Y = cohort(400, 0)

COLUMNS = ["x", "dose", "packs", "stage", "male", "bmt", "`CD4+ %`"]
COLUMNS += ["(year - 1985)", "stage.map({1: 2, 2: -1, 3: 0.5, 4: 0})"]
TESTS = ["male", "~male", "~bmt", "site == 'bone'", "'brain' != site", "grade >= 'mid'"]
TESTS += ["'high' > grade", "site.isin(['brain', 'bone'])", "np.isin(stage, [1, 3])"]
TESTS += ["x.between(4, 6)", "stage == 2", "stage != 3", "packs.astype(bool)"]
COMPARISONS = ["({}) > 1", "({}) <= 0.7", "({}) < ({})", "0.3 >= ({})"]
LOGIC = ["({}) & ({})", "({}) | ({})", "np.logical_and({}, {})", "np.logical_or({}, {})"]
LOGIC += ["np.logical_not({})"]
ARITHMETIC = ["({} + {})", "({} - {})", "({} * {})", "({} / (1 + abs({})))", "(-{})", "({})**2"]
ARITHMETIC += ["({} // 1.3)", "({} % -1.7)", "np.minimum({}, {})", "np.maximum({}, {})"]
ARITHMETIC += ["np.clip({}, -1, 4)", "np.clip({}, None, np.e)", "np.round({} * np.pi, 1)"]
ARITHMETIC += ["center({})", "np.digitize({}, [0.5, 1, 4])", "np.power(1 + abs({}), -0.5)"]
ARITHMETIC += ["scale({} + entry)", "standardize({} - entry)", "({} + x).astype(int)"]
ARITHMETIC += [f"np.{f}(1.0 * {{}})" for f in ("sign", "square", "cbrt", "floor", "ceil", "trunc")]
ARITHMETIC += [f"np.{f}(1.0 * {{}})" for f in ("rint", "sin", "cos", "arctan", "tanh", "arcsinh")]
ARITHMETIC += [f"np.{f}(0.5 + abs({{}}))" for f in ("sqrt", "log", "log2", "log10", "log1p")]
ARITHMETIC += [f"np.{f}(np.tanh({{}}) / 2)" for f in ("expm1", "tan", "arcsin", "arccos")]
ARITHMETIC += [f"{f}(np.tanh({{}}))" for f in ("exp", "exp2", "exp10")]
SMOOTH = ["x", "dose", "np.log(dose)", "year", "center(x)", "packs"]
BASES = ["cr({}, df=3, constraints='center')", "cs({}, df=4, extrapolation='clip')"]
BASES += ["cc({}, df=3, constraints='center')", "bs({}, df=5, extrapolation='extend')"]
BASES += ["bs({}, df=3, degree=1, extrapolation='zero')", "poly({}, 3)", "poly({}, 2, raw=True)"]
BASES += ["bs({}, df=4, degree=2, include_intercept=True, lower_bound=-20, upper_bound=2020)"]
BASES += ["ns({}, df=2, lower_bound=-20, upper_bound=2020)"]
FACTORS = ["site", "grade", "male", "C(stage)", "C(bmt)", "C(male)", "C(grade, contr.poly)"]
FACTORS += ["C(site, contr.treatment('brain'))", "C(stage, contr.sum)", "C(site, contr.helmert)"]
FACTORS += ["C(stage, levels=[4, 3, 2, 1])", "C(x > 5)", "C(np.digitize(x, [4, 6]))"]
FACTORS += ["C(grade.map({'low': 'u', 'mid': 'v', 'high': 'u'}))", "C(stage, contr.diff)"]
FACTORS += ["Q('CD4+ %')", "C(Q('stage'))", 'I(site == "Wilms\'")']
FACTORS += ["C(np.where(x > 5, 'hi', 'lo'))", "np.select([x > 6, male], ['a', site], 'b')"]


def random_formula(rng):
    def filled(patterns, part):
        pattern = str(rng.choice(patterns))
        return pattern.format(*(part() for _ in range(pattern.count("{}"))))

    def test(depth):
        match rng.integers(3) if depth else 0:
            case 0:
                return str(rng.choice(TESTS))
            case 1:
                return filled(COMPARISONS, lambda: number(depth - 1))
        return filled(LOGIC, lambda: f"({test(depth - 1)}) == 1")

    def number(depth):
        match rng.integers(8) if depth else 0:
            case 0:
                return str(rng.choice(COLUMNS))
            case 1:
                return f"np.where({test(depth - 1)}, {number(depth - 1)}, dose)"
            case 2:
                return f"np.select([({test(depth - 1)}) == 1, x > 5], [x, 2], default=-1)"
        return filled(ARITHMETIC, lambda: number(depth - 1))

    def factor():
        match rng.integers(5):
            case 0:
                return str(rng.choice(FACTORS))
            case 1:
                return filled(BASES, lambda: rng.choice(SMOOTH))
            case 2:
                return f"I({test(2)})"
        return f"I({number(3)})"

    return f"{factor()} {rng.choice([*'+*:'])} {factor()} + {factor()}"


def estimator(**arguments):
    return AgeSpecificLogisticA(30, censoring_model=KaplanMeier(), **arguments)


def round_trip(model, folder):
    save_model(model, folder / "model.json")
    return load_model(folder / "model.json")
