"""Which rows a tree must draw together.

Out of bag, a row must not be judged by trees that saw its twin: the forest would take what the
two share for something that it can predict, and overfit.
"""

import numpy as np

from agelogit._utils import FloatArray, IntArray

_MOST_ALIKE = 10  # more rows than this with the same columns are a stratum, which trees must learn
_FEWEST_CLUSTERS = 10  # in a tree


def drawing_units(columns: FloatArray, cluster: IntArray | None, n_draws: int) -> IntArray:
    """For each row, the number of the first that it is drawn with.

    Those are its cluster, if a tree has room for enough such, or else its copies in the columns.
    """
    units: IntArray = np.arange(columns.shape[1])
    mixed: FloatArray = np.zeros(len(units))
    for at, column in enumerate(columns):
        mixed += column * np.sqrt(at + np.pi)
    if not np.diff(np.sort(mixed)).all():
        units = _joined(units, mixed, _MOST_ALIKE)
    if cluster is None:
        return units
    # The effect of a centre with a column of its own can be learnt only from its own rows.
    marked = (cluster[column != np.median(column)] for column in columns)
    named = [own[0] for own in marked if len(own) and np.ptp(own) == 0]
    whole = _joined(units, cluster, n_draws / _FEWEST_CLUSTERS)
    return np.where(np.isin(cluster, named), units, whole)


def _joined(units: IntArray, labels: np.ndarray, largest: float) -> IntArray:
    _, first, group, size = np.unique(labels, True, True, True)
    return np.where(((size > 1) & (size <= largest))[group], units[first][group], units)
