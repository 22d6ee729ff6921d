"""Observed against predicted risk, in bins of the prediction."""

import numpy as np

from agelogit._approaches import AgeWeights
from agelogit._utils import FloatArray, check_choice, check_count, warn


def calibration_bins(
    weights: AgeWeights, sample_weight: FloatArray, risk: FloatArray, n_bins: int, strategy: str
) -> tuple[FloatArray, FloatArray]:
    """The weighted share of cases and the mean prediction, in each bin that holds someone."""
    n_bins = check_count("n_bins", n_bins, 1)
    check_choice("strategy", strategy, ("uniform", "quantile"))
    status = weights.status
    risk, sample_weight = risk[status.at_risk], sample_weight[status.at_risk]
    known = sample_weight * weights.values[status.at_risk]
    levels = np.linspace(0, 1, n_bins + 1)[1:-1]
    edges = levels if strategy == "uniform" else _quantiles(risk, sample_weight, levels)
    _, bins = np.unique(np.searchsorted(edges, risk), return_inverse=True)
    total = np.bincount(bins, known)
    if not total.all():
        warn(
            f"In {np.count_nonzero(total == 0)} bin(s) everyone is censored before age "
            f"{status.age:g}, so the observed risk there is NaN. Use fewer bins."
        )
    with np.errstate(invalid="ignore"):
        observed = np.bincount(bins, known * status.is_case[status.at_risk]) / total
    return observed, np.bincount(bins, sample_weight * risk) / np.bincount(bins, sample_weight)


def _quantiles(values: FloatArray, weight: FloatArray, levels: FloatArray) -> FloatArray:
    """Interpolated quantiles, as if the lightest row stood once and the others in proportion."""
    if np.ptp(weight) == 0:
        return np.percentile(values, 100 * levels)
    order = np.argsort(values)
    ends = np.cumsum(weight[order] / weight.min())
    ranks = np.column_stack([np.append(0, ends[:-1]), ends - 1]).ravel()
    return np.interp(levels * ranks[-1], ranks, np.repeat(values[order], 2))
