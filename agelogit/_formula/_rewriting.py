"""Rewrite a formula's code where formulaic or NumPy would compute something else than it says."""

import ast
import copy
import re
from collections import Counter
from typing import Any

import numpy as np

from agelogit._formula._factors import factors_of, is_code, syntax_tree, with_expressions

LEARNING = {"bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize"}
_LOGARITHMS = {"exp", "exp2", "log", "log10", "log2"}
_ARITHMETIC_METHODS = {"add", "radd", "sub", "rsub", "subtract", "div", "truediv", "pow", "dot"}
# These are right on booleans, and what they give may be used as a mask or as levels.
_RIGHT_ON_BOOLEANS = re.compile("logical_.*|bitwise_.*|multiply|maximum|minimum|fmax|fmin|abs.*")


def rewritten(formula: Any) -> tuple[Any, dict[str, str]]:
    """The formula to compute, and the user's words for each factor that has changed."""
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
    """A part of the rewritten code, for a message."""
    return _Restorer().visit(copy.deepcopy(node))


def ufunc_of(function: ast.expr) -> np.ufunc | None:
    """The NumPy function that this names, if it works element by element."""
    match function:
        case ast.Attribute(ast.Name("np"), name):
            found = vars(np).get(name)
            return found if isinstance(found, np.ufunc) and found.signature is None else None
        case ast.Name(name) if name in _LOGARITHMS:
            return vars(np)[name]
    return None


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
        ufunc = ufunc_of(call.func)
        match call:
            case ast.Call(ast.Name("exp10"), [exponent]):  # formulaic's is x**10
                return ast.BinOp(ast.Constant(10.0), ast.Pow(), exponent)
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
            case ast.Call(ast.Name("_number" | "_same"), [operand]):
                return operand
            case ast.Call(ast.Name("_not"), [operand]):
                return ast.UnaryOp(ast.Invert(), operand)
            case ast.Call(ast.Name("_power"), [base, exponent]):
                return ast.BinOp(base, ast.Pow(), exponent)
        return node


def _number(node: ast.expr) -> ast.expr:
    return node if isinstance(node, ast.Constant | ast.Starred) else _call("_number", node)


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])
