"""Logistic regressions of the outcome on the predicted log-odds: intercept, slope and curve."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from agelogit._data import Cohort
from agelogit._regression import Design, Summand, natural_spline, solve
from agelogit._scoring._intervals import covariance
from agelogit._scoring._measures import Measure, undefined
from agelogit._scoring._scored_rows import ScoredAge
from agelogit._utils import BoolArray, FloatArray, warn
from agelogit.exceptions import FitError

_KNOTS = (0.05, 0.35, 0.65, 0.95)  # quantiles of the risks
_DRAWN = (0.01, 0.99)
_FEWEST_RISKS = 10  # distinct ones, for a curve to say more than the bins
_FAR = 50.0  # in log-odds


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
        return undefined(
            f"{wrong.sum()} subject(s) have a risk of exactly 0 or 1 at age {scored.age:g} that "
            f"their outcome contradicts, so the {name} is NaN. Use observed_to_expected, or a "
            "model whose risks stay between 0 and 1.",
            scored,
        )
    inner, log_odds = _finite_log_odds(scored, risk)
    try:
        return fit(scored.only(inner), sample_weight, log_odds)
    except FitError as error:
        return undefined(f"The {name} at age {scored.age:g} is NaN: {error}", scored)


def _finite_log_odds(scored: ScoredAge, risk: FloatArray) -> tuple[BoolArray, FloatArray]:
    inner = scored.at_risk & (risk > 0) & (risk < 1)
    return inner, logit(np.where(inner, risk, 0.5))


def _check_both_outcomes(scored: ScoredAge, sample_weight: FloatArray) -> None:
    if min(sample_weight @ scored.as_case, sample_weight @ scored.as_control) <= 0:
        raise FitError("these rows hold no case or no control. Use more rows or another age.")


def _intercept(scored: ScoredAge, sample_weight: FloatArray, log_odds: FloatArray) -> Measure:
    _check_both_outcomes(scored, sample_weight)

    def residuals(shift: float) -> FloatArray:
        return scored.as_case - scored.as_either * expit(log_odds + shift)

    reach = np.abs(log_odds).max() + _FAR
    value = brentq(lambda shift: sample_weight @ residuals(shift), -reach, reach)
    fitted = expit(log_odds + value)
    information = sample_weight @ (scored.as_either * fitted * (1 - fitted))
    return Measure(value, residuals(value) / information)


def _slope(scored: ScoredAge, sample_weight: FloatArray, log_odds: FloatArray) -> Measure:
    coef, influence = _regression(scored, sample_weight, log_odds[:, None])
    return Measure(float(coef[1]), influence[1])


def _regression(
    scored: ScoredAge, sample_weight: FloatArray, columns: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The coefficients, intercept first, and their influences as terms by rows."""
    _check_both_outcomes(scored, sample_weight)
    rows = scored.as_either > 0
    weight, response = scored.as_either[rows], scored.as_case[rows] / scored.as_either[rows]
    total = weight * sample_weight[rows]
    design = Design.of(list(columns[rows].T), total, ["risk"] * columns.shape[1])
    try:
        solution = solve([Summand(design, response, total)], np.eye(len(design.terms))[None])
    except FitError:
        solution = None
    if solution is None or solution.runaway.size or not solution.converged:
        raise FitError(
            "the risks are all the same, or set the cases apart from the controls. Use more rows, "
            "or observed_to_expected."
        )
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
    try:
        coef, influence = _regression(scored.only(inner), cohort.weight, columns)
    except FitError:
        warn(
            f"{scored.prefix}Too few cases or controls at age {scored.age:g} for a smooth "
            "calibration curve, so only the bins are drawn. Use more rows, or smooth=False."
        )
        return None
    x = np.column_stack([np.ones(len(grid)), drawn])
    margin = critical * np.sqrt(np.sum(x @ covariance(influence, cohort) * x, axis=1))
    return expit([grid, x @ coef, x @ coef - margin, x @ coef + margin])
