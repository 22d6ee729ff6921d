"""Each metric with its influence function, and the standard errors and intervals from those."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import expit, logit

from agelogit._data import Cohort
from agelogit._findings import warn
from agelogit._regression import meat
from agelogit._scoring._scored_rows import ScoredAge
from agelogit._utils import FloatArray, IntArray

_ROUNDING = 1e-12  # a smaller standard error is a rounded 0


@dataclass(frozen=True)
class Measure:
    """A metric's value, and its derivative in each row's sample weight."""

    value: float
    influence: FloatArray  # with G held fixed
    scale: Literal["plain", "log", "logit", "log of the rest"] = "plain"  # of its interval


def weighted_share(part: FloatArray, whole: FloatArray, sample_weight: FloatArray) -> Measure:
    """sum s part / sum s whole."""
    total = sample_weight @ whole
    value = float(sample_weight @ part / total)
    return Measure(value, (part - value * whole) / total)


def observed_risk(scored: ScoredAge, sample_weight: FloatArray) -> Measure:
    return weighted_share(scored.as_case, scored.as_either, sample_weight)


def _brier_losses(scored: ScoredAge, risk: FloatArray) -> FloatArray:
    """W (D - risk)^2, or Y* - 2 Y* risk + risk^2."""
    return scored.as_case * (1 - risk) ** 2 + scored.as_control * risk**2


def brier(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> float:
    return measure_brier(scored, sample_weight, risk).value


def measure_brier(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> Measure:
    mean = weighted_share(_brier_losses(scored, risk), scored.at_risk * 1.0, sample_weight)
    return Measure(mean.value, mean.influence, "log")  # weighted, it can pass 1


def measure_scaled_brier(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> Measure:
    """1 - Brier score / that of giving everyone the observed risk."""
    observed = observed_risk(scored, sample_weight).value
    if not 0 < observed < 1:
        return lacks_outcome("scaled Brier score", scored, sample_weight)
    # The observed risk minimises the divisor, so its own uncertainty adds nothing to the influence.
    null = _brier_losses(scored, np.full(len(risk), observed))
    ratio = weighted_share(_brier_losses(scored, risk), null, sample_weight)
    return Measure(1 - ratio.value, -ratio.influence, "log of the rest")


def measure_observed_to_expected(
    scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray
) -> Measure:
    """The observed risk over the mean prediction of all at risk, censored or not."""
    observed = observed_risk(scored, sample_weight)
    expected = weighted_share(risk * scored.at_risk, scored.at_risk * 1.0, sample_weight)
    if expected.value == 0:
        return undefined("all_risks_zero", scored)
    value = observed.value / expected.value
    return Measure(value, (observed.influence - value * expected.influence) / expected.value, "log")


def measure_auc(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> Measure:
    ranks, cases, controls = _by_rank(scored, sample_weight, risk)
    if min(cases.sum(), controls.sum()) <= 0:
        return lacks_outcome("AUC", scored, sample_weight)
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
        return undefined("score_without_pairs", scored)
    share = weighted_share(concordant, pairs, sample_weight)
    return Measure(share.value, 2 * share.influence, "logit")  # those sums count each pair twice


def measure_precision(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> Measure:
    ranks, cases, controls = _by_rank(scored, sample_weight, risk)
    if cases.sum() <= 0:
        return lacks_outcome("average precision", scored, sample_weight)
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


def lacks_outcome(metric: str, scored: ScoredAge, sample_weight: FloatArray) -> Measure:
    """For a metric that needs cases and controls, where these rows lack one of the two."""
    lacking = "control" if sample_weight @ scored.as_case > 0 else "case"
    return undefined("score_without_cases", scored, metric=metric, lacking=lacking)


def undefined(code: str, scored: ScoredAge, **values: Any) -> Measure:
    """NaN, with the finding that says why."""
    warn(code, [scored.age], **values)
    return Measure(np.nan, np.full(len(scored.at_risk), np.nan))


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
    return weighted_share(gain * (risk >= threshold), scored.as_either, sample_weight)


def covariance(influence: FloatArray, cohort: Cohort) -> FloatArray:
    """The covariance of estimates whose influences are the rows of `influence`."""
    return meat(
        lambda rows: influence[:, rows].copy(),
        len(influence),
        cohort.sample_weight,
        cluster=cohort.cluster,
        is_frequency=cohort.is_frequency,
    )


def standard_errors(measures: Sequence[Measure], cohort: Cohort) -> FloatArray:
    """NaN for a measure that no row can move, whose standard error of 0 would claim certainty."""
    se = np.sqrt([covariance(one.influence[None], cohort).item() for one in measures])
    return np.where(se < _ROUNDING, np.nan, se)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def limits(measure: Measure, margin: float) -> FloatArray:
    """The lower and upper limit, given the margin on the measure's own scale."""
    value, steps = np.float64(measure.value), np.array([-margin, margin])
    if measure.scale == "logit":
        return expit(logit(value) + steps / (value * (1 - value)))
    if measure.scale == "log" and value > 0:
        return value * np.exp(steps / value)
    if measure.scale == "log of the rest" and value < 1:
        return 1 - (1 - value) * np.exp(-steps / (1 - value))
    return value + steps
