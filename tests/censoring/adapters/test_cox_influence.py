"""The jackknife against finite differences of a slow, obvious weighted Cox model."""

from dataclasses import replace

import numpy as np
import pytest
from lifelines import CoxPHFitter, WeibullAFTFitter
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import root
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis

from agelogit.censoring import GapTime
from agelogit.censoring._adapters._adapt import adapt
from tests.censoring.adapters.foreign_cases import (
    broken_ties,
    counts,
    cox_curves,
    make_durations,
    uneven,
)

N = 30
RNG = np.random.default_rng(1)
DESIGN = RNG.normal(size=(2, N))
LOADS = [
    (np.array([[0.0, 3.0, 5.5, 3.0]]), RNG.normal(size=(N, 4))),
    (RNG.integers(-1, 10, size=(N, 2)).astype(float), RNG.normal(size=(N, 2))),
]


def loaded_sum(durations, columns, *, ridge=0.0, stratum=None, copies=None):
    """Fit by solving the score equation, and add up design * load * -log G."""
    time, weight, observed = broken_ties(durations), durations.weight, durations.observed
    stratum = np.zeros(N) if stratum is None else stratum
    copies = np.ones(N, int) if copies is None else copies
    steps = []
    for group, now in set(zip(stratum[observed], time[observed], strict=True)):
        at_risk = (stratum == group) & (time >= now)
        tied = at_risk & observed & (time == now)
        n_steps = copies[tied].sum()
        for step in range(n_steps):
            steps.append((weight[tied].sum() / n_steps, at_risk - tied * step / n_steps))
    step_weight, share = map(np.array, zip(*steps, strict=True))

    def score(coef):
        risk = share * weight * np.exp(columns @ coef)
        expected = step_weight @ (risk @ columns / risk.sum(axis=1, keepdims=True))
        penalty = ridge * coef * weight.sum() / copies.sum()
        return (weight * observed) @ columns - expected - penalty

    predictor = columns @ root(score, np.zeros(columns.shape[1]), tol=1e-13).x
    total = np.zeros(2)
    for group in set(stratum):
        rows = stratum == group
        for ages, load in LOADS:
            ages = np.broadcast_to(ages, load.shape)[rows]
            hazard = -np.log(cox_curves(durations.take(rows), predictor[rows], ages, copies[rows]))
            total += DESIGN[:, rows] @ np.sum(load[rows] * hazard, axis=1)
    return total


def check(model, durations, columns=None, **oracle):
    columns = durations.features.values if columns is None else columns

    def moved(change):
        other = replace(durations, sample_weight=durations.weight + change, repeats=None)
        return loaded_sum(other, columns, **oracle)

    expected = np.column_stack([(moved(step) - moved(-step)) / 2e-4 for step in 1e-4 * np.eye(N)])
    found = adapt(model)._fit(durations)._linearize(durations)(LOADS, DESIGN)
    assert_allclose(found, expected, atol=2e-4 * np.abs(expected).max())


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize(
    ("alpha", "fields"),
    [
        (0.0, {}),
        (0.0, {"ties_at_risk": True}),
        (np.array([4.0, 0.0, 1.0]), {"sample_weight": np.full(N, 3.0)}),
    ],
)
def test_scikit_survivals_cox(ties, alpha, fields):
    model = CoxPHSurvivalAnalysis(alpha=alpha, ties=ties)
    check(model, make_durations(N, **fields), ridge=alpha)


def test_breslows_rule_without_ties():
    check(CoxPHSurvivalAnalysis(alpha=2.0), make_durations(N, tied=False), ridge=2.0)


def test_frequencies_count_in_efrons_rule():
    durations = make_durations(N, sample_weight=counts(N) * 1.0, is_frequency=True)
    model = CoxPHSurvivalAnalysis(alpha=2.0, ties="efron")
    check(model, durations, ridge=2.0, copies=counts(N))


@pytest.mark.parametrize("penalizer", [0.0, 0.2])
def test_lifelines_cox_with_weights(penalizer):
    durations = make_durations(N, sample_weight=uneven(N))
    ridge = N * penalizer * durations.features.values.var(axis=0, ddof=1)
    check(CoxPHFitter(penalizer=penalizer), durations, ridge=ridge)


def test_lifelines_cox_with_a_formula_and_strata_one_of_which_has_no_censoring():
    durations = make_durations(N, sample_weight=uneven(N))
    a, stratum, c = durations.features.values.T
    stratum[np.flatnonzero(~durations.observed)[:2]] = 2
    model = CoxPHFitter(strata=["b"])
    model.formula = "a + a:c"
    check(model, durations, np.column_stack([a, a * c]), stratum=stratum)


def test_a_pipelines_transformers_are_taken_as_fixed():
    durations = make_durations(N)
    columns = durations.features.values / durations.features.values.std(axis=0)
    model = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis(alpha=2.0))
    check(model, durations, columns, ridge=2.0)


def test_inside_gap_time():
    check(GapTime(CoxPHSurvivalAnalysis()), make_durations(N))


def test_with_nobody_censored_nothing_moves():
    durations = make_durations(N, observed=np.zeros(N, bool))
    influence = adapt(CoxPHSurvivalAnalysis())._fit(durations)._linearize(durations)
    assert_array_equal(influence(LOADS, DESIGN), np.zeros((2, N)))


@pytest.mark.parametrize(
    "model",
    [
        CoxnetSurvivalAnalysis(n_alphas=3),
        CoxPHFitter(penalizer=0.1, l1_ratio=0.5),
        WeibullAFTFitter(),
        GridSearchCV(CoxPHSurvivalAnalysis(), {"alpha": [1.0]}, cv=2),
    ],
)
def test_what_cannot_be_done_exactly_points_to_the_bootstrap(model):
    durations = make_durations(N)
    with pytest.raises(ValueError, match=f"{type(model).__name__}.*bootstrap"):
        adapt(model)._fit(durations)._linearize(durations)
