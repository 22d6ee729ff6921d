"""Observed against predicted risk, in bins of the prediction."""

import numpy as np

from agelogit._scoring._scored_rows import ScoredAge
from agelogit._utils import BoolArray, FloatArray, IntArray, check_choice, check_count, warn


def calibration_bins(
    scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray, n_bins: int, strategy: str
) -> tuple[FloatArray, FloatArray]:
    """The weighted share of cases and the mean prediction, in each bin that holds someone."""
    n_bins = check_count("n_bins", n_bins, 1)
    check_choice("strategy", strategy, ("uniform", "quantile"))
    risk, sample_weight = risk[scored.at_risk], sample_weight[scored.at_risk]
    cases = sample_weight * scored.as_case[scored.at_risk]
    known = cases + sample_weight * scored.as_control[scored.at_risk]
    levels = np.linspace(0, 1, n_bins + 1)[1:-1]
    edges = levels if strategy == "uniform" else _quantiles(risk, sample_weight, levels)
    bins = np.searchsorted(edges, risk)
    if strategy == "quantile":
        bins += _swamps_its_bin(risk, sample_weight, edges, bins)
    _, bins = np.unique(bins, return_inverse=True)
    total = np.bincount(bins, known)
    if not total.all():
        warn(
            f"In {np.count_nonzero(total == 0)} bin(s) everyone is censored before age "
            f"{scored.age:g}, so the observed risk there is NaN. Use fewer bins."
        )
    with np.errstate(invalid="ignore"):
        observed = np.bincount(bins, cases) / total
    return observed, np.bincount(bins, sample_weight * risk) / np.bincount(bins, sample_weight)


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
