"""Observed against predicted risk: in bins, and by regression on the predicted log-odds."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from agelogit._data import Cohort
from agelogit._findings import warn
from agelogit._regression import Design, Summand, natural_spline, solve
from agelogit._scoring._measures import (
    Measure,
    covariance,
    lacks_outcome,
    observed_risk,
    standard_errors,
    undefined,
)
from agelogit._scoring._scored_rows import ScoredAge
from agelogit._utils import BoolArray, FloatArray, IntArray, check_choice, check_count
from agelogit.exceptions import FitError

_KNOTS = (0.05, 0.35, 0.65, 0.95)  # quantiles of the risks: Harrell's usual four knots
_DRAWN = (0.01, 0.99)
_FEWEST_RISKS = 10  # a rule of thumb: distinct ones, for a curve to say more than the bins
_FAR = 50.0  # in log-odds: a bracket that is sure to hold the intercept


def calibration_bins(
    scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray, n_bins: int, strategy: str
) -> tuple[FloatArray, FloatArray]:
    """The weighted share of cases and the mean prediction, in each bin that holds someone."""
    bins = _bins(scored, sample_weight, risk, n_bins, strategy)
    risk, sample_weight = risk[scored.at_risk], sample_weight[scored.at_risk]
    cases = sample_weight * scored.as_case[scored.at_risk]
    known = cases + sample_weight * scored.as_control[scored.at_risk]
    total = np.bincount(bins, known)
    if not total.all():
        warn("calibration_bin_censored", [scored.age], count=np.count_nonzero(total == 0))
    with np.errstate(invalid="ignore"):
        observed = np.bincount(bins, cases) / total
    return observed, np.bincount(bins, sample_weight * risk) / np.bincount(bins, sample_weight)


def bin_intervals(
    scored: ScoredAge, cohort: Cohort, risk: FloatArray, n_bins: int, strategy: str, critical: float
) -> FloatArray:
    """Rows of lower and upper limits for the observed risks of `calibration_bins`.

    They are Wilson's at each bin's effective size, so a bin without a case has one too.
    """
    bins = np.full(len(risk), -1)
    bins[scored.at_risk] = _bins(scored, cohort.weight, risk, n_bins, strategy)
    found = np.full((bins.max() + 1, 2), np.nan)
    for number, limits in enumerate(found):
        part = scored.only(bins == number)
        if not part.as_either.any():
            continue
        observed = observed_risk(part, cohort.weight)
        p, se = observed.value, standard_errors([observed], cohort)[0]
        if np.isnan(se):  # all alike: Kish's size
            weight = cohort.weight * part.as_either
            size = weight.sum() ** 2 / (
                weight @ (part.as_either if cohort.is_frequency else weight)
            )
        elif 0 < p < 1:
            size = p * (1 - p) / se**2
        else:  # a mean of Y* can lie outside [0, 1]
            limits[:] = p - critical * se, p + critical * se
            continue
        pull = critical**2 / size
        half = np.sqrt(pull * p * (1 - p) + pull**2 / 4)
        limits[:] = (p + pull / 2 + np.array([-half, half])) / (1 + pull)
    return found.T


def _bins(
    scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray, n_bins: int, strategy: str
) -> IntArray:
    """The bin of each row at risk, numbered without the empty ones."""
    n_bins = check_count("n_bins", n_bins, 1)
    check_choice("strategy", strategy, ("uniform", "quantile"))
    risk, sample_weight = risk[scored.at_risk], sample_weight[scored.at_risk]
    levels = np.linspace(0, 1, n_bins + 1)[1:-1]
    edges = levels if strategy == "uniform" else _quantiles(risk, sample_weight, levels)
    bins = np.searchsorted(edges, risk)
    if strategy == "quantile":
        bins += _is_tie_to_move_up(risk, sample_weight, edges, bins)
    return np.unique(bins, return_inverse=True)[1]


def _is_tie_to_move_up(
    risk: FloatArray, weight: FloatArray, edges: FloatArray, bins: IntArray
) -> BoolArray:
    """Tied risks on an edge with an empty bin above: in the bin below they would hide the rest."""
    on_edge, size = np.append(edges, np.inf)[bins] == risk, len(edges) + 2
    tied = np.bincount(bins, weight * on_edge, size) > weight.min()
    empty = np.bincount(bins, minlength=size) == 0
    return on_edge & tied[bins] & empty[bins + 1]


def _quantiles(values: FloatArray, weight: FloatArray, levels: FloatArray) -> FloatArray:
    """Interpolated quantiles, as if the lightest row stood once and the others in proportion."""
    if np.ptp(weight) == 0:
        return np.percentile(values, 100 * levels)
    order = np.argsort(values)
    ends = np.cumsum(weight[order] / weight.min())
    ranks = np.column_stack([np.append(0, ends[:-1]), ends - 1]).ravel()
    return np.interp(levels * ranks[-1], ranks, np.repeat(values[order], 2))


def measure_intercept(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> Measure:
    """The a of logit P(case) = a + logit(risk)."""
    return _on_log_odds(_intercept, "calibration intercept", scored, sample_weight, risk)


def measure_slope(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> Measure:
    """The b of logit P(case) = a + b logit(risk)."""
    return _on_log_odds(_slope, "calibration slope", scored, sample_weight, risk)


def _on_log_odds(
    fit: Callable[[ScoredAge, FloatArray, FloatArray], Measure],
    name: str,
    scored: ScoredAge,
    sample_weight: FloatArray,
    risk: FloatArray,
) -> Measure:
    # A risk of 0 or 1 that came true adds nothing to the likelihood; a wrong one makes it 0.
    wrong = (risk == 0) & (scored.as_case != 0) | (risk == 1) & (scored.as_control != 0)
    if wrong.any():
        return undefined("certain_risk_contradicted", scored, count=wrong.sum(), metric=name)
    inner, log_odds = _finite_log_odds(scored, risk)
    scored = scored.only(inner)
    if not _has_both_outcomes(scored, sample_weight):
        return lacks_outcome(name, scored, sample_weight)
    return fit(scored, sample_weight, log_odds)


def _finite_log_odds(scored: ScoredAge, risk: FloatArray) -> tuple[BoolArray, FloatArray]:
    inner = scored.at_risk & (risk > 0) & (risk < 1)
    return inner, logit(np.where(inner, risk, 0.5))


def _has_both_outcomes(scored: ScoredAge, sample_weight: FloatArray) -> bool:
    return bool(min(sample_weight @ scored.as_case, sample_weight @ scored.as_control) > 0)


def _intercept(scored: ScoredAge, sample_weight: FloatArray, log_odds: FloatArray) -> Measure:
    def residuals(shift: float) -> FloatArray:
        return scored.as_case - scored.as_either * expit(log_odds + shift)

    reach = np.abs(log_odds).max() + _FAR
    value = brentq(lambda shift: sample_weight @ residuals(shift), -reach, reach)
    fitted = expit(log_odds + value)
    information = sample_weight @ (scored.as_either * fitted * (1 - fitted))
    return Measure(value, residuals(value) / information)


def _slope(scored: ScoredAge, sample_weight: FloatArray, log_odds: FloatArray) -> Measure:
    if (fit := _regression(scored, sample_weight, log_odds[:, None])) is None:
        return undefined("no_calibration_slope", scored)
    coef, influence = fit
    return Measure(float(coef[1]), influence[1])


def _regression(
    scored: ScoredAge, sample_weight: FloatArray, columns: FloatArray
) -> tuple[FloatArray, FloatArray] | None:
    """The coefficients, intercept first, and their influences as terms by rows, if they exist."""
    if not _has_both_outcomes(scored, sample_weight):
        return None
    rows = scored.as_either > 0
    weight, response = scored.as_either[rows], scored.as_case[rows] / scored.as_either[rows]
    total = weight * sample_weight[rows]
    design = Design.of(list(columns[rows].T), total, ["risk"] * columns.shape[1])
    try:
        solution = solve([Summand(design, response, total)], np.eye(len(design.terms))[None])
    except FitError:
        return None
    if solution.runaway.size or not solution.converged:
        return None
    residual = weight * (response - design.risk(solution.coef[0]))
    influence = np.zeros((len(design.terms), len(rows)))
    influence[:, rows] = design.to_raw @ solution.bread @ (design.matrix * residual)
    return design.to_raw @ solution.coef[0], influence


def smooth_calibration(
    scored: ScoredAge, cohort: Cohort, risk: FloatArray, critical: float
) -> FloatArray | None:
    """Rows of predicted risk, observed risk and its limits, from a spline in the log-odds.

    None if the risks take only a few values, or with a warning if the spline cannot be fitted.
    """
    inner, log_odds = _finite_log_odds(scored, risk)
    if len(np.unique(log_odds[inner])) < _FEWEST_RISKS:
        return None
    knots = np.unique(np.quantile(log_odds[inner], _KNOTS))
    if len(knots) < 2:
        return None
    first, last = np.quantile(log_odds[inner], _DRAWN)
    grid = np.linspace(first, last, 100)
    columns, drawn = (natural_spline(knots, len(knots), at)[:, 1:] for at in (log_odds, grid))
    if (fit := _regression(scored.only(inner), cohort.weight, columns)) is None:
        warn("no_smooth_calibration", [scored.age])
        return None
    coef, influence = fit
    x = np.column_stack([np.ones(len(grid)), drawn])
    margin = critical * np.sqrt(np.sum(x @ covariance(influence, cohort) * x, axis=1))
    return expit([grid, x @ coef, x @ coef - margin, x @ coef + margin])
