"""The words in which tables, figures and pages speak of one model."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from agelogit._data import (
    Labels,
    TimeOrigin,
    as_labels,
    in_pandas,
    level_text,
    levels_in,
    matched_labels,
    matching_level,
)
from agelogit._estimators._view import ModelView
from agelogit._formula import CodeWords, Term, is_in_own_units, variables_of
from agelogit._utils import Voice, capitalised, with_unit

_TIMES = " \N{MULTIPLICATION SIGN} "
_ANY_DEATH = re.compile(
    r"(all[- ]cause )?(death|dying|died|dead|mortality)( (from|of) (any cause|all causes))?",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class CohortWording:
    """`Labels` that have been checked, with a name for whatever has no label."""

    labels: Labels
    origin: TimeOrigin

    # The event and the time scale

    @property
    def event(self) -> str:
        """What completes "the risk of ..."."""
        return self.labels.event or "the event"

    @property
    def is_death(self) -> bool:
        """Whether the event is named as death from any cause, which nothing else can prevent."""
        return _ANY_DEATH.fullmatch(self.event) is not None

    @property
    def event_free(self) -> str:
        """What completes "someone who is ...", in a sentence that has named the event."""
        return "alive" if self.is_death else "alive and free of it"

    @property
    def ends(self) -> dict[str, str]:
        """Headings for the ways in which follow-up ends."""
        event, competing = self.labels.event, self.labels.competing
        return {
            "event": capitalised(event or "event"),
            "competing": capitalised(competing or "competing event"),
            "censored": "Censored",
        }

    @property
    def clock(self) -> str:
        return self.origin.clock

    def at(self, age: float) -> str:
        """What completes "by ...": "age 8", "8 years" or "time 8"."""
        return with_unit(f"{age:.10g}", self.clock, self.labels.time_unit)

    @property
    def since(self) -> str:
        """What completes "the risk from ..."."""
        return "entry" if self.origin.start_age is None else self.at(self.origin.start_age)

    @property
    def who_counts(self) -> str:
        """From a starting age, what completes "the subjects who were ..."."""
        return f"{self.origin.who_counts} {self.since}"

    @property
    def axis(self) -> str:
        return self.in_units(self.clock.capitalize())

    def in_units(self, quantity: str) -> str:
        """Such as "Follow-up (years)"."""
        return f"{quantity} ({unit})" if (unit := self.labels.time_unit) else quantity

    # Columns and levels

    def column(self, name: str) -> str:
        return self.labels.columns.get(name, name)

    def level(self, name: str, value: Any) -> str:
        texts = self.labels.levels.get(name, {})
        key = matching_level(value, texts)
        return level_text(value) if key is None else texts[key]

    def ordered(self, name: str, values: Iterable[Any]) -> list[Any]:
        """Those with a label in the order of the labels, and then the rest as they are."""
        keys = list(self.labels.levels.get(name, {}))
        return sorted(values, key=lambda value: [*keys, None].index(matching_level(value, keys)))

    def per(self, name: str) -> float:
        return self.labels.per.get(name, 1.0)


@dataclass(frozen=True, eq=False)
class Wording(CohortWording):
    """The same for a model, and so for its terms."""

    model: ModelView
    all_ages: tuple[float, ...] = ()  # if the model is one start age's, among others

    @classmethod
    def of(cls, model: Any, labels: Any = None, X: Any = None) -> "Wording":
        """`labels` is the caller's argument, or a `Wording`. It may name the columns of X too."""
        if isinstance(labels, Wording):
            return labels
        view = ModelView.of(model)
        if labels is None:
            own = view.own_estimates.saved_labels if view.has_coefficients else None
            return cls(own or Labels(), view.origin, view)
        return cls(checked_labels([view], labels, X), view.origin, view)

    def for_file(self) -> Labels:
        """Without the labels of columns that the model does not read."""
        used = {name for term in self.model.terms for name in term.variables}
        parts: dict[str, Any] = {
            part: {name: one for name, one in getattr(self.labels, part).items() if name in used}
            for part in ("columns", "levels", "per")
        }
        return replace(self.labels, **parts)

    @cached_property
    def voice(self) -> Voice:
        """For a reader of the findings."""
        ages = self.all_ages or self.model.labels.tolist()
        return Voice("reader", clock=self.clock, ages=ages, time_unit=self.labels.time_unit)

    # Terms

    def term(self, term: Term) -> str:
        """Such as "Sex: Male", or "Age, per 10" if its coefficient is multiplied by `scale`."""
        if term.kind == "interaction":
            return _TIMES.join(map(self.term, term.parts))
        if term.kind in ("intercept", "time"):
            return (
                "Intercept" if term.kind == "intercept" else "Time at risk, per 2.72-fold increase"
            )
        name = self.factor(term)
        if term.kind == "level":
            return f"{name}: {self.level_of(term, term.level)}"
        if term.kind in ("basis", "contrast"):
            own = [one.name for whole in self.model.terms for one in whole.factors]
            own = [one for one in dict.fromkeys(own) if self._groups[one] == term.group]
            kind = " term" if term.kind == "basis" else ", contrast"
            return f"{name}{kind} {own.index(term.name) + 1}"
        if (step := self.scale(term)) != 1:
            return f"{name}, per {step:.10g}"
        if self.is_labelled_flag(term):
            return f"{name}: {self.level_of(term, 1)}"
        return name

    def factor(self, term: Term) -> str:
        """What a term that is no interaction is made from, without its level."""
        if term.variables == (term.group,):
            return self.column(term.group)
        return CodeWords(self.column, self.level).of(term.group)

    def logarithm_of(self, term: Term) -> str | None:
        """What a term that is no interaction is the logarithm of, if it is one."""
        is_code = term.kind == "number" and term.variables != (term.group,)
        return CodeWords(self.column, self.level).logarithm_of(term.group) if is_code else None

    def level_of(self, term: Term, value: Any) -> str:
        """One of the levels of this term's factor."""
        if term.variables == (term.group,):
            return self.level(term.group, value)
        return {"True": "yes", "False": "no"}.get(str(value), level_text(value))

    def is_labelled_flag(self, term: Term) -> bool:
        """Whether the term is a column of 0 and 1, or of False and True, that has level labels."""
        if term.kind != "number" or term.group not in self.labels.levels or not self._is_raw:
            return False
        known = self.model.ranges.get(term.group)
        return term.variables == (term.group,) and bool(term.levels or (known and known.is_binary))

    def scale(self, term: Term) -> float:
        """What turns the coefficient into that for the units of `per`."""
        if term.parts:
            return math.prod(map(self.scale, term.parts))
        if term.kind != "number" or len(term.variables) != 1 or not self._is_raw:
            return 1.0
        is_plain = term.variables == (term.group,) or is_in_own_units(term.group)
        return self.per(term.variables[0]) if is_plain else 1.0

    @cached_property
    def per_unit(self) -> "Wording":
        """The same without `per`, for coefficients that are shown as they were fitted."""
        return replace(self, labels=replace(self.labels, per={}))

    @cached_property
    def names(self) -> Mapping[str, str]:
        """The words for each term and column that a finding may name."""
        terms = self.model.terms if self.model.has_coefficients else ()
        return {**{term.name: self.per_unit.term(term) for term in terms}, **self.labels.columns}

    @property
    def _is_raw(self) -> bool:
        """After a transformer such as a scaler, a term is not in its column's units."""
        return self.model.is_formula_alone or not self.model.transformers

    @cached_property
    def _groups(self) -> dict[str, str]:
        return {part.name: part.group for term in self.model.terms for part in term.factors}


def checked_labels(models: Sequence[ModelView], labels: Any, X: Any) -> Labels:
    """Refuses a column or a level that neither X nor any of these models has."""
    labels, known = as_labels(labels), dict[str, list[Any] | None]()
    for at, model in enumerate(models):
        for name, levels in _known_levels(model, labels, None if at else X).items():
            earlier = known.setdefault(name, levels)
            if earlier is not None and levels is not None:
                known[name] = list(dict.fromkeys([*earlier, *levels]))
    labels = matched_labels(labels, known)
    competing = (one for one in models if one.has_coefficients and one.estimates.has_competing)
    _refuse_what_cannot_apply(next(competing, models[0]), labels)
    return labels


def _known_levels(model: ModelView, labels: Labels, X: Any) -> dict[str, list[Any] | None]:
    """Every column that may have a label, with its levels where the model or X knows them."""
    names = getattr(model.transformers[0], "feature_names_in_", ()) if model.transformers else ()
    if model.formula is None:
        names = [*names, *model.feature_names]
    known: dict[str, list[Any] | None] = dict.fromkeys(map(str, names))
    if isinstance(X := in_pandas("X", X), pd.DataFrame):
        known |= levels_in(X, labels)
    known |= {name: [0, 1] for name, one in model.ranges.items() if one and one.is_binary}
    for name, variable in variables_of(model.formula).items() if model.formula else ():
        if variable.levels:  # another cohort may have more
            known[name] = list(dict.fromkeys([*variable.levels, *(known.get(name) or ())]))
    return known


def _refuse_what_cannot_apply(model: ModelView, labels: Labels) -> None:
    if not model.has_coefficients:
        return
    if labels.competing is not None and model.estimates.has_competing is False:
        raise ValueError(
            f"competing is {labels.competing!r}, but the model was fitted without competing "
            "events. Leave it out, or name the event of interest as the cause and fit again."
        )
    factors = {term.group for whole in model.terms for term in whole.factors if term.levels}
    flags = {name for name, known in model.ranges.items() if known and known.is_binary}
    for name in labels.per:
        if name in factors | flags:
            raise ValueError(
                f"labels.per has {name!r}, whose levels are compared with each other, so it has "
                "no units. Leave it out."
            )
