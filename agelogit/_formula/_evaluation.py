"""Evaluation: read a formula's columns from any data frame, and have formulaic compute them."""

import copy
import warnings
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.exceptions import DuplicateError
from pandas.api import types

from agelogit._data import in_decimal, listed_gaps, refuse_rows
from agelogit._formula import _splines
from agelogit._formula._formulaic import categorical
from agelogit._formula._parsing import columns_of, factors_of, formula_of, functions_of, stand_in
from agelogit._formula._syntax import SPLINES, as_written
from agelogit._utils import FloatArray, Message, import_extra, listed, message

_LARGEST_INTEGER = 2.0**62  # half of what 64 bits hold, which leaves room for rounding
_FROM_R = {"factor": "C()", "ifelse": "np.where()", "rcs": "ns()"}


def column_names(X: Any) -> list[Any]:
    return list(X.columns if isinstance(X, pd.DataFrame) else _frame(X).columns)


def read_columns(X: Any, needed: list[str], *, as_printed: bool = True) -> pd.DataFrame:
    """The columns in use, in plain types, without missing values, and with rows numbered from 0.

    `as_printed` reads the float32 1.1 as the double 1.1, and not as 1.10000002, which is above it.
    """
    available = column_names(X)
    absent = [name for name in needed if name not in available]
    if absent:
        raise ValueError(
            f"The formula uses {listed(absent)}, but X has only the columns {listed(available)}. "
            "Correct the name or add the column: a formula cannot see your Python variables."
        )
    repeated = [name for name in needed if available.count(name) > 1]
    if repeated:
        raise ValueError(f"X has several columns named {listed(repeated)}. Rename or drop them.")
    frame = _frame(X)
    if len(frame) == 0:
        raise ValueError("X has no rows (0 samples). Pass one row per subject.")
    columns = {name: _as_pandas(frame.get_column(name)) for name in needed}
    if gaps := [(name, column.isna()) for name, column in columns.items() if column.hasnans]:
        text = (
            "X has missing values in {gaps}. Drop the rows with NaN or None from X and y, impute "
            "them before the formula, or give a factor a level such as 'unknown'."
        )
        raise ValueError(message(text, gaps=listed_gaps(gaps)))
    if as_printed:
        columns = {name: in_decimal(column) for name, column in columns.items()}
    return pd.DataFrame({name: _plain(name, column) for name, column in columns.items()})


def _frame(X: Any) -> nw.DataFrame[Any]:
    if isinstance(X, pd.DataFrame) and not X.columns.is_unique:
        X = X.loc[:, ~X.columns.duplicated()]  # narwhals refuses even those that are not in use
    try:
        frame = nw.from_native(X, pass_through=True)
    except DuplicateError as error:
        raise ValueError(f"X has columns of one name. Rename or drop them. {error}") from error
    if isinstance(frame, nw.LazyFrame):
        raise ValueError("X is a lazy table. Compute it first, as with X.collect().")
    if not isinstance(frame, nw.DataFrame):
        raise ValueError(
            f"Formula needs a data frame with named columns, but X is a {type(X).__name__}. For "
            "one subject pass df.iloc[[0]]. In a "
            'pipeline, put it first or use set_output(transform="pandas") on the steps before it.'
        )
    return frame


def _as_pandas(column: nw.Series[Any]) -> pd.Series:
    """Without `to_pandas`, for which polars needs pyarrow. The categories keep their order."""
    native, dtype = column.to_native(), column.dtype
    if isinstance(native, pd.Series):
        if not (isinstance(native.dtype, pd.ArrowDtype) and dtype == nw.Categorical):
            return native.reset_index(drop=True)
        column = nw.from_native(column.to_frame().to_arrow()).get_column(column.name)
    # A polars Categorical has no order of its own: it is sorted, like text.
    if dtype == nw.Enum or (dtype == nw.Categorical and not column.implementation.is_polars()):
        order = (
            dtype.categories
            if isinstance(dtype, nw.Enum)
            else column.cat.get_categories().to_list()
        )
        levels = pd.Index(list(order)).dropna()
        return pd.Series(
            pd.Categorical(column.to_list(), levels, ordered=nw.is_ordered_categorical(column))
        )
    return pd.Series(column.to_numpy() if dtype.is_numeric() else column.to_list())


def _plain(name: str, column: pd.Series) -> pd.Series:
    kind = types.infer_dtype(column)
    if kind.startswith("mixed") and column.dtype == object:
        refuse_rows(
            ~column.map(types.is_hashable).to_numpy(dtype=bool),
            f"The column {name!r} holds a list, a dict or the like",
            "Give each subject one number or one label.",
        )
    if kind in ("floating", "mixed-integer-float", "decimal"):
        return column.astype(float)
    if kind == "integer":
        return column.astype(np.int64)  # a product of small integer types would overflow
    if kind == "boolean":
        return column.astype(bool)
    if kind == "date" or (kind == "datetime" and column.dtype == object):
        return pd.to_datetime(column)
    if kind in ("timedelta", "timedelta64") and not types.is_timedelta64_dtype(column):
        return pd.to_timedelta(column.astype(object))
    return column.astype(object) if kind == "string" else column


def as_numbers(name: str, column: pd.Series) -> pd.Series:
    if types.is_numeric_dtype(column):
        return column
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    refuse_rows(
        numbers.isna().to_numpy(),
        f"The column {name!r} held numbers in fit, but holds something else",
        "Convert it to numbers.",
    )
    return numbers


def refuse_unseen(name: str, column: pd.Series, levels: Sequence[Any]) -> None:
    known = set(levels)
    if known.issuperset(column.drop_duplicates().tolist()):
        return
    unseen = np.array([value not in known for value in column.tolist()])
    refuse_rows(
        unseen,
        f"The column {name!r} has the level(s) "
        f"{listed(dict.fromkeys(column[unseen].tolist()))}, not seen in fit,",
        f"The model knows only {listed(pd.Index(levels).tolist())}. Correct the spelling, or "
        "merge rare levels before fitting.",
    )


def refuse_not_finite(term: str, values: FloatArray) -> None:
    refuse_rows(
        ~np.isfinite(values),
        f"The term {term!r} is not finite",
        "Check for an infinite value, a logarithm of 0 or a division by 0.",
    )


def evaluate(spec: Any, table: pd.DataFrame, written: dict[str, str]) -> Any:
    """The model matrix of a formula, or of the specification that fitting it gave.

    `written` has the user's words for the factors that were rewritten.
    """
    errors = import_extra("formulaic", "formula").errors
    faults = (errors.FormulaicError, ValueError, TypeError, IndexError)  # the last for a scalar
    try:
        return _model_matrix(spec, table)
    except errors.DataMismatchWarning as error:
        raise ValueError(
            f"A factor built from the columns {listed(table.columns)} has a level that the "
            f"formula does not know. Merge rare levels, or list them all. formulaic says: {error}"
        ) from error
    except faults as error:
        for factor in factors_of(getattr(spec, "formula", spec)):  # the first that fails alone
            alone = formula_of([[factor]])
            if hasattr(spec, "formula"):
                alone = copy.deepcopy(spec).update(formula=alone, structure=None)
            try:
                _model_matrix(alone, table)
            except faults as own:
                raise ValueError(_why_not(factor, own.__cause__ or own, table, written)) from error
            except errors.DataMismatchWarning:
                continue
        reason = as_written(str(error), written)
        raise ValueError(f"The formula cannot be computed: {reason}") from error


def _model_matrix(spec: Any, table: pd.DataFrame) -> Any:
    from formulaic.errors import DataMismatchWarning

    stand_ins = {stand_in(name): column for name, column in table.items()}
    table = pd.DataFrame(dict(table.items()) | stand_ins, copy=False)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # formulaic would code an unknown level as if it were the reference.
        warnings.simplefilter("error", DataMismatchWarning)
        return spec.get_model_matrix(table, context=namespace(), na_action="raise")


def _why_not(
    factor: Any, cause: BaseException, table: pd.DataFrame, written: dict[str, str]
) -> Message:
    """The command reads the field `columns`, to say which of them had value labels."""
    start = "The formula cannot be computed: {term!r} "
    term, columns = as_written(factor.expr, written), columns_of(factor, table.columns)
    if isinstance(cause, NameError) or (isinstance(cause, AttributeError) and cause.obj is np):
        name = f"np.{cause.name}" if isinstance(cause, AttributeError) else str(cause.name)
        text = "uses the unknown name {name!r}. Correct it[[: for R's {name}(), write {ours}]]."
        return message(start + text, term=term, columns=[], name=name, ours=_FROM_R.get(name))
    reason = cause.args[0] if cause.args else None
    if not isinstance(reason, Message):
        reason = f"{as_written(str(cause), written).rstrip('.')}."
    text = "fails with: {reason}"
    if "ns" not in (functions := functions_of(factor)):  # whose errors have their own remedies
        text += " Each term must give a number in every row, not NaN or infinity."
    if functions & (SPLINES - {"ns"}):
        text += " For values beyond a spline's knots, use ns(), or bs(..., extrapolation='extend')."
    return message(start + text, term=term, columns=columns, reason=reason)


@cache
def namespace() -> dict[str, Any]:
    """What a formula's code sees. Pickled formulas hold the names of our functions."""
    from formulaic.transforms import TRANSFORMS, stateful_transform

    helpers: dict[str, Any] = {
        "_number": _number,
        "_not": _not,
        "_power": _power,
        "_same": lambda values: values,
    }
    helpers |= {"_labels": _labels, "_interp": _splines.interp, "C": _categorical}
    splines = {"bs": stateful_transform(_splines.bs), "ns": stateful_transform(_splines.ns)}
    return TRANSFORMS | helpers | splines


def as_levels(values: pd.Series, levels: Iterable[Any]) -> pd.Series:
    """Write True as 1, or 1 as True, where the levels do. pandas would match neither."""
    spelling = {level: level for level in levels}
    if 0 not in spelling and 1 not in spelling:
        # An older NumPy's durations are not found in a set of pandas' own.
        return values.astype(object) if values.dtype.kind == "m" else values
    return pd.Series([spelling.get(value, value) for value in values], values.index, dtype=object)


def _categorical(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Any:
    """formulaic's own C() would give the reference level to True where it knows 1."""
    return categorical(_labels(data), contrasts, levels, spans_intercept, as_levels)


def _labels(values: Any) -> Any:
    """formulaic takes text in a series for a factor, but fails on text in an array."""
    is_text = isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "OU"
    return pd.Series(values.tolist(), dtype=object) if is_text else values


def _number(values: Any) -> Any:
    """On booleans NumPy's + is "or", pandas' - is "not", and exp has three digits."""
    return values.astype(np.int64) if _kind(values) == "b" else values


def _not(values: Any) -> Any:
    """On 0 and 1 Python's ~ gives -1 and -2, which are both true."""
    if _kind(values) not in ("i", "u", "f") or np.ndim(values) == 0:
        return ~values
    fault = "~ means 'not', but meets values other than 0 and 1"
    refuse_rows(~np.isin(values, (0, 1)), fault, "Write a comparison, such as x == 0.")
    return values == 0


def _power(base: Any, exponent: Any) -> Any:
    """Whole numbers would overflow without a word, as in year**6."""
    result = base**exponent
    if _kind(result) != "i":
        return result
    real = (1.0 * base) ** exponent
    return real if np.any(np.abs(real) > _LARGEST_INTEGER) else result


def _kind(values: Any) -> str | None:
    return getattr(getattr(values, "dtype", None), "kind", None)
