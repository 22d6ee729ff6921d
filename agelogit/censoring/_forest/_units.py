"""Which rows a tree must draw together.

Out of bag, a row must not be judged by trees that saw its twin: the forest would take what the
two share for something that it can predict, and overfit.
"""

import numpy as np

from agelogit._data import fingerprints
from agelogit._utils import FloatArray, IntArray

# Larger groups are strata or centres, whose effect the trees can learn only from their own rows.
_MOST_ALIKE, _LARGEST_CLUSTER = 10, 20
_FEWEST_CLUSTERS = 10  # in a tree


def drawing_units(columns: FloatArray, cluster: IntArray | None, n_draws: int) -> IntArray:
    """For each row, the number of the first that it is drawn with.

    Those are its cluster, if that is as small as a family, or else its copies in the columns.
    """
    units: IntArray = np.arange(columns.shape[1])
    mixed = fingerprints(columns)
    if not np.diff(np.sort(mixed)).all():
        units = _joined(units, mixed, _MOST_ALIKE)
    if cluster is None:
        return units
    return _joined(units, cluster, min(_LARGEST_CLUSTER, n_draws / _FEWEST_CLUSTERS))


def _joined(units: IntArray, labels: np.ndarray, largest: float) -> IntArray:
    _, first, group, size = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.where(((size > 1) & (size <= largest))[group], units[first][group], units)
