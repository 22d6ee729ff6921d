"""The functions that a formula's code is given, so that True and 1 mean the same in it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

_LARGEST_INTEGER = 2.0**62


def as_levels(values: pd.Series, levels: Iterable[Any]) -> pd.Series:
    """Write True as 1, or 1 as True, where the levels do. pandas would match neither."""
    spelling = {level: level for level in levels}
    if 0 not in spelling and 1 not in spelling:
        return values
    return pd.Series([spelling.get(value, value) for value in values], values.index, dtype=object)


def _categorical(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Any:
    """formulaic's C(), which alone would give the reference level to a value spelt otherwise."""
    from formulaic import FactorValues
    from formulaic.transforms import encode_contrasts

    def encoder(
        values: Any, reduced_rank: bool, drop_rows: Any, encoder_state: Any, model_spec: Any
    ) -> Any:
        known = encoder_state.get("categories", ()) if levels is None else levels
        return encode_contrasts(
            as_levels(pd.Series(getattr(values, "__wrapped__", values)), known),
            contrasts=contrasts,
            levels=levels,
            reduced_rank=reduced_rank,
            _state=encoder_state,
            _spec=model_spec,
        )

    return FactorValues(data, kind="categorical", spans_intercept=spans_intercept, encoder=encoder)


def _number(values: Any) -> Any:
    """On booleans NumPy's + is "or", pandas' - is "not", and exp has three digits."""
    return values.astype(np.int64) if _kind(values) == "b" else values


def _not(values: Any) -> Any:
    """On 0 and 1 Python's ~ gives -1 and -2, which are both true."""
    if _kind(values) not in ("i", "u", "f") or np.ndim(values) == 0:
        return ~values
    other = ~np.isin(values, (0, 1))
    if other.any():
        raise ValueError(
            f"~ means 'not', but meets values other than 0 and 1 in {other.sum()} row(s), first "
            f"in row {other.argmax()}. Write a comparison, such as x == 0."
        )
    return values == 0


def _power(base: Any, exponent: Any) -> Any:
    """Whole numbers would overflow without a word, as in year**6."""
    result = base**exponent
    if _kind(result) != "i":
        return result
    real = (1.0 * base) ** exponent
    return real if np.any(np.abs(real) > _LARGEST_INTEGER) else result


def _same(values: Any) -> Any:
    return values


def _kind(values: Any) -> str | None:
    return getattr(getattr(values, "dtype", None), "kind", None)


# Fitted formulas hold these names, so they must stay.
FUNCTIONS = {"C": _categorical, "_number": _number, "_not": _not, "_power": _power, "_same": _same}
