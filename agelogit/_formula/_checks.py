"""Checks of a formula: likely slips in its text, dates, and terms that depend on the other rows."""

import ast
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from agelogit._data import refuse_durations
from agelogit._findings import Finding
from agelogit._formula._evaluation import evaluate, namespace
from agelogit._formula._formulaic import code_as_typed
from agelogit._formula._parsing import (
    STRING,
    bare_column,
    column_named,
    columns_in,
    columns_of,
    factors_of,
    hide_quoted,
    is_code,
    nodes_of,
    parse_formula,
    show_quoted,
    syntax_tree,
)
from agelogit._formula._recipe import plain_level
from agelogit._formula._syntax import LEARNING, as_written, operation_of, rewritten
from agelogit._utils import IntArray, listed, message

_STRING_OR_SIGN = re.compile(rf"{STRING}|[][(){{}}&|]")
_LONE_POWER = re.compile(r"(?<![\w.#])(?:([\w.]+#*)\s*(?:\^|\*\*)|(\w+)\s*[*:]\s*\2(?![\w.#]))")
# A function that learns keeps these options from the fit, so they may be computed from a column.
_REMEMBERED = {"center", "scale", "rescale", "knots", "lower_bound", "upper_bound"}
_ROUNDING = 1e-10  # a rule of thumb: sums in another order differ by far less

_Compute = Callable[[slice], np.ndarray]


@dataclass(frozen=True)
class FormulaUse:
    """What a formula's text asks of its columns, which is known before there is a table."""

    columns: list[str]
    factors: set[str]  # the columns in C(), and those compared with text
    compared: list[tuple[str, Any]]  # a column, and a value that it is tested for
    slips: list[Finding]  # those that the text alone shows

    @classmethod
    def of(cls, text: str, available: Collection[str]) -> Self:
        """In code, a name that Python has, such as `id`, is a column only if it is `available`."""
        own, coded, compared = factors_of(parse_formula(text)), [], []
        columns = list(dict.fromkeys(name for f in own for name in columns_of(f, available)))
        for node in (node for factor in own for node in nodes_of(factor)):
            match node:
                case ast.Call(ast.Name("C")):
                    coded.append(bare_column(node, "C"))
                case ast.Compare(
                    column, [ast.Eq() | ast.NotEq()], [ast.Constant(value)]
                ) | ast.Compare(ast.Constant(value), [ast.Eq() | ast.NotEq()], [column]):
                    compared.append((bare_column(column), value))
                case ast.Call(ast.Attribute(column, "isin"), [ast.List(among) | ast.Tuple(among)]):
                    constants = (one for one in among if isinstance(one, ast.Constant))
                    compared += [(bare_column(column), one.value) for one in constants]
        tests = [(str(name), value) for name, value in compared if name in columns]
        factors = set(columns) & {*coded, *(name for name, v in tests if isinstance(v, str))}
        return cls(columns, factors, tests, [*_unbracketed_in(text), *_powers_in(text)])

    def findings(self, X: pd.DataFrame) -> Iterator[Finding]:
        """Likely slips, such as a misspelt level. Text must be categorical in X."""
        yield from self.slips
        for name, value in self.compared:
            if name not in X:
                continue
            if X[name].dtype == "category" and value not in (levels := X[name].cat.categories):
                facts = {"column": name, "value": value, "levels": list(map(plain_level, levels))}
                yield Finding.of("comparison_with_unknown_level", (), **facts)
            elif isinstance(value, str) and X[name].dtype.kind in "biuf":
                yield Finding.of("number_compared_with_text", column=name, value=value)


def refuse_misread_comparisons(text: str, table: pd.DataFrame) -> None:
    """Only where brackets would change a value: `smoker & male == 1` is right for 0 and 1."""

    def values(code: str) -> pd.DataFrame:
        return evaluate(rewritten(parse_formula(f"I(1 * ({code}))"))[0], table, {})

    for finding in _unbracketed_in(text):
        written, meant = finding.values["comparison"], finding.values["bracketed"]
        with suppress(ValueError):
            if np.array_equal(values(written), values(meant)):
                continue
        raise ValueError(finding.message)


def _powers_in(text: str) -> list[Finding]:
    """Powers outside I(), where the grammar takes x**2 for x. (a + b)**2 does mean a * b."""
    grammar = re.sub(STRING, "", hide_quoted(text, but_identifiers=True))
    outside, open_brackets = "", []  # for each bracket, whether Python's code follows it
    for before, letter in zip(f" {grammar}", grammar, strict=False):
        if letter in "({":
            open_brackets.append(letter == "{" or before.isalnum() or before == "_")
        outside += "#" if any(open_brackets) else letter
        if letter in ")}":
            del open_brackets[-1:]
    spans = (match.span(1 if match[1] else 2) for match in _LONE_POWER.finditer(outside))
    return [Finding.of("power_ignored", term=show_quoted(grammar[slice(*at)])) for at in spans]


def _unbracketed_in(text: str) -> Iterator[Finding]:
    """Comparisons such as `x > 3 & b`, which Python reads as `x > (3 & b)`, and R does not."""
    for typed in code_as_typed(hide_quoted(text, but_identifiers=True)):
        code = f"({hide_quoted(typed)}\n)"
        for node in ast.walk(ast.parse(code, mode="eval")):
            if not isinstance(node, ast.Compare):
                continue
            pieces = _split_at_and_or(ast.get_source_segment(code, node) or "")
            trees = [ast.parse(f"({piece}\n)", mode="eval").body for piece in pieces[::2]]
            # One without brackets of its own starts right after the bracket that was added here.
            bare = [one for one in trees if isinstance(one, ast.Compare) and one.col_offset == 1]
            # Nobody means the 4 > 0 in `flags & 4 > 0`, which tests a bit.
            names = [x for one in bare for x in ast.walk(one) if isinstance(x, ast.Name)]
            if len(trees) > 1 and names:
                places = [2 * trees.index(one) for one in bare]
                meant = [f"({piece})" if at in places else piece for at, piece in enumerate(pieces)]
                written, bracketed = (show_quoted(" ".join(words)) for words in (pieces, meant))
                # Brackets alone do not mend x == 1 | 2.
                is_shorthand = any(isinstance(tree, ast.Constant) for tree in trees)
                slip = "comparison_in_shorthand" if is_shorthand else "comparison_without_brackets"
                yield Finding.of(slip, comparison=written, bracketed=bracketed)


def _split_at_and_or(code: str) -> list[str]:
    """At each & and | outside brackets, with those signs as pieces too."""
    pieces, depth, start = [], 0, 0
    for match in _STRING_OR_SIGN.finditer(code):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] in "&|" and not depth:
            pieces += [code[start : match.start()].strip(), match[0]]
            start = match.end()
    return [*pieces, code[start:].strip()]


def refuse_dates(formula: Any, table: pd.DataFrame, written: dict[str, str]) -> None:
    """Outside C(), a date or a difference of dates would get a term for each value, or ticks."""
    dated = {name for name, dtype in table.dtypes.items() if dtype.kind in "mM"}
    for factor in factors_of(formula):
        if not dated & set(columns_of(factor, table.columns)):
            continue
        name, values = as_written(factor.expr, written), table.get(factor.expr)
        if is_code(factor):
            tree = syntax_tree(factor)
            while (step := operation_of(tree)) and step.name in {"identity", *LEARNING}:
                tree = step.operands[0]
            if step and step.name == "C":
                continue
            try:
                with warnings.catch_warnings(action="ignore"):
                    values = np.ravel(_part_computer(tree, table)(slice(None)))
            except Exception:  # the user's code, whose fault the evaluation names
                continue
        refuse_durations(name, values)
        if types.infer_dtype(values) in ("date", "datetime", "datetime64"):
            text = (
                "<<X|The file>> holds dates in {name!r}. Convert them to numbers, such as calendar "
                "years."
            )
            raise ValueError(message(text, name=name))


def refuse_whole_column_terms(spec: Any, table: pd.DataFrame, written: dict[str, str]) -> None:
    """Refuse a term such as `age - age.mean()`, whose value in one row depends on the other rows.

    Syntax from the list costs nothing here. Any other is computed for every distinct row alone, in
    fit and at each prediction, so that nothing rests on a sample.
    """
    for factor in filter(is_code, factors_of(spec.formula)):
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            is_sound = _works_by_row(factor, spec, table)
        if not is_sound:
            raise whole_column_error(as_written(factor.expr, written))


def whole_column_error(term: str) -> ValueError:
    return ValueError(
        f"A subject's value of {term!r} depends on the other rows, so predictions would be "
        "wrong. Write fixed numbers, or use center() or scale(), which remember the training data."
    )


def _works_by_row(factor: Any, spec: Any, table: pd.DataFrame) -> bool:
    def whole_term(rows: slice) -> np.ndarray:
        return _columns_with(factor, spec, table.iloc[rows].reset_index(drop=True))

    tree, settled = syntax_tree(factor), True
    for part in _doubtful_parts(tree, table.columns):
        # Only formulaic has what a factor has learnt, and it is much slower.
        if _learning_calls(part) or ast.unparse(part).startswith(("C(", "hashed(")):
            settled = False
            continue
        read = _columns_read(part, table)
        compute = _part_computer(part, read)
        if read.shape[1] and _is_summary(compute):
            return False  # even where this table hides it, as when the median is the maximum
        settled = settled and _same_alone(compute, read)
    return settled or _same_alone(whole_term, _columns_read(tree, table))


def _doubtful_parts(tree: ast.expr, columns: Collection[str]) -> list[ast.expr]:
    """The largest parts that may look at other rows. If they do not, neither does the whole."""
    if isinstance(tree, ast.Constant) or bare_column(tree) is not None:
        return []
    operation, learning = operation_of(tree), _learning_calls(tree)
    # Of calls with the same text, only one remembers the training data.
    if operation is None or len(set(learning)) < len(learning):
        return [tree]
    for name, option in operation.options.items():
        varies = set(columns_in(option, columns)) & set(columns) or "np.random" in ast.unparse(
            option
        )
        if varies and not (operation.name in LEARNING and name in _REMEMBERED):
            return [tree]
    return [part for operand in operation.operands for part in _doubtful_parts(operand, columns)]


def _learning_calls(tree: ast.expr) -> list[str]:
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    return [ast.unparse(call) for call in calls if ast.unparse(call.func) in LEARNING]


def _columns_with(factor: Any, spec: Any, table: pd.DataFrame) -> np.ndarray:
    """The model's columns that a factor goes into."""
    at = [at for term, own in spec.term_indices.items() if factor in term.factors for at in own]
    return evaluate(spec, table, {}).iloc[:, at].to_numpy(dtype=float)


def _columns_read(tree: ast.expr, table: pd.DataFrame) -> pd.DataFrame:
    names = columns_in(tree, table.columns)
    return table[[name for name in table if name in names]]


def _part_computer(part: ast.expr, table: pd.DataFrame) -> _Compute:
    code = compile(ast.Expression(part), "<formula>", "eval")
    whole = dict(table.items())
    identifiers = {node.id for node in ast.walk(part) if isinstance(node, ast.Name)}
    names = {name: column_named(name) for name in identifiers if column_named(name) in whole}

    def compute(rows: slice) -> np.ndarray:
        columns = {name: column.iloc[rows].reset_index(drop=True) for name, column in whole.items()}
        variables = {identifier: columns[name] for identifier, name in names.items()}
        return np.asarray(eval(code, namespace() | {"Q": columns.get} | variables))

    return compute


def _is_summary(compute: _Compute) -> bool:
    """Whether the code reduces a whole column to one value."""
    try:
        value = compute(slice(None))
        return value.ndim == 0 and value.dtype.kind in "biufmM"
    except Exception:  # the user's code, which `_same_alone` then judges
        return False


def _same_alone(compute: _Compute, read: pd.DataFrame) -> bool:
    """Whether each row alone gives what it gives in the table. `read` has the columns in use."""
    try:
        together = compute(slice(None))
        if together.ndim == 0:
            return not read.shape[1] and bool(together == compute(slice(1)))
        if len(together) != len(read):
            return False
        noise = None
        if together.dtype.kind == "f":
            size = np.abs(np.nan_to_num(together, posinf=0, neginf=0))
            noise = _ROUNDING * (size + np.median(size, axis=0))
        for rows in _equal_rows(read):
            alone = compute(slice(rows[0], rows[0] + 1))
            if alone.shape != (1, *together.shape[1:]):
                return False
            same = together[rows] == alone
            if noise is not None:
                same |= np.abs(together[rows] - alone) <= noise[rows]
            if not same.all():
                return False
    except Exception:  # the user's code, which may fail in any way when it lacks the other rows
        return False
    return True


def _equal_rows(table: pd.DataFrame) -> list[IntArray]:
    """The positions of the rows, in groups that have the same values."""
    if not table.shape[1]:
        return [np.arange(len(table))]
    group = table.groupby(list(table), observed=True, sort=False).ngroup().to_numpy()
    return np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])


def refuse_boolean_arithmetic(spec: Any, table: pd.DataFrame) -> None:
    """For a formula of the first release, which took `a + b` on booleans for "or", and ~1 for -2.

    Its model was fitted to what that code gave. So the fault is refused, and not corrected.
    """
    for factor in factors_of(spec.formula):
        meant: dict[str, type] = {}
        for node in nodes_of(factor):
            match node:
                case ast.BinOp(ast.Name(), ast.Add(), ast.Name()) | ast.UnaryOp(
                    ast.USub(), ast.Name()
                ):
                    meant |= dict.fromkeys(_columns_read(node, table).select_dtypes(bool), np.int64)
                case ast.UnaryOp(ast.Invert(), ast.Name()):
                    numbers = _columns_read(node, table).select_dtypes(exclude=bool)
                    meant |= {name: bool for name in numbers if table[name].isin([0, 1]).all()}
        right = _columns_with(factor, spec, table.astype(meant)) if meant else None
        if right is not None and not np.allclose(right, _columns_with(factor, spec, table)):
            raise ValueError(
                f"The term {factor.expr!r} was fitted by a version in which it differs "
                f"between booleans and 0/1 in {listed(meant)}. Fit it again."
            )
