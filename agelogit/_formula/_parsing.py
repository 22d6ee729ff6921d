"""Read the text of a formula, and refuse the formulas that no estimator here can use."""

from collections.abc import Collection
from typing import Any

from agelogit._formula._factors import (
    columns_of,
    factors_of,
    is_code,
    uses_caret,
    with_expressions,
)
from agelogit._formula._quoting import column_named, hide_quoted, show_quoted
from agelogit._utils import import_extra

_EXAMPLE = 'Formula("age * treatment + C(stage)")'


def parse_formula(text: Any) -> Any:
    """formulaic's formula, with the factors as they were written."""
    formulaic = import_extra("formulaic", "formula")
    if not isinstance(text, str):
        raise ValueError(f"formula must be text, as in {_EXAMPLE}, not {text!r}.")
    try:
        formula = formulaic.Formula(hide_quoted(text, but_identifiers=True))
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"The formula {text!r} cannot be read. Name each column, as in {_EXAMPLE}. "
            "A name with spaces or signs goes between back quotes, as in `body mass`. "
            f"formulaic says: {show_quoted(str(error))}"
        ) from error
    if not isinstance(formula, formulaic.SimpleFormula):
        raise ValueError(
            f"The formula {text!r} has a left-hand side or several parts. Give only the "
            f"covariates, as in {_EXAMPLE}; the outcome goes to fit as y, from make_outcome."
        )
    if "1" not in map(str, formula):
        raise ValueError(
            f"The formula {text!r} removes the intercept, but the estimators always fit one. "
            "Leave out the '0 +' or '- 1': Formula adds no intercept column."
        )
    formula = with_expressions(formula, _as_written)
    if any(map(uses_caret, factors_of(formula))):
        raise ValueError(
            f"The formula {text!r} has a ^ inside a function, where it is Python's bitwise xor. "
            "For a power write **, as in I(age**2)."
        )
    return formula


def formula_columns(text: str, available: Collection[str] = ()) -> list[str]:
    """The columns that a formula reads, in its order, whether or not they are `available`.

    In code, a name that Python has, such as `id`, is a column only if it is among those.
    """
    factors = factors_of(parse_formula(text))
    return list(dict.fromkeys(name for f in factors for name in columns_of(f, available)))


def loose_factors(text: str) -> Any:
    """Each factor as a term of its own. Multiplying out a stranger's terms could take for ever."""
    formulaic = import_extra("formulaic", "formula")
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import Term

    try:
        tokens = DefaultFormulaParser().get_tokens(hide_quoted(text, but_identifiers=True))
        code = [token.to_factor() for token in tokens if token.kind is token.Kind.PYTHON]
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"The formula {text!r} cannot be read.") from error
    return with_expressions([Term([factor]) for factor in code], _as_written)


def _as_written(factor: Any) -> str:
    return show_quoted(factor.expr) if is_code(factor) else column_named(factor.expr)
