"""The one list of the syntax that is known to work row by row, and the rewriting of that syntax.

`operation_of` reads the list. Code outside it still runs, but is tested on every row alone, and
cannot be saved. Of the operations in it, the export saves those that it has an expression for.
"""

import ast
import copy
import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from agelogit._formula._parsing import factors_of, is_code, syntax_tree, with_expressions

SPLINES = {"bs", "cc", "cr", "cs", "ns"}
SCALINGS = {"center", "scale", "standardize"}
LEARNING = {*SPLINES, *SCALINGS, "poly"}  # these remember the training data

_BOUNDS = "lower_bound upper_bound"
# Spellings, with a dot before a method's: the operation, and then its parameters. Those before the
# semicolon are combined row by row; the others are options, which must read no column.
_CALLS = {
    "I _number _same _labels": ("identity", "x"),
    "_not": ("not", "x"),
    "abs .abs": ("absolute", "x"),
    "pow _power": ("power", "x exp"),
    "round np.round .round": ("round", "x; decimals"),
    "np.clip .clip": ("clip", "x lower upper"),
    "np.where": ("where", "condition x y"),
    "np.isin .isin": ("isin", "x; values"),
    "np.digitize": ("digitize", "x; bins"),
    ".between": ("between", "x left right"),
    ".map": ("map", "x; mapping"),
    ".astype": ("astype", "x; dtype"),
    "C": ("C", "x; contrasts levels"),
    "center": ("center", "x"),
    "scale": ("scale", "x; center scale ddof"),
    "standardize": ("standardize", "x; center rescale ddof"),
    "poly": ("poly", "x; degree raw"),
    "ns": ("ns", f"x; df knots {_BOUNDS}"),
    "bs": ("bs", f"x; df knots degree include_intercept {_BOUNDS} extrapolation"),
    **{
        one: (one, f"x; df knots {_BOUNDS} constraints extrapolation") for one in ("cr", "cs", "cc")
    },
    "exp10 np.around np.asarray np.interp _interp np.nan_to_num .to_numpy .apply": ("other", "x"),
    ".add .sub .mul .div .pow .mod .eq .ne .lt .le .gt .ge": ("other", "x other"),
    "np.isclose .fillna": ("other", "x value"),
    ".where .mask": ("other", "x cond other"),
}
_SIGNATURES = {name: entry for names, entry in _CALLS.items() for name in names.split()}
_OPERATORS: dict[type, str] = {
    **{ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide"},
    **{ast.FloorDiv: "floor_divide", ast.Mod: "remainder", ast.Pow: "power"},
    **{
        ast.BitAnd: "bitwise_and",
        ast.BitOr: "bitwise_or",
        ast.LShift: "other",
        ast.RShift: "other",
    },
    **{ast.Eq: "equal", ast.NotEq: "not_equal", ast.Lt: "less", ast.LtE: "less_equal"},
    **{ast.Gt: "greater", ast.GtE: "greater_equal"},
    **{ast.UAdd: "identity", ast.USub: "negative", ast.Invert: "not"},
}
_ACROSS_COLUMNS = {f"np.{f}" for f in ("all", "any", "max", "mean", "median", "min", "prod", "sum")}
_TYPES = {"int", "float", "bool", "'int'", "'float'", "'bool'", "np.int64", "np.float64"}
_DATE_PARTS = {"year", "quarter", "month", "day", "dayofyear", "dayofweek", "days"}
_LOGARITHMS = {"exp", "exp2", "log", "log10", "log2"}

_ARITHMETIC_METHODS = {"add", "radd", "sub", "rsub", "subtract", "div", "truediv", "pow", "dot"}
# These are right on booleans, and what they give may be used as a mask or as levels.
_RIGHT_ON_BOOLEANS = re.compile("logical_.*|bitwise_.*|multiply|maximum|minimum|fmax|fmin|abs.*")


class Operation(NamedTuple):
    """One step of a factor's code, however it is spelt."""

    name: str
    operands: list[ast.expr]  # the constant None stands for one that is left out
    options: dict[str, ast.expr]
    has_unknown_options: bool = False


def operation_of(node: ast.expr) -> Operation | None:
    """None for a name, a constant, and whatever is not in the list."""
    match node:
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            name = _OPERATORS.get(type(operator))
            return Operation(name, [left, right], {}) if name else None
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return Operation(_OPERATORS[type(sign)], [operand], {})
        case ast.Attribute(column, "values"):
            return Operation("other", [column], {})
        case ast.Attribute(ast.Attribute(dates, "dt"), part) if part in _DATE_PARTS:
            return Operation("other", [dates], {})
        case ast.Call() if not any(isinstance(argument, ast.Starred) for argument in node.args):
            return _called(node)
    return None


def _called(call: ast.Call) -> Operation | None:
    spelling, values = ast.unparse(call.func), call.args
    words = {str(word.arg): word.value for word in call.keywords}
    if ufunc := _ufunc_of(call.func):
        return Operation(ufunc.__name__.replace("fabs", "absolute"), values, words, bool(words))
    if isinstance(call.func, ast.Attribute) and ast.unparse(call.func.value) != "np":
        spelling, values = f".{call.func.attr}", [call.func.value, *values]
    match spelling, [*values, *words.values()]:
        case "np.select", [ast.List(tests), ast.List(items), *rest] if len(tests) == len(items):
            operands = [*tests, *items, *(rest or [ast.Constant(0)])]
            return Operation(
                "select", operands, {}, len(rest) > 1 or bool(words.keys() - {"default"})
            )
        case "sum", [ast.List(items)]:
            return Operation("other", items, {})
        case _, [ast.List(items), ast.Constant(0)] if spelling in _ACROSS_COLUMNS:
            return Operation("other", items, {}) if words.keys() <= {"axis"} else None
        case ".astype", [_, *kind] if [*map(ast.unparse, kind)] not in [[one] for one in _TYPES]:
            return None
        case ".apply", [_, *function] if [*map(type, function)] != [ast.Lambda]:
            return None
        case "np.where", [_] | [_, _]:
            return None
    if spelling not in _SIGNATURES or not values or words.keys() & {"method", "limit"}:
        return None
    name, signature = _SIGNATURES[spelling]
    parameters, by_row = signature.replace(";", "").split(), signature.partition(";")[0].split()
    given = dict(zip([*parameters, *map(str, range(len(values)))], values, strict=False))
    if given.keys() & words.keys():
        return None
    given |= words
    operands = [given.pop(parameter, ast.Constant(None)) for parameter in by_row]
    return Operation(name, operands, given, not given.keys() <= set(parameters))


def _ufunc_of(function: ast.expr) -> np.ufunc | None:
    """The NumPy function that this names, if it works element by element."""
    match function:
        case ast.Attribute(ast.Name("np"), name):
            found = vars(np).get(name)
            return found if isinstance(found, np.ufunc) and found.signature is None else None
        case ast.Name(name) if name in _LOGARITHMS:
            return vars(np)[name]
    return None


def rewritten(formula: Any) -> tuple[Any, dict[str, str]]:
    """The formula to compute, and the user's words for each factor that has changed.

    Code is rewritten where formulaic or NumPy would compute something else than it says.
    """
    code = {
        factor.expr: ast.unparse(_Rewriter().visit(syntax_tree(factor)))
        for factor in factors_of(formula)
        if is_code(factor)
    }
    written = {new: old for old, new in code.items() if new != old}
    return with_expressions(formula, lambda f: code.get(f.expr, f.expr)), written


def as_written(text: str, written: dict[str, str]) -> str:
    """A term's name or a message, with the factors in the user's words."""
    if not written:
        return text
    longest_first = sorted(written, key=len, reverse=True)
    return re.sub("|".join(map(re.escape, longest_first)), lambda match: written[match[0]], text)


def without_helpers(node: ast.AST) -> ast.AST:
    """A part of the rewritten code as the user wrote it, for a message."""
    return _Restorer().visit(copy.deepcopy(node))


class _Rewriter(ast.NodeTransformer):
    def __init__(self) -> None:
        self.calls: Counter[str] = Counter()

    def visit(self, node: ast.AST) -> Any:
        # Code in a scope of its own cannot see the functions, and Python's booleans add up rightly.
        if isinstance(node, ast.Lambda):
            return node
        if isinstance(node, ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp):
            node.generators[0].iter = self.visit(node.generators[0].iter)
            return node
        match self.generic_visit(node):
            case ast.BinOp(left, ast.Pow(), right):
                return _call("_power", _number(left), _number(right))
            case ast.BinOp(_, ast.Mult() | ast.BitAnd() | ast.BitOr()):
                pass
            case ast.BinOp(left, operator, right):
                return ast.BinOp(_number(left), operator, _number(right))
            case ast.UnaryOp(ast.Invert(), operand):
                return _call("_not", operand)
            case ast.UnaryOp(ast.USub() as sign, operand):
                return ast.UnaryOp(sign, _number(operand))
            case ast.Call() as call:
                return self._function(call)
        return node

    def _function(self, call: ast.Call) -> ast.expr:
        ufunc = _ufunc_of(call.func)
        match call:
            case ast.Call(ast.Name("exp10"), [exponent]):  # formulaic's is x**10
                return ast.BinOp(ast.Constant(10.0), ast.Pow(), exponent)
            case ast.Call(ast.Attribute(ast.Name("np"), "interp")):
                call.func = ast.Name("_interp", ast.Load())
            case _ if _chooses_text(call):
                return _call("_labels", call)
            case ast.Call(_, [operand], []) if ufunc is np.invert:
                return _call("_not", operand)
            case _ if ufunc and not _RIGHT_ON_BOOLEANS.fullmatch(ufunc.__name__):
                call.args = [_number(argument) for argument in call.args]
            case ast.Call(ast.Attribute(owner, name) as method) if name in _ARITHMETIC_METHODS:
                method.value = _number(owner)
            case ast.Call(ast.Name(name), [_, *_]) if name in LEARNING:
                # Of calls with the same text, formulaic lets only one remember the training data.
                text = ast.unparse(call)
                for _ in range(self.calls[text]):
                    call.args[0] = _call("_same", call.args[0])
                self.calls[text] += 1
        return call


class _Restorer(ast.NodeTransformer):
    def visit(self, node: ast.AST) -> Any:
        match self.generic_visit(node):
            case ast.Call(ast.Name("_number" | "_same" | "_labels"), [operand]):
                return operand
            case ast.Name("_interp"):
                return ast.Attribute(ast.Name("np"), "interp")
            case ast.Call(ast.Name("_not"), [operand]):
                return ast.UnaryOp(ast.Invert(), operand)
            case ast.Call(ast.Name("_power"), [base, exponent]):
                return ast.BinOp(base, ast.Pow(), exponent)
        return node


def _chooses_text(call: ast.Call) -> bool:
    """As in np.where(x > 3, 'high', 'low')."""
    name, operands, *_ = operation_of(call) or ("", [])
    is_text = (isinstance(one, ast.Constant) and isinstance(one.value, str) for one in operands)
    return name in ("where", "select") and any(is_text)


def _number(node: ast.expr) -> ast.expr:
    return node if isinstance(node, ast.Constant | ast.Starred) else _call("_number", node)


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])
