"""Refuse a term whose value in one row depends on the other rows.

Most code works row by row on the face of it, and costs nothing here. Whatever is in doubt is
computed for every distinct row alone, in fit and at each prediction, so nothing rests on a sample.
"""

import ast
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from agelogit._formula._evaluation import evaluate
from agelogit._formula._factors import columns_in, factors_of, is_code, positions_of, syntax_tree
from agelogit._formula._functions import FUNCTIONS
from agelogit._formula._quoting import column_named
from agelogit._formula._rewriting import as_written
from agelogit._formula._row_syntax import doubtful_parts, learning_calls
from agelogit._utils import IntArray

_ROUNDING = 1e-10

_Compute = Callable[[slice], np.ndarray]


def refuse_whole_column_terms(spec: Any, table: pd.DataFrame, written: dict[str, str]) -> None:
    """A term like `age - age.mean()` would mean something else for every new table."""
    for factor in filter(is_code, factors_of(spec.formula)):
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            is_sound = _works_by_row(factor, spec, table)
        if not is_sound:
            raise whole_column_error(as_written(factor.expr, written))


def whole_column_error(term: str) -> ValueError:
    return ValueError(
        f"A subject's value of {term!r} depends on the other rows, so predictions would be "
        "wrong. Write fixed numbers, or use center() or scale(), which remember the training data."
    )


def _works_by_row(factor: Any, spec: Any, table: pd.DataFrame) -> bool:
    tree, settled = syntax_tree(factor), True
    for part in doubtful_parts(tree, table.columns):
        # Only formulaic has what a factor has learnt, and it is much slower.
        if learning_calls(part) or ast.unparse(part).startswith(("C(", "hashed(")):
            settled = False
            continue
        read = _columns_read(part, table)
        compute = _part_computer(part, read)
        if read.shape[1] and _is_summary(compute):
            return False  # even where this table hides it, as when the median is the maximum
        settled = settled and _same_alone(compute, read)
    return settled or _same_alone(_term_computer(factor, spec, table), _columns_read(tree, table))


def _columns_read(tree: ast.expr, table: pd.DataFrame) -> pd.DataFrame:
    names = columns_in(tree, table.columns)
    return table[[name for name in table if name in names]]


def _part_computer(part: ast.expr, table: pd.DataFrame) -> _Compute:
    from formulaic.transforms import TRANSFORMS

    code = compile(ast.Expression(part), "<formula>", "eval")
    whole = dict(table.items())
    identifiers = {node.id for node in ast.walk(part) if isinstance(node, ast.Name)}
    names = {name: column_named(name) for name in identifiers if column_named(name) in whole}

    def compute(rows: slice) -> np.ndarray:
        columns = {name: column.iloc[rows].reset_index(drop=True) for name, column in whole.items()}
        variables = {identifier: columns[name] for identifier, name in names.items()}
        return np.asarray(eval(code, TRANSFORMS | FUNCTIONS | {"Q": columns.get} | variables))

    return compute


def _term_computer(factor: Any, spec: Any, table: pd.DataFrame) -> _Compute:
    at = positions_of(factor, spec)

    def compute(rows: slice) -> np.ndarray:
        matrix = evaluate(spec, table.iloc[rows].reset_index(drop=True), {})
        return matrix.iloc[:, 1:].iloc[:, at].to_numpy(dtype=float)

    return compute


def _is_summary(compute: _Compute) -> bool:
    """Whether it makes one value of a whole column."""
    try:
        value = compute(slice(None))
        return value.ndim == 0 and value.dtype.kind in "biufmM"
    except Exception:  # the user's code, which `_same_alone` then judges
        return False


def _same_alone(compute: _Compute, read: pd.DataFrame) -> bool:
    """Whether each row alone gives what it gives in the table. `read` has the columns in use."""
    try:
        together = compute(slice(None))
        if together.ndim == 0:
            return not read.shape[1] and bool(together == compute(slice(1)))
        if len(together) != len(read):
            return False
        size = (
            np.abs(np.nan_to_num(together, posinf=0, neginf=0))
            if together.dtype.kind == "f"
            else None
        )
        noise = None if size is None else _ROUNDING * (size + np.median(size, axis=0))
        for rows in _equal_rows(read):
            alone = compute(slice(rows[0], rows[0] + 1))
            if alone.shape != (1, *together.shape[1:]):
                return False
            same = together[rows] == alone
            if noise is not None:
                same |= np.abs(together[rows] - alone) <= noise[rows]
            if not same.all():
                return False
    except Exception:  # the user's code, which may fail in any way when it lacks the other rows
        return False
    return True


def _equal_rows(table: pd.DataFrame) -> list[IntArray]:
    """The positions of the rows, in groups that have the same values."""
    if not table.shape[1]:
        return [np.arange(len(table))]
    group = table.groupby(list(table), observed=True, sort=False).ngroup().to_numpy()
    return np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
