"""Which terms a name stands for. Their own names say so, and are all that a saved model has."""

import ast
import re
from collections.abc import Collection
from typing import Any

from agelogit._estimators import final_model, innermost
from agelogit._formula import Formula, columns_in, hide_quoted
from agelogit._regression import TIME_TERM
from agelogit._utils import listed, warn

_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")
_LEVEL = re.compile(r"\[.*?\](?=:|$)", re.DOTALL)


def chosen_terms(model: Any, terms: Any) -> list[int]:
    """Positions among the model's terms."""
    estimates = final_model(model)._fitted
    known, (steps, estimator) = estimates.terms, innermost(model)
    if isinstance(terms, str):
        formulas = [step for step in steps if isinstance(step, Formula)]
        raw = [name for formula in formulas for name in formula.feature_names_in_]
        uses = [_variables(term, raw) for term in known]
        if estimates.origin.entry_column is not None and hasattr(estimator, "feature_names_in_"):
            entry = estimator.feature_names_in_[estimates.origin.entry_column]
            uses[known.index(TIME_TERM)] |= _variables(entry, raw)
        wanted = set(_factors(terms, raw))
        # A term with a level, such as race[black], stands for itself and not for its factor.
        is_level = terms.endswith("]") and terms not in raw
        chosen = [at for at, used in enumerate(uses) if wanted <= used and not is_level]
        if chosen and not formulas and steps:
            _warn_about_products(terms, [one for at, one in enumerate(known) if at not in chosen])
        if chosen or terms in known:
            return chosen or [known.index(terms)]
        raise ValueError(f"No term uses {terms!r}. The terms are {listed(known, 40)}. List some.")
    names = list(terms)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"terms is {names!r}. List at least one term, and each once.")
    parts = [[known.index(one)] if one in known else chosen_terms(model, str(one)) for one in names]
    return list(dict.fromkeys(at for part in parts for at in part))


def _warn_about_products(variable: str, others: list[str]) -> None:
    """PolynomialFeatures writes `age^2` and `age dose`, which may as well be columns' names."""
    if alike := [one for one in others if re.search(rf"(^| ){re.escape(variable)}($|[ ^])", one)]:
        warn(
            f"The test of {variable!r} leaves out {listed(alike)}: only a Formula says which terms "
            "use a variable. List the terms to test."
        )


def _factors(term: str, raw: Collection[str]) -> list[str]:
    """`np.log(dose):race[black]` has the factors `np.log(dose)` and `race`."""
    factors = []
    while term:
        # A column's own name may hold a colon or a bracket.
        names = [name for name in raw if re.match(rf"{re.escape(name)}($|[:\[])", term)]
        end = max(map(len, names)) if names else _end_of_code(term)
        level = _LEVEL.match(term, end)
        factors.append(term[:end])
        term = term[(level.end() if level else end) + 1 :]
    return factors or [""]


def _end_of_code(term: str) -> int:
    depth = 0
    for at, letter in enumerate(_QUOTED.sub(lambda match: "_" * len(match[0]), term)):
        if letter in ":[" and depth == 0:
            return at
        depth += (letter == "(") - (letter == ")")
    return len(term)


def _variables(term: str, raw: Collection[str]) -> set[str]:
    """A term's factors, and the columns that they read."""
    factors = _factors(term, raw)
    variables = set(factors)
    for factor in factors:
        # Without the formula, only a call is surely code: "age-group" may be a column.
        if factor not in raw and (raw or re.fullmatch(r"[\w.]+\(.*\)", factor)):
            try:
                tree = ast.parse(hide_quoted(factor), mode="eval")
            except SyntaxError:
                continue
            variables.update(columns_in(tree, raw or re.findall(r"\w+", factor)))
    return variables
