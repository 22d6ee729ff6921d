"""`write_calculator`: a model as a form, a curve and a table in one HTML file."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from agelogit._data import Range, level_text
from agelogit._estimators import LandmarksView, ModelView, Wording, one_warning_per_code
from agelogit._formula import Column, Expression, columns_read, commonest_of, recipe_of
from agelogit._utils import noise
from agelogit.report._cautions import Notes, cautions, doubtful_ages, findings_about
from agelogit.report._methods import counted_at_last_age
from agelogit.report._page import number, write_page
from agelogit.report._validation_words import statements


def write_calculator(
    model: Any,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    event: str | None = None,
    competing: str | None = None,
    labels: Any = None,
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
        is a `Formula` that `save_model` can save. For an `AgeLandmarks`, the form also asks for the
        age now.
    path : str or path
        An earlier file is replaced only once the new one is complete.
    title : str, optional
        Name the cohort here, since the model does not know it.
    event, competing : str, optional
        The names of the event and of the competing events, in place of those in `labels`.
    labels : Labels or dict, optional
        The words for the event, the unit of time, the columns and their levels. Give each column
        its unit. By default a loaded model's own.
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
    notes, landmarks = Notes.of(notes), LandmarksView.of(model)
    each = list(landmarks.words(labels).values()) if landmarks else [Wording.of(model, labels)]
    words = each[0]
    view, competing = words.model, words.labels.competing if competing is None else competing
    is_death = replace(words, labels=replace(words.labels, event=event or words.event)).is_death
    if event is not None:  # it may be a code, so it gets a line of its own
        words, *_ = each = [replace(one, labels=replace(one.labels, event=None)) for one in each]
    with one_warning_per_code():
        origin, forms = words.origin, list(map(Form.of, each))
    fields = list(map(Field.shared, zip(*(form.fields for form in forms), strict=True)))
    has_competing = max((one.model.estimates.has_competing for one in each), key=bool)
    if competing is not None and has_competing is False:
        raise ValueError(
            f"competing is {competing!r}, but the model was fitted without competing events. "
            "Leave it out, or name the event of interest with make_outcome(cause=) and fit again."
        )
    own = {age: fit.own_findings for age, fit in landmarks.fits.items()} if landmarks else {}
    parts = [
        {
            "start": number(one.origin.start),
            "fields": form.fields,
            "findings": cautions(
                [*own.get(one.origin.start, ()), *findings_about(one)], notes, one
            ),
            "cohort": counted_at_last_age(one),
            "validations": statements(one),
        }
        for one, form in zip(each, forms, strict=True)
    ]
    default_title = f"Risk of {words.event}" if words.labels.event else "Risk calculator"
    write_page(
        "calculator.html",
        path,
        title=default_title if title is None else str(title),
        words=words,
        is_death=is_death,
        event=event,
        competing=competing,
        has_competing=competing is not None or has_competing,
        origin=origin,
        clock=origin.clock,
        fields=fields,
        parts=parts,
        asks_age=landmarks is not None,
        has_visits=landmarks is not None and landmarks.has_visits,
        approach=view.approach,
        pooling=view.estimates.pooling,
        model={
            "clock": origin.clock,
            "axis": words.axis,
            "fields": [field.for_script() for field in fields],
            "fits": [_fit(one, form, fields) for one, form in zip(each, forms, strict=True)],
        },
    )


def _fit(words: Wording, form: "Form", shared: list["Field"]) -> dict[str, Any]:
    """What the script needs of the one model, or of one start age's."""
    view, doubtful = words.model, doubtful_ages(words.model)
    return {
        "since": words.since,
        "fields": [own.within(field) for own, field in zip(form.fields, shared, strict=True)],
        "terms": form.terms,
        "entry": form.entry,
        "ages": [_at_age(words, int(at), doubtful) for at in np.argsort(view.labels)],
        "critical": view.estimates.coefficients.critical_value(0.95),
        "monotone": view.is_monotone,
    }


def _at_age(words: Wording, at: int, doubtful: set[float]) -> dict[str, Any]:
    estimates = words.model.estimates
    fit, age = estimates.coefficients, float(estimates.ages[at])
    is_fitted = bool(fit.fitted[at])
    return {
        "age": age,
        "label": number(age),
        "when": words.at(age),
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
    words: Wording
    column: Column
    range: Range | None
    commonest: Any  # of its levels, or None
    is_entry: bool

    @classmethod
    def shared(cls, each: Sequence["Field"]) -> "Field":
        """One field for all the start ages, each of which has its own levels and range."""
        first, ranges = each[0], [one.range for one in each if one.range]
        if first.column.levels is not None:
            levels = dict.fromkeys(level for one in each for level in one.column.levels or ())
            first = replace(first, column=replace(first.column, levels=list(levels)))
        if not ranges:
            return first
        low, high = min(one.low for one in ranges), max(one.high for one in ranges)
        is_binary = all(one.is_binary for one in ranges)
        return replace(first, range=replace(ranges[0], low=low, high=high, is_binary=is_binary))

    def within(self, shared: "Field") -> dict[str, Any]:
        """Its own range, and for each level of the shared field its own position or None."""
        own, positions = self.column.levels, None
        if own is not None:
            positions = [own.index(one) if one in own else None for one in shared.levels or ()]
        return {"range": self.range and [self.range.low, self.range.high], "positions": positions}

    @property
    def label(self) -> str:
        return self.words.column(self.name)

    @property
    def levels(self) -> list[Any] | None:
        """In the order that the formula's expressions count them in."""
        if self.column.levels is not None:
            return self.column.levels
        if self.column.type == "boolean":
            return [False, True]
        if self.range is not None and self.range.is_binary:
            return [0, 1]
        return self._codes()

    def _codes(self) -> list[Any] | None:
        """The values of a score such as 1 to 4, if the labels name every one in its range."""
        if self.range is None or self.range.low % 1 or self.range.high % 1:
            return None
        texts = self.words.labels.levels.get(self.name, {})
        codes = range(int(self.range.low), int(self.range.high) + 1)
        is_named = all(self.words.level(self.name, code) in texts.values() for code in codes)
        return list(codes) if is_named and len(texts) == len(codes) > 1 else None

    @property
    def options(self) -> list[tuple[int, str]]:
        """Each level's position and label, in the order in which they are shown."""
        levels = self.levels or []
        shown = self.words.ordered(self.name, levels)
        return [(levels.index(level), self._option(level)) for level in shown]

    def _option(self, level: Any) -> str:
        if isinstance(level, bool) and self.name not in self.words.labels.levels:
            return "Yes" if level else "No"
        return self.words.level(self.name, level)

    @property
    def limits(self) -> str | None:
        known = self.range
        return None if known is None else f"{level_text(known.low)} to {level_text(known.high)}"

    @property
    def typical(self) -> float | None:
        """What the example has: a number, or a level's position. Older models do not know."""
        value = self.commonest
        if value is None and self.range is not None:
            value = self.range.typical
        if self.levels is None or value is None:
            return value
        return self.levels.index(value) if value in self.levels else None

    def for_script(self) -> dict[str, Any]:
        has_numbers = self.levels is not None and self.column.has_numbers
        return {
            "name": self.name,
            "label": self.label,
            "isEntry": self.is_entry,
            "isChoice": self.levels is not None,
            "numbers": list(map(float, self.levels or ())) if has_numbers else None,
            "range": self.range and [self.range.low, self.range.high],
            "typical": self.typical,
        }


@dataclass(frozen=True)
class Form:
    """The raw columns that the calculator asks for, and how they become the terms."""

    fields: list[Field]
    terms: list[Expression]  # those between the intercept and any time at risk
    entry: Expression | None

    @classmethod
    def of(cls, words: Wording) -> Self:
        model = words.model
        (columns, features), ranges = _inputs(model), model.ranges
        commonest = {} if model.formula is None else commonest_of(model.formula)
        position = model.origin.entry_column
        terms = [features[at] for at in model.estimates.columns]
        entry = None if position is None else features[position]
        used = {name for term in [*terms, entry or 0.0] for name in columns_read(term)}
        fields = [
            Field(
                name,
                words,
                column,
                ranges.get(name),
                commonest.get(name),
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
