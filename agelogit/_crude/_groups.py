"""Read `by`, one label per subject, into groups."""

from typing import Any

import numpy as np
import pandas as pd

from agelogit._data import as_column, check_length, refuse_rows
from agelogit._utils import BoolArray, IntArray


def read_groups(by: Any, kept: BoolArray) -> tuple[IntArray, pd.Index]:
    """The kept rows' codes, and the labels that occur: sorted, or in their categories' order."""
    labels = as_column("by", by)
    check_length("by", len(labels), len(kept))
    refuse_rows(
        labels.isna().to_numpy(),
        "by is missing",
        "Give those rows a label of their own, such as 'unknown', or drop them.",
    )
    categories: Any = getattr(getattr(by, "dtype", None), "categories", None)
    if hasattr(categories, "to_list"):  # pandas' categoricals and polars' Enum
        ordered = getattr(by.dtype, "ordered", True)
        labels = labels.astype(pd.CategoricalDtype(categories.to_list(), ordered))
    return pd.factorize(labels[kept], sort=True)


def rows_by_group(group: IntArray, cluster: IntArray | None) -> list[IntArray]:
    """Each group's rows, in order of cluster, so that no age's variance has to sort them."""
    order = np.lexsort((group,) if cluster is None else (cluster, group))
    return np.split(order, np.cumsum(np.bincount(group))[:-1])
