"""Parts of a large cohort's rows: blocks that fit in the cache, and subsamples."""

import numpy as np

from agelogit._utils._typing import FloatArray, IntArray


def row_blocks(n_rows: int, size: int, step: int = 1) -> list[slice]:
    """Blocks of at most `size` rows, about equal, that cover every row or every `step`-th."""
    n_blocks = -(-n_rows // (size * step)) or 1
    span = step * (-(-n_rows // (n_blocks * step)) or 1)
    return [slice(start, min(start + span, n_rows), step) for start in range(0, n_rows, span)]


def subsample(influence: FloatArray, size: int) -> tuple[IntArray, FloatArray]:
    """Rows, and how many each stands for. Drawn in proportion to influence, rare groups stay."""
    if len(influence) <= size:
        return np.arange(len(influence)), np.ones(len(influence))
    spacing = influence.sum() / size
    drawn = np.searchsorted(np.cumsum(influence), spacing * (np.arange(size) + 0.5))
    rows, times = np.unique(drawn, return_counts=True)
    return rows, times * spacing / influence[rows]
