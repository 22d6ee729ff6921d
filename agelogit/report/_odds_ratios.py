"""The odds ratios as a journal's table."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from agelogit._estimators import is_across_ages
from agelogit._regression import TIME_TERM
from agelogit._utils import FloatArray, ages_as_given, as_fitted, joined, listed
from agelogit.report import _page as text
from agelogit.report._checks import findings_of
from agelogit.report._model import ModelParts
from agelogit.report._page import Row, Table
from agelogit.report._terms import factors_with_reference, is_basis

_REFERENCE, _SEPARATED, _FAILED = "1 (reference)", "not estimable", "not fitted"


def odds_ratio_table(model: Any, *, ages: Any = None, level: float = 0.95) -> pd.DataFrame:
    """The odds ratios with their intervals, as text that is ready for a manuscript.

    Parameters
    ----------
    model : fitted model
        Any estimator of this package with coefficients, or a pipeline or search around one.
    ages : float or sequence of float, optional
        By default all of the model's. An `AgeSpline` takes any in its range, but has counts
        only at its own.
    level : float, default=0.95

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
    parts = ModelParts.of(model)
    cells = _cells(parts, ages, level)
    rows, findings = _counts(parts, cells.columns), findings_of(parts, "age")
    own, cautions = np.sort(parts.estimates.ages), []
    for age in as_fitted(cells.columns.to_numpy(float), own):
        # Between a spline's ages, the doubts of both neighbours hold.
        near = {own[own <= age][-1], own[own >= age][0]}
        cautions.append("; ".join(f.heading.lower() for f in findings if near & {*f.ages}))
    if any(cautions):
        rows["caution"] = cautions
    for name, values in rows.items():
        while name in cells.index:  # a term has that name
            name = f"({name})"
        cells.loc[name] = values
    is_whole = not (cells.columns % 1).any() and cells.columns.max() < 2**53
    return cells.set_axis(cells.columns.astype(int if is_whole else float), axis=1)


def _cells(model: ModelParts, ages: Any, level: float) -> pd.DataFrame:
    summary, terms = _summary(model, ages, level), model.estimates.terms
    wanted = summary.index.get_level_values("age")[:: len(terms)]
    values = summary[["coef", "se", "odds_ratio", "or_lower", "or_upper"]].to_numpy()
    words = [
        _FAILED if np.isnan(coef) else text.ratio(*odds_ratio) if se > 0 else _SEPARATED
        for coef, se, *odds_ratio in values
    ]
    by_term = {term: words[at :: len(terms)] for at, term in enumerate(terms)}
    reference = [_FAILED if word == _FAILED else _REFERENCE for word in words[:: len(terms)]]
    names = [term for _, group in _grouped_terms(model) for term in group]
    rows = [by_term.get(name, reference) for name in names]
    return pd.DataFrame(rows, pd.Index(names, name="term", dtype=object), wanted, dtype=object)


def _summary(model: ModelParts, ages: Any, level: float) -> pd.DataFrame:
    if is_across_ages(model.final):
        return model.final.summary(level, ages=ages)
    own = model.estimates.ages
    if ages is not None and not np.array_equal(as_fitted(ages_as_given(ages), own), own):
        raise ValueError(
            f"ages is {listed(ages_as_given(ages).tolist())}, but the model was fitted at age "
            f"{own[0]:g} alone. Leave ages out, or fit an AgeGrid."
        )
    return model.estimates.summary(level)


def _grouped_terms(model: ModelParts) -> Iterator[tuple[str | None, list[str]]]:
    """A factor with all its levels, or None with one term. A level with no term is a reference."""
    terms, done = model.estimates.terms[1:], set()
    factors = {term: one for one in factors_with_reference(model).items() for term in one[1]}
    for term in terms:
        if term not in done:
            name, group = factors.get(term, (None, [term]))
            done.update(group)
            yield name, sorted(group, key=terms.__contains__)


def _counts(model: ModelParts, ages: Any) -> dict[str, list[str]]:
    table = model.estimates.diagnostics_table()
    wanted = as_fitted(np.asarray(ages, dtype=float), model.estimates.ages)
    return {
        name.replace("_", " "): [f"{table[name][a]:,}" if a in table.index else "" for a in wanted]
        for name in ("cases", "at_risk")
    }


def odds_ratios_for_page(
    model: ModelParts, ages: FloatArray, clock: str, doubtful: Collection[float]
) -> Table:
    """The same, with the levels under their factor's name."""
    # Asked for by age, a spline would also answer where it has no fit.
    cells, rows = _cells(model, None, 0.95)[ages], []
    for factor, terms in _grouped_terms(model):
        if factor is None:
            rows.append(Row(terms[0], cells.loc[terms[0]].tolist()))
        else:
            rows.append(Row(factor))
            rows += [Row(one[len(factor) + 1 : -1], cells.loc[one].tolist(), True) for one in terms]
    counts, start_age = _counts(model, ages), model.estimates.origin.start_age
    is_from_entry = start_age is None
    rows += [
        Row("Cases by then", counts["cases"]),
        Row("Subjects analysed" if is_from_entry else "At risk just then", counts["at risk"]),
    ]
    header = [text.by_age(age, clock, doubtful) for age in ages]
    return Table("Odds ratios, with 95% confidence intervals", ["", *header], rows)


def how_to_read(model: ModelParts, clock: str) -> Iterator[str]:
    """Where an odds ratio in the table is not what it seems."""
    terms = model.estimates.terms[1:]
    if model.transformers and model.formula is None:
        steps = joined(type(step).__name__ for step in model.transformers)
        yield f"The terms come out of {steps}, so their units may not be those of the data."
    elif any(factor is None for factor, _ in _grouped_terms(model)):
        yield "For a number, the odds ratio is that of one unit more of the term as it is written."
    if any(":" in term for term in terms) and model.formula is not None:
        yield (
            "A term a:b is an interaction: the factor by which b changes the odds ratio of a. The "
            "row of a alone then holds where b is 0 or at its reference level."
        )
    if any(map(is_basis, terms)):
        yield "The numbered columns of a spline or a polynomial mean something only together."
    if model.estimates.origin.entry_column is not None:
        yield (
            f"{TIME_TERM} is the natural logarithm of the time from entry to the {clock}. It moves "
            "with the entry age, so neither's odds ratio means much alone."
        )
    if model.estimates.origin.start_age is not None:
        yield f"The cases come from everyone observed before the {clock}, not just those at risk."
