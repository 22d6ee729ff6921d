"""What a formula's factors say: the columns that they read, and short names for their terms."""

import ast
import builtins
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any

_NAMESPACES = {"np", "contr"}


def columns_of(factor: Any, available: Collection[str]) -> list[str]:
    """The columns that a factor needs, whether or not they are available.

    formulaic's own list leaves out a column named like one of its functions, such as `scale`.
    """
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    tree, quoted = _parse(factor.expr)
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
                    columns.append(quoted.get(name, name))
    return columns


def uses_caret(factor: Any) -> bool:
    """Whether Python code has a `^`, which R users mean as a power."""
    if factor.eval_method.value != "python":
        return False
    return any(isinstance(node, ast.BitXor) for node in ast.walk(_parse(factor.expr)[0]))


def coded_column(factor: Any) -> str | None:
    """The column whose values are a categorical factor's levels, unless they are computed."""
    if factor.eval_method.value == "lookup":
        return factor.expr
    tree, quoted = _parse(factor.expr)
    match tree:
        case ast.Call(ast.Name("C"), [ast.Name(name), *_]):
            return quoted.get(name, name)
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


def _parse(expression: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree, and the back-quoted names that its stand-in identifiers replace."""
    quoted = {f"_quoted_{i}": name for i, name in enumerate(re.findall("`(.*?)`", expression))}
    for identifier, name in quoted.items():
        expression = expression.replace(f"`{name}`", identifier, 1)
    return ast.parse(expression.strip(), mode="eval").body, quoted
