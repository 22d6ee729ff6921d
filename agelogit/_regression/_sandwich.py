"""The middle of the sandwich, jointly for all ages, from blocks of subjects."""

from collections.abc import Callable

import numpy as np

from agelogit._utils import FloatArray, IntArray, row_blocks, thread_map

_BLOCK_CELLS = 2**20
_MOST_ROWS = 16_384  # an influence may need many more cells for each row than it returns


def meat(
    influence: Callable[[slice | IntArray], FloatArray],
    size: int,
    sample_weight: FloatArray,
    *,
    cluster: IntArray | None,
    is_frequency: bool,
    n_jobs: int | None = None,
) -> FloatArray:
    """Formula 11's sum of s^2 u u', where `influence(rows)` gives a new array of u, (size, rows).

    Within a cluster the s u are summed first. Frequencies put s in the place of s^2.
    """
    blocks = row_blocks(len(sample_weight), min(max(_BLOCK_CELLS // size, 1024), _MOST_ROWS))
    total = np.zeros((size, size))
    if cluster is None:
        factor = np.sqrt(sample_weight) if is_frequency else sample_weight

        def square(rows: slice) -> FloatArray:
            terms = influence(rows)
            terms *= factor[rows]
            return terms @ terms.T

        for part in thread_map(square, blocks, n_jobs if size < 500 else None):
            total += part
        return total

    order = np.argsort(cluster, kind="stable")
    unfinished, last = np.zeros(size), cluster[order[0]]
    for block in blocks:
        rows = order[block]
        starts = np.flatnonzero(np.diff(cluster[rows], prepend=-1))
        sums = np.add.reduceat(influence(rows) * sample_weight[rows], starts, axis=1)
        if cluster[rows[0]] == last:
            sums[:, 0] += unfinished
        else:
            total += np.outer(unfinished, unfinished)
        total += sums[:, :-1] @ sums[:, :-1].T
        unfinished, last = sums[:, -1], cluster[rows[-1]]
    return total + np.outer(unfinished, unfinished)
