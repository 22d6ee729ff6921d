"""Imputed copies of X, which are scored one by one."""

from collections.abc import Mapping
from typing import Any

from agelogit._data import check_length, check_same_index
from agelogit._estimators import is_model, naming


def read_copies(X: Any, y: Any) -> list[Any]:
    """A list of tables is the copies. Anything else, also a list of rows, is the only one."""
    if not isinstance(X, list | tuple) or not any(len(getattr(x, "shape", ())) == 2 for x in X):
        return [X]
    for at, copy in enumerate(X):
        if len(getattr(copy, "shape", ())) != 2:
            raise TypeError(
                f"X is a list of imputed copies, but X[{at}] is a {type(copy).__name__}. Make each "
                "copy a data frame or an array of subjects by columns."
            )
        check_length(f"X[{at}]", copy.shape[0], len(y))
        check_same_index(**{"X[0]": X[0], f"X[{at}]": copy, "y": y})
    return list(X)


def models_by_copy(models: Mapping[Any, Any], n_copies: int, n_rows: int) -> list[dict[Any, Any]]:
    """One model or array of risks serves every copy. A list of them has one for each."""
    lists = {}
    for name, given in models.items():
        is_list = isinstance(given, list | tuple) and len(given) > 0
        is_list = is_list and (
            is_model(given[0]) or getattr(given[0], "shape", ())[:1] == (n_rows,)
        )
        lists[name] = given if is_list else [given] * n_copies
        if len(lists[name]) != n_copies:
            with naming(name):
                raise ValueError(
                    f"There are {len(given)} models or arrays of risks for {n_copies} imputed "
                    "copies of X. Pass X as a list with a copy for each, or one pooled model."
                )
    return [{name: own[at] for name, own in lists.items()} for at in range(n_copies)]
