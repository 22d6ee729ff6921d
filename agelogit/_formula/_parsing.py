"""Parsing: from a formula's text to its factors, and the columns that each of them reads.

A factor, as in formulaic, is whatever a term multiplies: a column, or a piece of Python code.
"""

import ast
import builtins
import keyword
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from agelogit._formula._formulaic import code_factors
from agelogit._utils import import_extra, message

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_STRING_OR_QUOTED = re.compile(rf"{STRING}|`([^`]+)`")
_STAND_IN = re.compile(r"_quoted_((?:[0-9a-f]{2})+)_")
_LONE_DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.])")  # R's "all other columns"
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_NAMESPACES = {"np", "contr"}
_EXAMPLE = '<<Formula(|--formula >>"age * treatment + C(stage)"<<)|>>'


def parse_formula(text: Any) -> Any:
    """formulaic's formula, with the factors as they were written."""
    formulaic = import_extra("formulaic", "formula")

    def refusal(fault: str, **fields: Any) -> ValueError:
        return ValueError(message("The formula {text!r} " + fault, text=text, **fields))

    if not isinstance(text, str):
        raise ValueError(message(f"formula must be text, as in {_EXAMPLE}, not {{f!r}}.", f=text))
    try:
        formula = formulaic.Formula(hide_quoted(text, but_identifiers=True))
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        has_dot = _LONE_DOT.search(_STRING_OR_QUOTED.sub("_", text))
        raise refusal(
            f"cannot be read. Name each column, as in {_EXAMPLE}. A name with spaces or signs goes "
            "between back quotes, <<as in `body mass`|and the formula then between single quotes: "
            "'sex + `body mass`'>>.[[ formulaic says: {reason}]]",
            reason=None if has_dot else show_quoted(_COLOUR.sub("", str(error))),
        ) from error
    if not isinstance(formula, formulaic.SimpleFormula):
        raise refusal(
            f"has a left-hand side or several parts. Give only the covariates, as in {_EXAMPLE}; "
            "<<the outcome goes to fit as y, from make_outcome|--time and --event give the "
            "outcome>>."
        )
    if "1" not in map(str, formula):
        raise refusal(
            "removes the intercept, but the estimators always fit one. Leave out the '0 +' or "
            "'- 1'<<: Formula adds no intercept column|>>."
        )
    formula = with_expressions(formula, _without_stand_ins)
    if any(isinstance(node, ast.BitXor) for f in factors_of(formula) for node in nodes_of(f)):
        raise refusal(
            "has a ^ inside a function, where it is Python's bitwise xor. For a power write **, "
            "as in I(age**2)."
        )
    return formula


def parse_code(text: str) -> Any:
    """Each piece of code as a term of its own. Multiplying out a file's terms might never end."""
    formulaic = import_extra("formulaic", "formula")
    try:
        code = code_factors(hide_quoted(text, but_identifiers=True))
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"The formula {text!r} cannot be read.") from error
    return with_expressions(formula_of([factor] for factor in code), _without_stand_ins)


def formula_of(terms: Iterable[Iterable[Any]]) -> Any:
    """formulaic's formula, from the factors of each term."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Term

    return SimpleFormula([Term(factors) for factors in terms])


def with_expressions(formula: Any, expression: Callable[[Any], str]) -> Any:
    """The same terms, with `expression(factor)` as the text of each factor."""
    new = {f: type(f)(expression(f), eval_method=f.eval_method) for f in factors_of(formula)}
    return formula_of([new[factor] for factor in term.factors] for term in formula)


def factors_of(formula: Any) -> list[Any]:
    return list(dict.fromkeys(factor for term in formula for factor in term.factors))


def is_code(factor: Any) -> bool:
    return factor.eval_method.value == "python"


def syntax_tree(factor: Any) -> ast.expr:
    """The tree of a factor that is code, with stand-ins for its back-quoted names."""
    try:
        return ast.parse(hide_quoted(factor.expr).strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"The term {factor.expr!r} cannot be read. Put back quotes only around the names "
            "that have spaces or signs."
        ) from error


def nodes_of(factor: Any) -> Iterator[ast.AST]:
    return ast.walk(syntax_tree(factor)) if is_code(factor) else iter(())


def functions_of(factor: Any) -> set[str]:
    """The names of the functions that a factor calls."""
    return {ast.unparse(node.func) for node in nodes_of(factor) if isinstance(node, ast.Call)}


def columns_of(factor: Any, available: Collection[str]) -> list[str]:
    """The columns that a factor needs, whether or not they are available.

    formulaic's own list leaves out a column named like one of its functions, such as `scale`.
    """
    if not is_code(factor):
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    return columns_in(syntax_tree(factor), available)


def columns_in(tree: ast.AST, available: Collection[str]) -> list[str]:
    """The columns that a piece of code needs."""
    nodes = list(ast.walk(tree))
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    modules = [node.value for node in nodes if isinstance(node, ast.Attribute)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    columns = []
    for node in nodes:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                columns.append(name)
            case ast.Name(name) if node not in functions and name not in local:
                is_module = name in _NAMESPACES and node in modules
                if not is_module and (name in available or not hasattr(builtins, name)):
                    columns.append(column_named(name))
    return columns


def coded_column(factor: Any) -> str | None:
    """The column `x` of the factor `x` or `C(x, ...)`, after which its levels' terms are named."""
    if not is_code(factor):
        return factor.expr
    match syntax_tree(factor):
        case ast.Call(ast.Name("C"), [ast.Name(name), *_]):
            return column_named(name)
    return None


def bare_column(node: ast.expr, inside: str = "") -> str | None:
    """The name in `x`, `Q('x')` or `I(x)`, which may stand first in a call of `inside`."""
    match node:
        case ast.Name(identifier):
            return column_named(identifier)
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
        case ast.Call(ast.Name("I"), [operand], []):
            return bare_column(operand)
        case ast.Call(ast.Name(function), [first, *_]) if function == inside:
            return bare_column(first)
    return None


def stand_in(name: str) -> str:
    """An identifier for a back-quoted name, which spells out its bytes.

    formulaic's own are the same for `CD4+` and `CD4-`, or random, and it keeps what a term has
    learnt under them.
    """
    return f"_quoted_{name.encode().hex()}_"


def hide_quoted(code: str, *, but_identifiers: bool = False) -> str:
    """Put stand-ins for back-quoted names. `but_identifiers` lets `age` and age stay one factor."""

    def hide(match: re.Match[str]) -> str:
        name = match[1]
        if name is None or (
            but_identifiers and name.isidentifier() and not keyword.iskeyword(name)
        ):
            return match[0]
        return f" {stand_in(name)} "

    return _STRING_OR_QUOTED.sub(hide, code)


def show_quoted(text: str) -> str:
    return _STAND_IN.sub(lambda match: f"`{column_named(match[0])}`", text)


def column_named(identifier: str) -> str:
    """The name that an identifier stands for, which may be itself."""
    match = _STAND_IN.fullmatch(identifier)
    return bytes.fromhex(match[1]).decode() if match else identifier


def _without_stand_ins(factor: Any) -> str:
    return show_quoted(factor.expr) if is_code(factor) else column_named(factor.expr)
