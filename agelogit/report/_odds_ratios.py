"""The tables with a row for each term: the odds ratios, and the model's equation."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from agelogit._data import Labels
from agelogit._estimators import ModelView, Wording
from agelogit._regression import TIME_TERM
from agelogit._utils import FloatArray, as_fitted
from agelogit.report import _page as text
from agelogit.report._cautions import findings_at
from agelogit.report._page import Row, Table

_REFERENCE, _SEPARATED, _FAILED = "1 (reference)", "not estimable", "not fitted"
# Programs read the row "caution", so its vocabulary and order are fixed.
_CAUTIONS = {
    "no convergence": {"no_convergence"},
    "too little follow-up": {"positivity"},
    "weights far from 1": {"mean_weight", "mean_weight_dr"},
    "very large weights": {"large_weights"},
    "few at risk": {"few_controls", "few_at_risk"},
    "a group is hardly seen": {"group_not_at_risk"},
    "few cases": {"few_cases", "few_cases_to_recalibrate"},
}


def odds_ratio_table(
    model: Any, *, ages: Any = None, level: float = 0.95, labels: Any = None
) -> pd.DataFrame:
    """The odds ratios with their confidence intervals, as text that is ready for a manuscript.

    Parameters
    ----------
    model : fitted model
        Any estimator of this package with coefficients, or a pipeline or search around one.
    ages : float or sequence of float, optional
        By default all of the model's. An `AgeSpline` takes any in its range, but has counts
        only at its own.
    level : float, default=0.95
    labels : Labels or dict, optional
        With them the rows are in words, and a term's odds ratio is for the units of `per`. By
        default a loaded model's own. Without any, the rows are named as in `summary()`.

    Returns
    -------
    DataFrame
        Terms by ages, without the intercept. A cell is such as "2.06 (0.89 to 4.78)",
        "not estimable" under separation, or "not fitted". The factors of a `Formula` also have a
        row for their reference level. The rows `cases` and `at risk` follow, as in
        `diagnostics()`, and `caution` if the diagnostics cast doubt on one of these ages.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from agelogit import AgeGrid, AgeSpecificLogisticLT, Formula
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.report import odds_ratio_table
    >>> cohort = make_cohort("biobank", 4000, random_state=0)  # synthetic
    >>> grid = AgeGrid(AgeSpecificLogisticLT(start_age=50), [65, 75])
    >>> model = make_pipeline(Formula("C(z1 > 0) + z2"), grid).fit(cohort.X, cohort.y)
    >>> odds_ratio_table(model).iloc[0].tolist()
    ['1 (reference)', '1 (reference)']
    """
    words = Wording.of(model, labels)
    view, cells = words.model, _cells(words, ages, level)
    if words.labels != Labels():
        shown = [
            label if factor is None else f"{factor}: {label}"
            for factor, group in _grouped_terms(words)
            for label in group.values()
        ]
        cells.index = pd.Index(shown, name="term", dtype=object)
    rows = dict(zip(("cases", "at risk"), _counts(view, cells.columns), strict=True))
    doubts = ({one.code for one in findings_at(view, age)} for age in cells.columns)
    cautions = ["; ".join(one for one in _CAUTIONS if _CAUTIONS[one] & found) for found in doubts]
    if any(cautions):
        rows["caution"] = cautions
    for name, values in rows.items():
        while name in cells.index:  # a term has that name
            name = f"({name})"
        cells.loc[name] = values
    is_whole = not (cells.columns % 1).any() and cells.columns.max() < 2**53
    cells = cells.set_axis(cells.columns.astype(int if is_whole else float), axis=1)
    return cells.rename_axis(columns=words.axis) if words.labels.time_unit else cells


def _cells(words: Wording, ages: Any, level: float) -> pd.DataFrame:
    """By the terms' own names, with a row for each reference level."""
    summary, terms = words.model.summary(level, ages), words.model.terms
    wanted = summary.index.get_level_values("age")[:: len(terms)]
    scales = np.tile([words.scale(term) for term in terms], len(wanted))
    with np.errstate(over="ignore"):
        ratios = np.exp(scales[:, None] * summary[["coef", "lower", "upper"]].to_numpy())
    cells = [
        _FAILED if np.isnan(ratio[0]) else str(text.ratio(*ratio)) if se > 0 else _SEPARATED
        for ratio, se in zip(ratios.tolist(), summary["se"], strict=True)
    ]
    by_term = {term.name: cells[at :: len(terms)] for at, term in enumerate(terms)}
    reference = [_FAILED if cell == _FAILED else _REFERENCE for cell in cells[:: len(terms)]]
    names = [name for _, group in _grouped_terms(words) for name in group]
    rows = [by_term.get(name, reference) for name in names]
    return pd.DataFrame(rows, pd.Index(names, name="term", dtype=object), wanted, dtype=object)


def _grouped_terms(words: Wording) -> Iterator[tuple[str | None, dict[str, str]]]:
    """A factor and its levels' labels by row, or None and one term.

    Unless the labels order them, a factor's references come first: they are its levels that have
    no term in the model.
    """
    model = words.model
    names, done = {term.name for term in model.terms}, set()
    for term in model.terms[1:]:
        if words.is_labelled_flag(term):
            rows = {0: term.name_of(0), 1: term.name}
        # After another transformer, such as a scaler, an indicator no longer compares two levels.
        elif term.kind != "level" or term.reference is None or not model.is_formula_alone:
            yield None, {term.name: words.term(term)}
            continue
        else:
            levels = sorted(term.levels, key=lambda level: term.name_of(level) in names)
            rows = {level: term.name_of(level) for level in levels}
        if term.group not in done:
            done.add(term.group)
            shown = words.ordered(term.group, rows)
            yield words.factor(term), {rows[one]: words.level_of(term, one) for one in shown}


def _counts(model: ModelView, ages: Any) -> list[list[str]]:
    """The cases and the subjects at risk. A spline has no counts between its own ages."""
    table = model.estimates.diagnostics_table()
    wanted = as_fitted(np.asarray(ages, dtype=float), model.labels)
    return [
        [f"{table[name][age]:,}" if age in table.index else "" for age in wanted]
        for name in ("cases", "at_risk")
    ]


def equation_table(words: Wording, ages: FloatArray, doubtful: Collection[float]) -> Table:
    """The coefficients as they were fitted, under the names that the formula gives its terms."""
    model, summary = words.model, words.model.summary()
    rows = [
        Row(
            term.name,
            [_coefficient(*summary.loc[(age, term.name), ["coef", "se"]]) for age in ages],
        )
        for term in model.terms
    ]
    read = dict.fromkeys(name for term in model.terms for name in term.variables)
    notes = text.about_doubt(any(age in doubtful for age in ages))
    notes += [f"{name}: {words.column(name)}." for name in read if name in words.labels.columns]
    if model.origin.has_time_term:
        notes.append(
            f"{TIME_TERM}: the natural logarithm of the time from entry to the {words.clock}."
        )
    header = ["Term", *(text.by_age(age, words, doubtful) for age in ages)]
    return Table("Coefficients, with standard errors", header, rows, notes)


def _coefficient(value: float, error: float) -> str:
    """With enough digits to compute a risk from."""
    if np.isnan(value):
        return _FAILED
    return text.cell(f"{value:.5g}", f"{error:.2g}" if error > 0 else "diverges")
