"""LOESS as a linear operator: local quadratics with tricube weights, as R's direct surface."""

import numpy as np

from agelogit._utils import FloatArray

_N_COEFFICIENTS = 3
MIN_AGES = 4  # the farthest neighbour has weight 0


def loess_operator(ages: FloatArray, targets: FloatArray, span: float) -> FloatArray:
    """The matrix that turns values at `ages` into the smooth at `targets`."""
    ages, targets = np.asarray(ages, dtype=float), np.asarray(targets, dtype=float)
    offsets = ages - targets[:, None]
    distances = np.abs(offsets)
    nearest = np.sort(distances, axis=1)
    n_neighbours = min(int(np.floor(len(ages) * span + 1e-5)), len(ages))
    radius = nearest[:, max(n_neighbours, 1) - 1] * np.sqrt(max(span, 1.0))
    if len(ages) < MIN_AGES or not _covers(nearest, radius):
        raise ValueError(_too_small(nearest, span))
    scaled = offsets / radius[:, None]
    root_weight = np.maximum(1 - np.abs(scaled) ** 3, 0.0) ** 1.5
    local = scaled[:, :, None] ** np.arange(_N_COEFFICIENTS) * root_weight[:, :, None]
    return np.linalg.pinv(local)[:, 0] * root_weight


def _covers(nearest: FloatArray, radius: FloatArray) -> bool:
    """Whether three ages lie inside every neighbourhood."""
    return bool((nearest[:, _N_COEFFICIENTS - 1] < radius * (1 - 1e-6)).all())


def _too_small(nearest: FloatArray, span: float) -> str:
    n_ages = nearest.shape[1]
    if n_ages < MIN_AGES:
        return (
            f"No span can smooth {n_ages} age(s): LOESS needs at least {MIN_AGES}. Fit more ages."
        )
    counts = (
        count for count in range(MIN_AGES, n_ages + 1) if _covers(nearest, nearest[:, count - 1])
    )
    needed = np.ceil(100 * next(counts, 1.1 * n_ages) / n_ages - 1e-9) / 100
    return (
        f"span={span:g} is too small for {n_ages} ages: a local quadratic needs three of them "
        f"inside each neighbourhood. Use span={needed:g} or more, or fit more ages."
    )
