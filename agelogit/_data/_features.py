"""Read `X` into a checked matrix of floats with column names, and say where its values lie."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse
from sklearn.utils.validation import validate_data

from agelogit._data._columns import in_decimal, in_pandas, refuse_durations
from agelogit._findings import warn
from agelogit._utils import FloatArray, Message, Rows, listed, message

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty"}
_RANK = 5  # a rule of thumb for disclosure: a published range shows no value of a more extreme row
_FEWEST_STEPS = 20  # a range is rounded outward by at most a twentieth of its length
_SAMPLE = 2000  # for speed only


@dataclass(frozen=True)
class Features:
    """Finite floats, rows by columns, never written to. `names` is None for a plain array."""

    values: FloatArray
    names: tuple[str, ...] | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.names or tuple(f"x{column}" for column in range(self.values.shape[1]))

    def take(self, rows: Rows) -> "Features":
        return Features(self.values[rows], self.names)

    def as_table(self) -> Any:
        """A copy for code that is not ours: a data frame if the columns have names."""
        if self.names is None:
            return self.values.copy()
        return pd.DataFrame(self.values, columns=list(self.names), copy=True)


def fingerprints(columns: FloatArray) -> FloatArray:
    """Of columns by rows: one number for each row, which in practice only its copies share."""
    mixed: FloatArray = np.zeros(columns.shape[1])
    for at, column in enumerate(columns):  # a matrix product may round equal rows differently
        mixed += column * np.sqrt(at + np.pi)
    return mixed


def check_columns(estimator: Any, features: Features, *, reset: bool) -> None:
    """Have scikit-learn record the columns at fit, and compare them at prediction."""
    validate_data(estimator, features.take(slice(1)).as_table(), skip_check_array=True, reset=reset)


def positions(columns: Any, labels: Sequence[str], argument: str) -> list[int]:
    """Positions of the columns that `argument` lists by name or by position."""
    if isinstance(columns, set | frozenset):
        raise ValueError(f"{argument} is a set, whose order changes between runs. Pass a list.")
    if isinstance(columns, str) or not np.iterable(columns):
        columns = [columns]
    found = []
    for column in columns:
        if isinstance(column, str) and column in labels:
            found.append(labels.index(column))
        elif types.is_integer(column) and -len(labels) <= column < len(labels):
            found.append(int(column) % len(labels))
        else:
            raise ValueError(
                f"{argument} lists {column!r}, which is neither a name nor a position among the "
                f"columns {listed(labels)}. In a pipeline, use the transformed names; they "
                'reach the last step only after set_output(transform="pandas").'
            )
    if len(set(found)) < len(found):
        raise ValueError(f"{argument} lists a column twice: {listed(columns)}. List each once.")
    return found


def read_features(X: Any, *, encode: bool = False) -> Features:
    """Check `X` and convert it.

    With `encode`, each level of a text column gets a code and a missing value sorts below
    all others. That suits models that only split or group rows.
    """
    table = _as_frame(X)
    unnamed = [name for name in table.columns if not isinstance(name, str)]
    named = len(unnamed) < table.shape[1]
    if named and unnamed:
        raise TypeError(
            f"Some of X's column names are text, but not {listed(unnamed)}, so the columns "
            "could not be checked at prediction. Use X.columns = X.columns.astype(str)."
        )
    features = Features(np.empty(table.shape, order="F"), tuple(table.columns) if named else None)
    labels = features.labels
    if len(set(labels)) < len(labels):
        repeated = sorted({label for label in labels if labels.count(label) > 1})
        raise ValueError(f"X has several columns named {listed(repeated)}. Rename or drop them.")
    text, missing = [], []
    for position, (_, column) in enumerate(table.items()):
        numbers = _as_numbers(in_decimal(column))
        if numbers is None and not encode:
            refuse_durations(labels[position], column)
            text.append(labels[position])
            continue
        if numbers is None:
            numbers = pd.factorize(column.astype(str), sort=True)[0].astype(float)
        elif not encode and column.dtype == "category" and column.nunique() > 2:
            warn("categorical_as_number", column=labels[position])
        bad = ~np.isfinite(numbers)
        if bad.any() and encode:
            numbers = np.where(bad, numbers[~bad].min(initial=0.0) - 1.0, numbers)
        elif bad.any():
            missing.append((labels[position], bad))
        features.values[:, position] = numbers
    if text:
        raise ValueError(
            f"X has columns that hold text or other non-numbers: {listed(text)}. Encode them "
            "first, with agelogit.Formula or OneHotEncoder(drop='first') in a pipeline. Its last "
            "step, if you call it directly, takes pipeline[:-1].transform(X)."
        )
    if missing:
        template = (
            "X has missing (NaN) or infinite values in {gaps}. Drop those rows, or impute them, "
            "for example with SimpleImputer in a pipeline."
        )
        raise ValueError(message(template, gaps=listed_gaps(missing)))
    return features


def listed_gaps(gaps: Iterable[tuple[Any, Any]]) -> Message:
    """For an error, from each column's name and whether each row lacks it."""
    each = "{name!r} ({count}, first in row {row:row})"
    parts = {
        f"column_{at}": message(each, name=name, count=rows.sum(), row=rows.argmax())
        for at, (name, rows) in enumerate(gaps)
    }
    return message(", ".join(f"{{{key}}}" for key in parts), **parts)


def check_is_table(X: Any) -> None:
    if X.ndim != 2:
        raise ValueError(
            f"X must be a table of subjects by columns, but has shape {X.shape}. "
            "Reshape your data: for one covariate pass df[['name']] or x.reshape(-1, 1)."
        )


def _as_frame(X: Any) -> pd.DataFrame:
    X = X.toarray() if sparse.issparse(X) else in_pandas("X", X)
    if isinstance(X, pd.DataFrame):
        table = X
    else:
        array = np.asarray(X)
        if array.dtype.kind in "US":  # one text cell must not turn the numbers into text too
            array = np.asarray(X, dtype=object)
        check_is_table(array)
        table = pd.DataFrame(X if np.ma.is_masked(X) else array, copy=False)  # masked is missing
    if len(table) == 0:
        raise ValueError("X has no rows (0 samples). Pass one row per subject.")
    return table


def _as_numbers(column: pd.Series) -> FloatArray | None:
    if column.dtype == "category":
        column = column.astype(object)
    if types.is_complex_dtype(column):
        raise ValueError(f"Complex data not supported: convert column {column.name!r} to float.")
    if types.is_numeric_dtype(column) or types.infer_dtype(column) in _NUMBER_KINDS:
        return column.to_numpy(dtype=float, na_value=np.nan)
    return None


@dataclass(frozen=True)
class Range:
    """From the fifth smallest value to the fifth largest, rounded outward: fit to be published."""

    low: float
    high: float
    is_binary: bool = False  # every value was 0 or 1
    typical: float | None = field(default=None, compare=False)  # a round number near the median


def range_of(values: FloatArray) -> Range | None:
    """None if there are too few rows to hide among."""
    sample = values[:: len(values) // _SAMPLE + 1]
    if all(((some == 0) | (some == 1)).all() for some in (sample, values)):
        return Range(0.0, 1.0, is_binary=True, typical=float(values.mean() > 0.5))
    if len(values) < 2 * _RANK:
        return None
    # The sample's limits lie inside the column's, so few rows are left to sort.
    ordered = np.sort(sample)
    inner_low, inner_high = ordered[_RANK - 1], ordered[-_RANK]
    below = np.append(values[values < inner_low], [inner_low] * _RANK)
    above = np.append(values[values > inner_high], [inner_high] * _RANK)
    low, high = float(np.sort(below)[_RANK - 1]), float(np.sort(above)[-_RANK])
    if not math.isfinite(span := high - low):
        return None
    step = _round_step((span or abs(high) or 1.0) / _FEWEST_STEPS)
    low, high = max(_rounded(low, step, ROUND_FLOOR)), min(_rounded(high, step, ROUND_CEILING))
    return Range(low, high, typical=min(max(_typical(ordered), low), high))


def _typical(ordered: FloatArray) -> float:
    """The median, rounded to between a fiftieth and a fifth of the interquartile range."""
    lower, median, upper = (float(ordered[(len(ordered) - 1) * at // 4]) for at in (1, 2, 3))
    if not 0 < (upper - lower) / 5 < math.inf:
        return median  # half of the subjects share it
    return round(median, -math.floor(math.log10((upper - lower) / 5))) + 0.0


def _round_step(most: float) -> Decimal:
    """1, 2 or 5 times a power of ten."""
    unit = Decimal(1).scaleb(Decimal(most).adjusted())
    return unit * max(digit for digit in (1, 2, 5) if digit == 1 or digit * unit <= most)


def _rounded(value: float, step: Decimal, direction: str) -> list[float]:
    """To the step, and to one digit, which keeps a small positive limit from becoming 0."""
    exact = Decimal(repr(value))
    units = step, Decimal(1).scaleb(exact.adjusted())
    return [float((exact / unit).to_integral_value(direction) * unit) + 0.0 for unit in units]
