"""Rubin's rules, for the coefficients of all ages together."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from agelogit._fit import Estimates, Pooling
from agelogit._regression import Coefficients

# A diagnostic is the worst of the imputations, which is the largest unless it is listed here.
_SUMMARIES: dict[str, Any] = {
    "smallest_g": np.min,
    "effective_n": np.min,
    "converged": np.min,
    "mean_weight": np.mean,
    "p_time_since_entry": np.median,
}


def pooled_estimates(fits: Sequence[Estimates]) -> Estimates:
    """T = W + (1 + 1/m) B: the mean covariance, and that between the m estimates.

    With l = (1 + 1/m) B / T and v = (m - 1) / l^2 degrees of freedom, the fraction of missing
    information is l + (1 - l) 2 / (v + 3).
    """
    m, parts = len(fits), [fit.coefficients for fit in fits]
    values = np.array([part.values for part in parts])  # (imputations, ages, terms)
    mean = values.mean(axis=0)
    deviations = np.nan_to_num(values - mean)  # an age that failed in one has failed
    between = (1 + 1 / m) * np.tensordot(deviations, deviations, axes=(0, 0)) / (m - 1)
    total = sum(part.covariance for part in parts) / m + between
    runaway = np.concatenate([part.runaway for part in parts], axis=2)
    runaway[np.isnan(mean)] = 0.0
    coefficients = Coefficients(mean, total, runaway)
    variance = np.where(coefficients.se > 0, np.einsum("atat->at", total), np.nan)
    share = np.einsum("atat->at", between) / variance
    fraction = share + (1 - share) * 2 * share**2 / (m - 1 + 3 * share**2)
    skewness = [fit.skewness for fit in fits if fit.skewness is not None]
    return replace(
        fits[0],
        coefficients=coefficients,
        diagnostics=tuple(map(_summarised, zip(*(fit.diagnostics for fit in fits), strict=True))),
        skewness=np.mean(skewness, axis=0) if len(skewness) == m else None,
        pooling=Pooling(m, fraction),
    )


def _summarised(rows: Sequence[Any]) -> Any:
    fields = {
        name: _SUMMARIES.get(name, np.max)([getattr(row, name) for row in rows]).item()
        for name in asdict(rows[0])
    }
    return replace(rows[0], **fields)
