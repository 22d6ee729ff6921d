"""The terms of a formula that the first release fitted, whose code was not rewritten.

The model behind it was fitted to what that code gave. So a fault is refused, and not corrected.
"""

import ast
from typing import Any

import numpy as np
import pandas as pd

from agelogit._formula._evaluation import as_terms, evaluate
from agelogit._formula._factors import columns_in, factors_of, is_code, positions_of, syntax_tree
from agelogit._formula._quoting import column_named
from agelogit._formula._row_check import refuse_whole_column_terms, whole_column_error
from agelogit._utils import listed


def released_terms(spec: Any, table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    learnt = set(spec.transform_state)
    terms = as_terms(evaluate(spec, table, {}), names)
    if learnt_anew := set(spec.transform_state) - learnt:  # filed under a random name in fit
        raise whole_column_error(min(learnt_anew))
    refuse_whole_column_terms(spec, table, {})
    for factor in filter(is_code, factors_of(spec.formula)):
        if meant := _types_meant(factor, table):
            at = positions_of(factor, spec)
            right = as_terms(evaluate(spec, table.astype(meant), {}), names)
            if not np.allclose(right.iloc[:, at], terms.iloc[:, at]):
                raise ValueError(
                    f"The term {factor.expr!r} was fitted by a version in which it differs "
                    f"between booleans and 0/1 in {listed(meant)}. Fit it again."
                )
    return terms


def _types_meant(factor: Any, table: pd.DataFrame) -> dict[str, type]:
    """Numbers for the booleans that are added or negated, and booleans for 0 and 1 under a ~."""
    meant: dict[str, type] = {}
    for node in ast.walk(syntax_tree(factor)):
        match node:
            case ast.BinOp(ast.Name(), ast.Add(), ast.Name()) | ast.UnaryOp(ast.USub(), ast.Name()):
                flags = table.filter(columns_in(node, table.columns)).select_dtypes(bool)
                meant |= dict.fromkeys(flags, np.int64)
            case ast.UnaryOp(ast.Invert(), ast.Name(identifier)):
                name = column_named(identifier)
                if name in table and table[name].dtype != bool and table[name].isin([0, 1]).all():
                    meant[name] = bool
    return meant
