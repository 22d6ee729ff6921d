"""What a formula's factors say: the columns that they read, and short names for their terms."""

import ast
import builtins
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from agelogit._formula._quoting import column_named, hide_quoted

_NAMESPACES = {"np", "contr"}


def factors_of(formula: Any) -> list[Any]:
    return list(dict.fromkeys(factor for term in formula for factor in term.factors))


def positions_of(factor: Any, spec: Any) -> list[int]:
    """The columns that a factor goes into, not counting the intercept's."""
    return [
        at - 1 for term, own in spec.term_indices.items() if factor in term.factors for at in own
    ]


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


def with_expressions(formula: Any, expression: Callable[[Any], str]) -> Any:
    """The same terms, with `expression(factor)` as the text of each factor."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    new = {f: Factor(expression(f), eval_method=f.eval_method) for f in factors_of(formula)}
    return SimpleFormula([Term(new[factor] for factor in term.factors) for term in formula])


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


def functions_of(factor: Any) -> list[str]:
    """The functions that a factor calls."""
    nodes = ast.walk(syntax_tree(factor)) if is_code(factor) else ()
    return [ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)]


def lists_levels(factor: Any) -> bool:
    """Whether a factor's levels are given in the formula, and not learnt."""
    nodes = ast.walk(syntax_tree(factor)) if is_code(factor) else ()
    return any(isinstance(node, ast.keyword) and node.arg == "levels" for node in nodes)


def uses_caret(factor: Any) -> bool:
    """Whether Python code has a `^`, which R users mean as a power."""
    if not is_code(factor):
        return False
    return any(isinstance(node, ast.BitXor) for node in ast.walk(syntax_tree(factor)))


def coded_column(factor: Any) -> str | None:
    """The column whose values are a categorical factor's levels, unless they are computed."""
    if factor.eval_method.value == "lookup":
        return factor.expr
    match syntax_tree(factor):
        case ast.Call(ast.Name("C"), [ast.Name(name), *_]):
            return column_named(name)
    return None


def readable_names(names: Sequence[str], categorical: Iterable[Any]) -> list[str]:
    """Shorten `C(race, levels=...)[T.black]` to `race[black]`, wherever that stays unique."""
    short = list(names)
    for factor in categorical:
        label = coded_column(factor) or factor.expr
        pattern = re.compile(rf"(?:^|(?<=:)){re.escape(factor.expr)}\[(?:T\.)?")
        short = [f"{label}[".join(pattern.split(name)) for name in short]
    count = Counter(short)
    return [new if count[new] == 1 else old for old, new in zip(names, short, strict=True)]
