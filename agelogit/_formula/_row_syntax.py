"""Tell from its syntax which parts of a factor work row by row. All others are in doubt."""

import ast
from collections.abc import Collection

from agelogit._formula._factors import columns_in
from agelogit._formula._rewriting import LEARNING, ufunc_of

# Row by row in every argument.
_FUNCTIONS = {"I", "abs", "pow", "round", "exp10", "_not", "_number", "_power", "_same"}
_FUNCTIONS |= {"np.clip", "np.round", "np.around", "np.nan_to_num", "np.isclose"}
_METHODS = {"abs", "between", "clip", "round", "where", "mask", "fillna", "to_numpy"}
_METHODS |= {"add", "sub", "mul", "div", "pow", "mod", "eq", "ne", "lt", "le", "gt", "ge"}
# Row by row in the first, provided that the others read no column.
_FUNCTIONS_OF_ONE = {"C", "np.digitize", "np.interp", "np.isin", "np.asarray", *LEARNING}
_METHODS_OF_ONE = {"isin", "map"}
# Row by row over a list of columns, with axis=0.
_REDUCTIONS = {"all", "any", "max", "mean", "median", "min", "prod", "sum"}
_REMEMBERED = {"center", "scale", "rescale", "knots", "lower_bound", "upper_bound"}
_TYPES = {"int", "float", "bool", "'int'", "'float'", "'bool'", "np.int64", "np.float64"}
_DATE_PARTS = {"year", "quarter", "month", "day", "dayofyear", "dayofweek", "days"}


def doubtful_parts(tree: ast.expr, columns: Collection[str]) -> list[ast.expr]:
    """The largest parts that may look at other rows. If they do not, neither does the whole."""
    learning = [ast.unparse(call) for call in learning_calls(tree)]
    if len(set(learning)) < len(learning):  # only one of them remembers the training data
        return [tree]
    operands = _operands(tree, columns)
    if operands is None:
        return [tree]
    return [part for operand in operands for part in doubtful_parts(operand, columns)]


def learning_calls(tree: ast.expr) -> list[ast.Call]:
    """The calls that learn something in fit, such as a mean or knots."""
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return [call for call in calls if ast.unparse(call.func) in LEARNING]


def _operands(node: ast.expr, columns: Collection[str]) -> list[ast.expr] | None:
    """What a node combines row by row, or None if it is not known to."""
    match node:
        case ast.Constant() | ast.Name() | ast.Call(ast.Name("Q"), [ast.Constant()]):
            return []
        case ast.BinOp(left, operator, right) if not isinstance(operator, ast.MatMult):
            return [left, right]
        case ast.UnaryOp(ast.USub() | ast.UAdd() | ast.Invert(), operand):
            return [operand]
        case ast.Compare(left, [test], [right]) if not isinstance(test, ast.In | ast.NotIn):
            return [left, right]
        case ast.Attribute(column, "values"):
            return [column]
        case ast.Attribute(ast.Attribute(dates, "dt"), part) if part in _DATE_PARTS:
            return [dates]
        case ast.Call() if not any(isinstance(argument, ast.Starred) for argument in node.args):
            return _arguments(node, columns)
    return None


def _arguments(call: ast.Call, columns: Collection[str]) -> list[ast.expr] | None:
    name, values = ast.unparse(call.func), [*call.args, *(word.value for word in call.keywords)]
    if name in _FUNCTIONS or ufunc_of(call.func) or (name == "np.where" and len(values) == 3):
        return values
    if name in _FUNCTIONS_OF_ONE and call.args:
        remembered = _REMEMBERED if name in LEARNING else set()
        rest = call.args[1:] + [word.value for word in call.keywords if word.arg not in remembered]
        return call.args[:1] if _are_fixed(rest, columns) else None
    match call.func, values:
        case ast.Name("sum"), [ast.List(items)]:
            return items
        case ast.Attribute(ast.Name("np"), "select"), [ast.List(tests), ast.List(items), *default]:
            return tests + items + default
        case ast.Attribute(ast.Name("np"), reduction), [ast.List(items), ast.Constant(0)]:
            is_axis = all(word.arg == "axis" for word in call.keywords)
            return items if reduction in _REDUCTIONS and is_axis else None
        case ast.Attribute(ast.Name("np")), _:
            return None
        case ast.Attribute(owner, "astype"), [kind] if ast.unparse(kind) in _TYPES:
            return [owner]
        case ast.Attribute(owner, "apply"), [ast.Lambda()] if _are_fixed(values, columns):
            return [owner]
        case ast.Attribute(owner, method), _ if method in _METHODS_OF_ONE:
            return [owner] if _are_fixed(values, columns) else None
        case ast.Attribute(owner, method), _ if method in _METHODS:
            fills = any(word.arg in ("method", "limit") for word in call.keywords)
            return None if fills else [owner, *values]
    return None


def _are_fixed(nodes: list[ast.expr], columns: Collection[str]) -> bool:
    return not any(
        set(columns_in(node, columns)) & set(columns) or "np.random" in ast.unparse(node)
        for node in nodes
    )
