"""`write_calculator`: a model as a form, a curve and a table in one HTML file."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from agelogit._data import Range
from agelogit._estimators import ModelView
from agelogit._fit import Estimates
from agelogit._formula import Column, Expression, columns_read, recipe_of
from agelogit._utils import listed, noise
from agelogit.report._cautions import Notes, cautions, doubtful_ages, findings_about
from agelogit.report._methods import counted_at_last_age
from agelogit.report._page import number, write_page


def write_calculator(
    model: Any,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    event: str | None = None,
    competing: str | None = None,
    labels: Mapping[str, str] | None = None,
    notes: Iterable[str] = (),
) -> None:
    """Write a risk calculator as one HTML file, which uses no network.

    Its form has the model's raw columns. It gives the risks and 95% confidence intervals of
    `predict_interval` as a curve and a table, flags values outside the cohort's range, and shows
    the model's `findings()` as cautions. It holds the coefficients and what `save_model` keeps of
    a formula. It needs the extra ``report``.

    Parameters
    ----------
    model : fitted or loaded model
        Any estimator of this package with coefficients. Its only transformer, if it has one,
        is a `Formula` that `save_model` can save.
    path : str or path
        An earlier file is replaced only once the new one is complete.
    title : str, optional
        Name the cohort here, since the model does not know it.
    event, competing : str, optional
        The names of the event and of the competing events. The model knows only whether there
        were any that compete.
    labels : dict, optional
        What the form calls a column, in place of its name.
    notes : sequence of str, optional
        More cautions, which are shown as they are. One that equals the message of one of the
        model's findings is shown once, as that finding.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from agelogit import AgeGrid, AgeSpecificLogisticLT
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.report import write_calculator
    >>> cohort = make_cohort("biobank", 2000, random_state=0)  # synthetic
    >>> grid = AgeGrid(AgeSpecificLogisticLT(start_age=50), [60, 70]).fit(cohort.X, cohort.y)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "calculator.html")
    ...     write_calculator(grid, path, title="Risk in a synthetic biobank")
    ...     "free of it at age 50" in path.read_text("utf-8")
    True
    """
    view = ModelView.of(model)
    estimates, origin, form = view.estimates, view.origin, Form.of(view, labels or {})
    if competing is not None and estimates.has_competing is False:
        raise ValueError(
            f"competing is {competing!r}, but the model was fitted without competing events. "
            "Leave it out, or name the event of interest with make_outcome(cause=) and fit again."
        )
    doubtful = doubtful_ages(view)
    ages = [_at_age(estimates, int(at), doubtful) for at in np.argsort(view.labels)]
    write_page(
        "calculator.html",
        path,
        title="Risk calculator" if title is None else str(title),
        event=event,
        competing=competing,
        has_competing=competing is not None or estimates.has_competing,
        origin=origin,
        clock=origin.clock,
        fields=form.fields,
        findings=cautions(findings_about(view), Notes.of(notes), view.labels, origin.clock),
        cohort=counted_at_last_age(view, origin),
        approach=view.approach,
        pooling=estimates.pooling,
        model={
            "clock": origin.clock,
            "fields": [field.for_script() for field in form.fields],
            "terms": form.terms,
            "entry": form.entry,
            "ages": ages,
            "critical": estimates.coefficients.critical_value(0.95),
            "monotone": view.is_monotone,
        },
    )


def _at_age(estimates: Estimates, at: int, doubtful: set[float]) -> dict[str, Any]:
    fit, age = estimates.coefficients, float(estimates.ages[at])
    is_fitted = bool(fit.fitted[at])
    return {
        "age": age,
        "label": number(age),
        "noise": float(noise(estimates.ages)[at]),
        "isDoubtful": age in doubtful,
        "coef": fit.values[at].tolist() if is_fitted else None,
        "covariance": fit.covariance[at, :, at].tolist() if is_fitted else None,
        "runaway": [direction.tolist() for direction in fit.runaway[at].T if direction.any()],
    }


@dataclass(frozen=True)
class Field:
    """A choice among levels, or a number to type."""

    name: str
    label: str
    column: Column
    range: Range | None
    is_entry: bool

    @property
    def levels(self) -> list[Any] | None:
        if self.column.levels is not None:
            return self.column.levels
        if self.column.type == "boolean":
            return [False, True]
        return [0, 1] if self.range is not None and self.range.is_binary else None

    @property
    def labels(self) -> list[str]:
        return [_label(level) for level in self.levels or ()]

    @property
    def limits(self) -> str | None:
        known = self.range
        return None if known is None else f"{_label(known.low)} to {_label(known.high)}"

    def for_script(self) -> dict[str, Any]:
        has_numbers = self.levels is not None and self.column.has_numbers
        return {
            "name": self.name,
            "label": self.label,
            "isEntry": self.is_entry,
            "isChoice": self.levels is not None,
            "numbers": list(map(float, self.levels or ())) if has_numbers else None,
            "range": self.range and [self.range.low, self.range.high],
        }


@dataclass(frozen=True)
class Form:
    """The raw columns that the calculator asks for, and how they become the terms."""

    fields: list[Field]
    terms: list[Expression]  # those between the intercept and any time at risk
    entry: Expression | None

    @classmethod
    def of(cls, model: ModelView, labels: Mapping[str, str]) -> Self:
        (columns, features), ranges = _inputs(model), model.ranges
        if unknown := [name for name in labels if name not in columns]:
            raise ValueError(
                f"labels has {listed(unknown)}, but the model's columns are "
                f"{listed(columns, 30)}. Correct the name, or leave it out."
            )
        position = model.origin.entry_column
        terms = [features[at] for at in model.estimates.columns]
        entry = None if position is None else features[position]
        used = {name for term in [*terms, entry or 0.0] for name in columns_read(term)}
        fields = [
            Field(
                name,
                str(labels.get(name, name)),
                column,
                ranges.get(name),
                entry == ["column", name],
            )
            for name, column in columns.items()
            if name in used
        ]
        return cls(fields, terms, entry)


def _inputs(model: ModelView) -> tuple[dict[str, Column], list[Expression]]:
    """The raw columns, and an expression for each column that the estimator sees."""
    if model.formula is not None and model.is_formula_alone:
        recipe = recipe_of(model.formula)
        return recipe.columns, [expression for _, expression in recipe.terms]
    if model.transformers:
        raise TypeError(
            "A calculator can compute a Formula, but this model has the transformer(s) "
            f"{', '.join(type(step).__name__ for step in model.transformers)}. Write the "
            "transformation as one Formula, and fit again."
        )
    names = model.feature_names
    return dict.fromkeys(names, Column("number")), [["column", name] for name in names]


def _label(value: Any) -> str:
    """A level's text, with every digit and any stray space, so that no two look the same."""
    text = str(value).removesuffix(".0") if isinstance(value, float) else str(value)
    return text if text and text == text.strip() else f'"{text}"'
