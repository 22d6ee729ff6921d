"""Have formulaic compute the terms, and turn its faults into errors that say what to do."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from agelogit._data import refuse_rows
from agelogit._formula._factors import columns_of, factors_of
from agelogit._formula._functions import FUNCTIONS
from agelogit._formula._quoting import with_stand_ins
from agelogit._formula._rewriting import as_written
from agelogit._utils import FloatArray, import_extra, listed


class FormulaError(ValueError):
    """A term cannot be computed. `variables` are the columns that it reads, if it is known."""

    def __init__(self, text: str, variables: Iterable[str] = ()) -> None:
        super().__init__(text)
        self.variables = tuple(variables)


def evaluate(spec: Any, table: pd.DataFrame, written: dict[str, str]) -> Any:
    """The model matrix. `written` gives the user's words for the factors that were rewritten."""
    formulaic = import_extra("formulaic", "formula")
    mismatch = formulaic.errors.DataMismatchWarning
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # formulaic would code an unknown level as if it were the reference.
            warnings.simplefilter("error", mismatch)
            return spec.get_model_matrix(
                with_stand_ins(table), context=FUNCTIONS, na_action="raise"
            )
    except mismatch as error:
        raise ValueError(
            f"A factor built from the columns {listed(table.columns)} has a level that the "
            f"formula does not know. Merge rare levels, or list them all. formulaic says: {error}"
        ) from error
    except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
        factors = factors_of(getattr(spec, "formula", spec))
        failed = [factor for factor in factors if f"`{factor}`" in str(error)]
        raise FormulaError(
            f"The formula cannot be computed: {as_written(str(error), written)}\n"
            "Each term must give a number in every row. "
            "Write R's factor() as C(), and its ns() as cr(x, df=3, constraints='center'). "
            "For values beyond a spline's knots, use cr(), or bs(..., extrapolation='extend').",
            [name for factor in failed for name in columns_of(factor, table.columns)],
        ) from error


def as_terms(matrix: Any, names: list[str]) -> pd.DataFrame:
    columns = matrix.iloc[:, 1:]  # the first is the intercept
    terms = {}
    for name, (_, column) in zip(names, columns.items(), strict=True):
        terms[name] = column.to_numpy(dtype=float)
        refuse_not_finite(name, terms[name])
    return pd.DataFrame(terms)


def refuse_not_finite(term: str, values: FloatArray) -> None:
    refuse_rows(
        ~np.isfinite(values),
        f"The term {term!r} is not finite",
        "Check for a logarithm of 0 or a division by 0.",
    )
