"""What must hold on any cohort, however small, tied or lopsided."""

import os
import warnings
from dataclasses import dataclass

import numpy as np
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from agelogit import AgeGrid, AgeSpline, make_outcome
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier, KnownCensoring
from agelogit.exceptions import AgelogitWarning, FitError, PositivityWarning, SeparationWarning
from tests.oracles import DR, A, B, aalen_johansen, blank, coefficients, simulate, with_km

N_EXAMPLES = int(os.environ.get("AGELOGIT_EXAMPLES", "15"))
repeatable = settings(
    max_examples=N_EXAMPLES,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
approaches = st.sampled_from([A, B, DR])
seeds = st.integers(0, 10_000)
kinds = st.fixed_dictionaries(dict.fromkeys(["ties", "entry", "known", "competing"], st.booleans()))
MODELS = [
    KaplanMeier(),
    KaplanMeier(bins={0: 2}),
    GapTime(KaplanMeier()),
    CensoringForest(3),
    GapTime(CensoringForest(2, min_samples_leaf=1)),
    KnownCensoring(lambda t, X, entry: np.exp(-np.maximum(t - entry, 0) / 5)),
    KnownCensoring(lambda t, X, entry: np.clip(1 - (t - entry) / 6, 0, 1)),
]


@dataclass
class Cohort:
    X: np.ndarray
    y: np.ndarray
    weight: np.ndarray | None
    t0: float


@st.composite
def awkward_cohorts(draw):
    n, rng = draw(st.integers(1, 40)), np.random.default_rng(draw(seeds))
    spans = {
        "tied": rng.integers(0, 7, n) * 1.0,
        "exact": rng.exponential(4, n),
        "spread": 10 ** rng.uniform(-9, 3, n),
        "two": rng.choice([0.0, 5.0], n),
        "close": 2 + rng.integers(0, 5, n) * 4.5e-16,
    }
    columns = {
        "normal": rng.normal(size=n),
        "binary": rng.integers(2, size=n),
        "rare": np.arange(n) == 0,
        "outlier": np.append(1e6, rng.normal(size=n - 1)),
        "tiny": 1e-9 * rng.normal(size=n),
        "year": rng.integers(1990, 1994, n),
    }
    entry = draw(st.sampled_from([0, 1, 4])) * rng.choice([0, 0.5, 1, rng.random()], n)
    time = entry + spans[draw(st.sampled_from(list(spans)))]
    label = rng.choice(draw(st.sampled_from([[0, 1], [0, 1, 2], [0, 0, 0, 1], [1, 1, 1, 0]])), n)
    label[-1], label[0] = 0, 1
    censor_time = time + (label > 0) * rng.integers(0, 4, n) if draw(st.booleans()) else None
    y = make_outcome(time, label, entry=entry, censor_time=censor_time, cause=1)
    names = draw(st.lists(st.sampled_from(list(columns)), min_size=1, max_size=3, unique=True))
    weights = [None, np.append(1, rng.integers(0, 3, n - 1)), 10 ** rng.uniform(-3, 3, n)]
    t0 = np.quantile(time, draw(st.sampled_from([0.5, 0.3, 0.8, 0.0, 1.0])), method="lower")
    X = np.column_stack([columns[name] for name in names]).astype(float)
    return Cohort(X, y, weights[draw(st.integers(0, 2))], t0 + draw(st.sampled_from([0, 0.25])))


def fit_or_refuse(model, cohort):
    """Our warnings, or None after our error. Anything else is raised."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", AgelogitWarning)  # only those below excuse a NaN
        for ours in (PositivityWarning, SeparationWarning, ConvergenceWarning):
            warnings.simplefilter("always", ours)
        warnings.filterwarnings("always", ".*(could not be fitted|bootstrap replicates failed)")
        warnings.filterwarnings("always", ".*subjects enter exactly at age")
        try:
            model.fit(cohort.X, cohort.y, sample_weight=cohort.weight)
        except FitError:
            return None
    return {warning.category for warning in caught}


@settings(repeatable, max_examples=5 * N_EXAMPLES)
@given(
    awkward_cohorts(),
    approaches,
    st.sampled_from(MODELS),
    st.sampled_from(
        [
            {},
            {"covariates": []},
            {"penalty": 0.1},
            {"max_weight": 2},
            {"risk_set": False},
            {"variance": "bootstrap", "n_bootstrap": 4},
            {"variance": "corrected", "censoring_model": KaplanMeier()},
            {"variance": "corrected", "censoring_model": GapTime(KaplanMeier())},
        ]
    ),
)
def test_a_fit_gives_finite_risks_or_one_of_our_errors(cohort, approach, censoring, options):
    model = approach(cohort.t0, **{"censoring_model": censoring, **options})
    warned = fit_or_refuse(model, cohort)
    if warned is None:
        assert not hasattr(model, "coef_")
        return
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table, summary = model.predict_interval(cohort.X), model.summary()
    assert table["risk"].between(0, 1).all()
    assert np.isfinite(model.weights_).all()
    assert np.isfinite(model.diagnostics().astype(float)).all()
    if SeparationWarning not in warned:
        assert np.isfinite(table).all(axis=None)
        assert np.isfinite(summary[["coef", "se"]]).all(axis=None)


@repeatable
@given(awkward_cohorts(), approaches, st.sampled_from(MODELS), st.booleans())
def test_across_ages_nan_comes_only_with_a_warning(cohort, approach, censoring, spline):
    ages, estimator = cohort.t0 + np.arange(3) / 2, approach(censoring_model=censoring)
    model = AgeSpline(estimator, ages, df=2) if spline else AgeGrid(estimator, ages, monotone=True)
    warned = fit_or_refuse(model, cohort)
    if warned is None:
        assert not hasattr(model, "coef_")
        return
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        risks, tests = model.predict(cohort.X), model.test_effects()
    assert np.isfinite(risks).all() == (AgelogitWarning not in warned)
    assert not ((tests < 0) | (tests > 1)).any(axis=None)


@settings(repeatable, max_examples=3 * N_EXAMPLES)
@given(
    st.lists(st.tuples(st.integers(0, 6), st.integers(0, 2)), min_size=1, max_size=25),
    st.integers(0, 12).map(lambda half_years: half_years / 2),
    st.booleans(),
)
def test_the_intercept_alone_gives_kaplan_meier_or_aalen_johansen(rows, t0, competing):
    time, label = np.array([*rows, (np.floor(t0), 1), (np.ceil(t0), 0)]).T
    y = make_outcome(time, label if competing else label % 2, cause=1)
    for approach in (A, B):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PositivityWarning)
            warnings.filterwarnings("ignore", ".*(close to having no solution|have a mean of 1)")
            model = with_km(approach, t0, covariates=[]).fit(blank(y), y)
        assert_allclose(model.predict([[0]]), aalen_johansen(y, t0), rtol=0, atol=1e-10)


def risks(model, X, y, **arguments):
    try:
        table = model.fit(X, y, **arguments).predict_interval(X)
    except FitError:
        assume(False)
    return table[["risk", "se"]].to_numpy()


@repeatable
@given(approaches, seeds, kinds, st.sampled_from(MODELS[:3]))
def test_the_order_of_the_rows_changes_nothing(approach, seed, kind, censoring):
    X, y = simulate(100, seed, **kind)
    order = np.random.default_rng(seed).permutation(100)
    model = approach(5, censoring_model=censoring, variance="corrected")
    assert_allclose(risks(model, X.iloc[order], y[order]), risks(model, X, y)[order], atol=1e-8)


@repeatable
@given(approaches, seeds, kinds, st.sampled_from([1e-6, -3, 1e9]), st.sampled_from([0, 2000]))
def test_rescaled_and_shifted_covariates_give_the_same_risks(approach, seed, kind, scale, shift):
    X, y = simulate(100, seed, **kind)
    model = with_km(approach)
    assert_allclose(risks(model, (X + shift) * scale, y), risks(model, X, y), atol=1e-7)


@repeatable
@given(
    approaches,
    seeds,
    kinds,
    st.sampled_from(MODELS[:3]),
    st.sampled_from([1 / 12, 1, 365.25]),
    st.sampled_from([0, 40.1]),
)
def test_another_unit_or_origin_of_age_gives_the_same_risks(
    approach, seed, kind, censoring, scale, shift
):
    X, y = simulate(100, seed, **{**kind, "entry": True})
    moved = y.copy()
    for name in {"time", "entry", "censor_time"} & set(y.dtype.names):
        moved[name] = (y[name] + shift) * scale
    assert_allclose(
        risks(approach((5 + shift) * scale, censoring_model=censoring), X, moved),
        risks(approach(5, censoring_model=censoring), X, y),
        atol=1e-7,
    )


@repeatable
@given(approaches, seeds, kinds, st.sampled_from(MODELS[:3]), st.booleans())
def test_frequency_weights_equal_repeated_rows(approach, seed, kind, censoring, corrected):
    X, y = simulate(100, seed, **kind)
    counts = np.random.default_rng(seed).integers(0, 4, 100)
    rows, variance = np.repeat(np.arange(100), counts), "corrected" if corrected else "sandwich"
    model = approach(5, censoring_model=censoring, variance=variance, weight_type="frequency")
    weighted = risks(model, X, y, sample_weight=counts)
    assert_allclose(weighted[rows], risks(model, X.iloc[rows], y[rows]), atol=1e-8)


@repeatable
@given(seeds, st.sampled_from(MODELS[:5]), st.booleans())
def test_without_censoring_every_approach_is_logistic_regression(seed, censoring, entry):
    X, y = simulate(100, seed, entry=entry)
    y = make_outcome(y["time"], y["event"] | (y["time"] < 5), entry=y["entry"] if entry else None)
    plain = LogisticRegression(C=1e14, solver="newton-cholesky", tol=1e-12).fit(X, y["time"] <= 5)
    for approach in (A, B, DR):
        model = approach(5, censoring_model=censoring).fit(X, y)
        assert_allclose(coefficients(model), [*plain.intercept_, *plain.coef_[0]], atol=1e-7)
        assert (model.weights_ == 1).all()
