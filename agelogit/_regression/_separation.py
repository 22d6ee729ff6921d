"""Which rows an ordinary logistic regression separates."""

import numpy as np

from agelogit._regression._design import Design
from agelogit._regression._objective import Summand
from agelogit._regression._solver import Solution, solve
from agelogit._utils import BoolArray, FloatArray, IntArray
from agelogit.exceptions import FitError

_ROWS_PER_TERM = 30  # of cases, and of controls, in a first look
_NEGLIGIBLE = 1e-6


def separated_rows(
    design: Design, is_case: BoolArray, weight: FloatArray
) -> tuple[IntArray, IntArray]:
    """The rows whose risk runs off to 0, and to 1.

    A direction that separates all rows separates any of them. So an ordinary fit on a few rules
    it out, and spares the fit on all.
    """
    nobody, most = np.empty(0, dtype=int), _ROWS_PER_TERM * len(design.terms)
    sides = [np.flatnonzero(side & (weight > 0)) for side in (is_case, ~is_case)]
    if not all(map(len, sides)):
        return nobody, nobody
    few = np.concatenate([rows[:: -(-len(rows) // most)] for rows in sides])
    solution = _fit(design.take(few), is_case[few], np.ones(len(few)))
    if solution is None or not solution.is_ordinary:
        solution = _fit(design, is_case, weight)
    if solution is None or not solution.runaway.size:
        return nobody, nobody
    moved = (np.abs(solution.runaway[0].T @ design.matrix) > _NEGLIGIBLE).any(axis=0)
    log_odds = solution.coef[0] @ design.matrix
    return np.flatnonzero(moved & (log_odds < 0)), np.flatnonzero(moved & (log_odds > 0))


def _fit(design: Design, is_case: BoolArray, weight: FloatArray) -> Solution | None:
    try:
        return solve([Summand(design, is_case * 1.0, weight)], np.eye(len(design.terms))[None])
    except FitError:  # the fit that matters reports its own failure
        return None
