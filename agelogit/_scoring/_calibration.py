"""Observed against predicted risk, in bins of the prediction."""

import numpy as np

from agelogit._data import Cohort
from agelogit._scoring._intervals import standard_errors
from agelogit._scoring._measures import observed_risk
from agelogit._scoring._scored_rows import ScoredAge
from agelogit._utils import BoolArray, FloatArray, IntArray, check_choice, check_count, warn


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
        warn(
            f"In {np.count_nonzero(total == 0)} bin(s) everyone is censored before age "
            f"{scored.age:g}, so the observed risk there is NaN. Use fewer bins."
        )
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
        bins += _swamps_its_bin(risk, sample_weight, edges, bins)
    return np.unique(bins, return_inverse=True)[1]


def _swamps_its_bin(
    risk: FloatArray, weight: FloatArray, edges: FloatArray, bins: IntArray
) -> BoolArray:
    """Ties on an edge that empty the bin above. Left below, they would hide the lower risks."""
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
