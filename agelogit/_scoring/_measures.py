"""Each metric with its influence function, and the calibration curves."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from agelogit._data import Cohort
from agelogit._findings import warn
from agelogit._regression import Design, Summand, natural_spline, normal_quantile, solve
from agelogit._scoring._intervals import Measure, covariance_of, with_interval
from agelogit._scoring._scored_rows import ScoredAge
from agelogit._utils import BoolArray, FloatArray, IntArray, check_choice, check_count
from agelogit.exceptions import FitError

_SAME_NUMBER = float(np.finfo(np.float32).eps)  # relative; either side may have been float32
_KNOTS = (0.05, 0.35, 0.65, 0.95)  # quantiles of the risks: Harrell's usual four knots
_DRAWN = (0.01, 0.99)
_FEWEST_RISKS = 10  # a rule of thumb: distinct ones, for a curve to say more than the bins
_FAR = 50.0  # in log-odds: a bracket that is sure to hold the intercept


Metric: TypeAlias = Callable[[ScoredAge, FloatArray, FloatArray], Measure]


def _weighted_share(part: FloatArray, whole: FloatArray, sample_weight: FloatArray) -> Measure:
    """sum s part / sum s whole."""
    total = sample_weight @ whole
    value = float(sample_weight @ part / total)
    return Measure(value, (part - value * whole) / total)


def _observed_risk(scored: ScoredAge, sample_weight: FloatArray) -> Measure:
    return _weighted_share(scored.as_case, scored.as_either, sample_weight)


def _brier_losses(scored: ScoredAge, risk: FloatArray) -> FloatArray:
    """W (D - risk)^2, or Y* - 2 Y* risk + risk^2."""
    return scored.as_case * (1 - risk) ** 2 + scored.as_control * risk**2


def brier(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> float:
    return measure_brier(scored, sample_weight, risk).value


def measure_brier(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> Measure:
    mean = _weighted_share(_brier_losses(scored, risk), scored.at_risk * 1.0, sample_weight)
    return Measure(mean.value, mean.influence, "log")  # weighted, it can pass 1


def measure_scaled_brier(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> Measure:
    """1 - Brier score / that of giving everyone the observed risk."""
    observed = _observed_risk(scored, sample_weight).value
    if not 0 < observed < 1:
        return _lacks_outcome("scaled Brier score", scored, sample_weight)
    # The observed risk minimises the divisor, so its own uncertainty adds nothing to the influence.
    null = _brier_losses(scored, np.full(len(risk), observed))
    ratio = _weighted_share(_brier_losses(scored, risk), null, sample_weight)
    return Measure(1 - ratio.value, -ratio.influence, "log of the rest")


def measure_observed_to_expected(
    scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray
) -> Measure:
    """The observed risk over the mean prediction of all at risk, censored or not."""
    observed = _observed_risk(scored, sample_weight)
    expected = _weighted_share(risk * scored.at_risk, scored.at_risk * 1.0, sample_weight)
    if expected.value == 0:
        return _undefined("all_risks_zero", scored)
    value = observed.value / expected.value
    return Measure(value, (observed.influence - value * expected.influence) / expected.value, "log")


def measure_auc(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> Measure:
    ranks, cases, controls = _by_rank(scored, sample_weight, risk)
    if min(cases.sum(), controls.sum()) <= 0:
        return _lacks_outcome("AUC", scored, sample_weight)
    controls_below = (np.cumsum(controls) - controls / 2) / controls.sum()
    cases_above = (_from_top(cases) - cases / 2) / cases.sum()
    value = float(np.sum(cases * controls_below) / cases.sum())
    as_case = (controls_below - value) / cases.sum()
    as_control = (cases_above - value) / controls.sum()
    return Measure(value, _by_row(scored, ranks, as_case, as_control), "logit")


def measure_auc_within(
    scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray, fold: IntArray
) -> Measure:
    """The AUC among the pairs of a case and a control that share a fold.

    A fit is made without its fold's cases, so a fold with more of them gets lower risks. Pairs
    across folds would count that against the model, most of all where its risks are tied.
    """
    concordant, pairs = np.zeros((2, len(risk)))  # of which each row is one side
    for number in np.unique(fold):
        rows = fold == number
        part = ScoredAge(
            scored.age, scored.at_risk[rows], scored.as_case[rows], scored.as_control[rows]
        )
        ranks, cases, controls = _by_rank(part, sample_weight[rows], risk[rows])
        below, above = np.cumsum(controls) - controls / 2, _from_top(cases) - cases / 2
        concordant[rows] = _by_row(part, ranks, below, above)
        pairs[rows] = part.as_case * controls.sum() + part.as_control * cases.sum()
    if sample_weight @ pairs <= 0:
        return _undefined("score_without_pairs", scored)
    share = _weighted_share(concordant, pairs, sample_weight)
    return Measure(share.value, 2 * share.influence, "logit")  # those sums count each pair twice


def measure_precision(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> Measure:
    ranks, cases, controls = _by_rank(scored, sample_weight, risk)
    if cases.sum() <= 0:
        return _lacks_outcome("average precision", scored, sample_weight)
    flagged = _from_top(cases + controls)
    flagged[flagged == 0] = 1.0  # above the highest known row, where no case gives it a weight
    precision = _from_top(cases) / flagged
    value = float(np.sum(cases * precision) / cases.sum())
    # A row also moves the precision at every threshold that it passes.
    as_case = precision - value + np.cumsum(cases * (1 - precision) / flagged)
    as_control = -np.cumsum(cases * precision / flagged)
    return Measure(value, _by_row(scored, ranks, as_case, as_control) / cases.sum(), "logit")


def roc_points(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> FloatArray:
    """Rows of the false and the true positive rate, from the highest threshold down."""
    _, cases, controls = _by_rank(scored, sample_weight, risk)
    return np.array([np.append(0, np.cumsum(one[::-1])) / one.sum() for one in (controls, cases)])


def _by_rank(
    scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Each row's rank among the distinct risks, and the weight of cases and controls at each."""
    _, ranks = np.unique(risk, return_inverse=True)
    cases = np.bincount(ranks, sample_weight * scored.as_case)
    controls = np.bincount(ranks, sample_weight * scored.as_control)
    return ranks, cases.astype(float), controls.astype(float)


def _by_row(
    scored: ScoredAge, ranks: IntArray, as_case: FloatArray, as_control: FloatArray
) -> FloatArray:
    return scored.as_case * as_case[ranks] + scored.as_control * as_control[ranks]


def _from_top(values: FloatArray) -> FloatArray:
    return np.cumsum(values[::-1])[::-1]


def _lacks_outcome(metric: str, scored: ScoredAge, sample_weight: FloatArray) -> Measure:
    """For a metric that needs cases and controls, where these rows lack one of the two."""
    lacking = "control" if sample_weight @ scored.as_case > 0 else "case"
    return _undefined("score_without_cases", scored, metric=metric, lacking=lacking)


def _undefined(code: str, scored: ScoredAge, **values: Any) -> Measure:
    """NaN, with the finding that says why."""
    warn(code, [scored.age], **values)
    return Measure(np.nan, np.full(len(scored.at_risk), np.nan))


def reaches(values: Any, edge: Any) -> BoolArray:
    """`values >= edge`, where equal but for rounding is equal: 0.15 reaches 0.05 + 0.1."""
    return np.asarray(values >= edge - _SAME_NUMBER * np.abs(edge))


def check_thresholds(thresholds: Any) -> FloatArray:
    try:
        values = np.array(thresholds, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([])
    if values.ndim != 1 or not len(values) or not ((values >= 0) & (values < 1)).all():
        raise ValueError(
            "thresholds must be risks from 0 up to but not including 1, such as [0.05, 0.1], "
            f"not {thresholds!r}."
        )
    return values


def measure_net_benefit(
    scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray, threshold: float
) -> Measure:
    """True positives, less false positives at the odds of the threshold, per subject."""
    gain = scored.as_case - scored.as_control * threshold / (1 - threshold)
    return _weighted_share(gain * reaches(risk, threshold), scored.as_either, sample_weight)


def measure_at_threshold(
    scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray, threshold: float, name: str
) -> Measure:
    """One of `AT_THRESHOLD`. A risk at or above the threshold is a positive test."""
    positive = reaches(risk, threshold)
    true_positive, true_negative = scored.as_case * positive, scored.as_control * ~positive
    part, whole = {
        "sensitivity": (true_positive, scored.as_case),
        "specificity": (true_negative, scored.as_control),
        "ppv": (true_positive, scored.as_either * positive),
        "npv": (true_negative, scored.as_either * ~positive),
    }[name]
    if sample_weight @ whole > 0:
        return replace(_weighted_share(part, whole, sample_weight), whole=whole)
    if name in ("sensitivity", "specificity"):
        return _lacks_outcome(name, scored, sample_weight)
    side = "at or above" if name == "ppv" else "below"
    return _undefined("nobody_beyond_threshold", scored, metric=name, side=side, cut=threshold)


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
    scored: ScoredAge, cohort: Cohort, risk: FloatArray, n_bins: int, strategy: str, level: float
) -> FloatArray:
    """Rows of lower and upper limits for the observed risks of `calibration_bins`.

    They are Wilson's at each bin's effective size, so a bin without a case has one too.
    """
    bins = np.full(len(risk), -1)
    bins[scored.at_risk] = _bins(scored, cohort.weight, risk, n_bins, strategy)
    found = np.full((bins.max() + 1, 2), np.nan)
    for number, limits in enumerate(found):
        part = scored.only(bins == number)
        if part.as_either.any():
            observed = replace(_observed_risk(part, cohort.weight), whole=part.as_either)
            limits[:] = with_interval(observed, cohort, level)[2:]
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
    bins = np.zeros(len(risk), dtype=np.intp)
    for edge in edges:  # a risk on an edge belongs to the bin below
        bins += ~reaches(edge, risk)
    if strategy == "quantile":
        bins += _is_tie_to_move_up(risk, sample_weight, edges, bins)
    return np.unique(bins, return_inverse=True)[1]


def _is_tie_to_move_up(
    risk: FloatArray, weight: FloatArray, edges: FloatArray, bins: IntArray
) -> BoolArray:
    """Tied risks on an edge with an empty bin above: in the bin below they would hide the rest."""
    on_edge, size = reaches(risk, np.append(edges, 2.0)[bins]), len(edges) + 2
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
    fit: Metric,
    name: str,
    scored: ScoredAge,
    sample_weight: FloatArray,
    risk: FloatArray,
) -> Measure:
    # A risk of 0 or 1 that came true adds nothing to the likelihood; a wrong one makes it 0.
    wrong = (risk == 0) & (scored.as_case != 0) | (risk == 1) & (scored.as_control != 0)
    if wrong.any():
        return _undefined("certain_risk_contradicted", scored, count=wrong.sum(), metric=name)
    inner, log_odds = _finite_log_odds(scored, risk)
    scored = scored.only(inner)
    if not _has_both_outcomes(scored, sample_weight):
        return _lacks_outcome(name, scored, sample_weight)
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
        return _undefined("no_calibration_slope", scored)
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
    scored: ScoredAge, cohort: Cohort, risk: FloatArray, level: float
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
    se = np.sqrt(np.sum(x @ covariance_of(influence, cohort) * x, axis=1))
    margin = normal_quantile(level) * se
    return expit([grid, x @ coef, x @ coef - margin, x @ coef + margin])


METRICS: dict[str, Metric] = {
    "brier_score": measure_brier,
    "roc_auc": measure_auc,
    "average_precision": measure_precision,
    "scaled_brier_score": measure_scaled_brier,
    "calibration_slope": measure_slope,
    "calibration_intercept": measure_intercept,
    "observed_to_expected": measure_observed_to_expected,
}
AT_THRESHOLD = ("sensitivity", "specificity", "ppv", "npv")
