"""What a model says of one variable: the comparisons to show, and the hypotheses to test.

Both are contrasts, that is, differences between the terms of two subjects. So they do not depend
on how a factor is coded, or on a spline's basis.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from scipy.linalg import qr

from agelogit._estimators import ModelView
from agelogit._formula import Term
from agelogit._regression import Coefficients
from agelogit._utils import BoolArray, FloatArray
from agelogit.effects._covariates import Covariates, Value, moved_terms

_PERCENTILES, _QUARTILES = (0.1, 0.25, 0.5, 0.75, 0.9), (0.25, 0.5, 0.75)
_MOST_STRATA = 12  # what a table has room for; beyond it, the modifiers vary one at a time
_NEGLIGIBLE = 1e-8  # rounding error, in contrasts whose terms are scaled to at most 1
_SCALES: dict[str, Any] = {"linear": np.positive, "log": np.log2}


@dataclass(frozen=True, eq=False)
class Stratum:
    """A value for each variable that modifies an effect. Without modifiers it is everyone."""

    label: str
    values: Mapping[str, Any]
    members: BoolArray  # those who have its levels
    is_group: bool = True  # False if it also fixes a number, which few subjects have exactly


@dataclass(frozen=True, eq=False)
class Comparison:
    """One odds ratio: of a value against the reference in a stratum, or for a step."""

    label: str
    stratum: Stratum
    change: FloatArray  # in each term, with 0 for the time at risk
    value: Any = None
    members: BoolArray | None = None  # a level's subjects, within the stratum
    is_reference: bool = False
    entries: tuple[float, float] | None = None  # the two entry ages, where they are not arbitrary

    def contrast(self, model: ModelView, age: float) -> FloatArray | None:
        """None if one of the two subjects has not entered by that age."""
        if self.entries is None:
            return self.change
        own, other = age - np.array(self.entries)
        if not model.origin.has_time_term:
            return self.change if min(own, other) >= 0 else None
        return np.append(self.change[:-1], np.log(own / other)) if min(own, other) > 0 else None


@dataclass(frozen=True, eq=False)
class Effect:
    """A hypothesis is a matrix of contrasts, one in each row, which are all 0 if it holds."""

    name: str
    label: str
    kind: Literal["factor", "line", "curve"]
    comparisons: list[Comparison]  # none if the variable cannot be varied on its own
    no_effect: FloatArray
    no_interaction: Mapping[str, FloatArray] = field(default_factory=dict)  # by modifier
    straight: FloatArray | None = None  # that a curve is a straight line on its `scale`
    scale: str = "linear"
    reference: Any = None

    @property
    def strata(self) -> list[Stratum]:
        return list(dict.fromkeys(one.stratum for one in self.comparisons))

    def within(self, stratum: Stratum) -> list[Comparison]:
        return [one for one in self.comparisons if one.stratum is stratum]


def odds_ratios_of(
    model: ModelView,
    comparisons: Sequence[Comparison],
    ages: FloatArray,
    fit: Coefficients,
    level: float,
) -> FloatArray:
    """Comparisons by ages by (odds ratio, lower, upper), as `odds_ratios` gives them."""
    logs, margins = np.full((len(comparisons), len(ages), 3), np.nan), np.array([0, -1, 1])
    for at in np.flatnonzero(fit.fitted).tolist():
        contrasts = [one.contrast(model, ages[at]) for one in comparisons]
        if known := [row for row, one in enumerate(contrasts) if one is not None]:
            x = np.array([contrasts[row] for row in known])
            width = fit.critical_value(level) * fit.combination_se(at, x)
            logs[known, at] = (x @ fit.values[at])[:, None] + width[:, None] * margins
    with np.errstate(over="ignore"):
        return np.exp(logs)


class Effects:
    """The effects in a model. `entry` names the column of entry ages, if risks run from entry."""

    def __init__(self, covariates: Covariates, entry: str | None = None) -> None:
        self.covariates, self.model, self.words = covariates, covariates.model, covariates.words
        self.entry = covariates.reads[-1] if self.model.origin.has_time_term else (entry,)
        self.everyone = Stratum("", {}, np.ones(len(covariates.table), dtype=bool))

    @property
    def names(self) -> list[str]:
        """The columns that the model uses, in the order of its terms."""
        return list(dict.fromkeys(itertools.chain(*self.covariates.reads)))

    def all(self) -> list[Effect]:
        """One for each variable, or for a term that stands in for its columns, such as a ratio."""
        computed, effects = self._computed_terms(), {}
        for term, names in zip(self.model.terms, self.covariates.reads, strict=True):
            if term.group in computed:
                effects["term", term.group] = self._of_terms(computed[term.group])
                continue
            for name in names:
                if ("column", name) not in effects:
                    effects["column", name] = self.of(name)
        return list(effects.values())

    def of(self, name: str) -> Effect:
        reading = [at for at, names in enumerate(self.covariates.reads) if name in names]
        partners = [
            other
            for other in self.names
            if other != name and any(other in self.covariates.reads[at] for at in reading)
        ]
        unit = np.eye(len(self.model.terms))[reading]
        bare = Effect(name, self.words.column(name), "curve", [], unit)
        if not all(map(self.covariates.is_settable, [name, *partners])):
            return bare
        try:
            effect = self._with_hypotheses(bare, partners)
            return replace(effect, comparisons=self._comparisons(effect))
        except ValueError:  # such as log(a - b), where not every a can go with every b
            return bare

    # Hypotheses

    def _with_hypotheses(self, effect: Effect, partners: list[str]) -> Effect:
        """Found from the terms of made-up subjects, whose values are drawn from the cohort's."""
        covariates, name, rng = self.covariates, effect.name, np.random.default_rng(0)
        size, age = 200 + 20 * len(effect.no_effect), self.model.ages.max()

        def drawn(column: str) -> list[Any]:
            probes = covariates.probes(column)
            return [probes[at] for at in rng.integers(len(probes), size=size)]

        def terms(values: list[list[Any]], others: dict[str, list[Any]]) -> FloatArray:
            table = {other: own * len(values) for other, own in others.items()}
            rows = covariates.rows({name: list(itertools.chain(*values)), **table}, age)
            return rows.at(0).reshape(len(values), size, -1)

        values, others = [drawn(name) for _ in range(3)], {one: drawn(one) for one in partners}
        first, second, third = terms(values, others)
        sizes = np.where(moved_terms(second - first, first), np.abs(second - first).max(0), np.inf)
        no_effect, no_interaction = _spanning(second - first, sizes), {}
        for other in partners:
            elsewhere = np.diff(terms(values[:2], others | {other: drawn(other)}), axis=0)[0]
            contrasts = _spanning(elsewhere - (second - first), sizes)
            # With one value among these subjects, it may be a modifier that does not show.
            if len(contrasts) or len(covariates.probes(other)) < 2:
                no_interaction[other] = contrasts
        effect = replace(effect, no_effect=no_effect, no_interaction=no_interaction)
        if levels := covariates.levels(name):
            return replace(effect, kind="factor", reference=levels.reference.value)
        effect = replace(effect, reference=covariates.median(name))
        if self.model.origin.has_time_term and name in self.entry:
            return effect
        for scale, function in _SCALES.items():
            with np.errstate(all="ignore"):
                x = function(np.array(values))
            if not np.isfinite(x).all():
                continue
            near, far = (x[1:, :, None] - x[0, :, None]) / np.ptp(x)
            bends = _spanning((second - first) * far - (third - first) * near, sizes)
            if len(bends) < len(no_effect):  # so a line on this scale is one of the curves
                kind: Any = "line" if scale == "linear" and not len(bends) else "curve"
                return replace(effect, kind=kind, straight=bends, scale=scale)
        return effect

    # Comparisons

    def _comparisons(self, effect: Effect) -> list[Comparison]:
        name, strata = effect.name, self._strata(list(effect.no_interaction))
        if levels := self.covariates.levels(name):
            return self.compare(name, levels.shown, effect.reference, strata)
        comparisons = []
        if effect.straight is not None and not len(effect.straight):
            low, *_, high = self.covariates.probes(name)
            step, label = self.words.per(name), "per doubling"
            if effect.kind == "line":
                label = "per unit" if step == 1 else f"per {step:.10g}"
            scale = step / (high - low) if effect.kind == "line" else 1 / np.log2(high / low)
            for one in self.compare(name, [Value(label, high)], low, strata):
                entries = None if name in self.entry else one.entries
                comparisons.append(
                    replace(one, change=one.change * scale, value=None, entries=entries)
                )
        if effect.kind == "curve":
            values = self._values(name, _PERCENTILES)
            comparisons += self.compare(name, values, effect.reference, strata)
        return sorted(comparisons, key=lambda one: strata.index(one.stratum))

    def compare(
        self, name: str, values: Sequence[Value], reference: Any, strata: Sequence[Stratum]
    ) -> list[Comparison]:
        """Each value against the reference, in each stratum."""
        own = [reference, *(one.value for one in values)]
        table = {name: own * len(strata)}
        for other in strata[0].values:
            table[other] = [stratum.values[other] for stratum in strata for _ in own]
        rows, shape = self.covariates.rows(table), (len(strata), len(own))
        terms, entries = rows.at(0).reshape(*shape, -1), None
        if set(self.entry) & set(table):
            time = rows.time_at_risk
            entries = np.reshape(table[str(self.entry[0])] if time is None else -time, shape)
        if rows.time_at_risk is not None:
            terms[..., -1] = 0.0
        return [
            Comparison(
                one.label,
                stratum,
                terms[row, at] - terms[row, 0],
                one.value,
                None if one.members is None else one.members & stratum.members,
                bool(one.value == reference),
                None if entries is None else (entries[row, at], entries[row, 0]),
            )
            for row, stratum in enumerate(strata)
            for at, one in enumerate(values, start=1)
        ]

    def _values(self, name: str, shares: Sequence[float]) -> list[Value]:
        """Percentiles. Where most subjects share the median, those of the others are added."""
        covariates = self.covariates
        values = set(covariates.percentiles(name, shares))
        if len(values) < len(_QUARTILES):
            others = ~np.isin(covariates.numbers(name), list(values))
            values |= set(covariates.percentiles(name, _QUARTILES, others))
        return [Value(f"{value:.10g}", value) for value in sorted(values)]

    def _strata(self, modifiers: list[str]) -> list[Stratum]:
        """Every combination of their levels or quartiles that some subject has."""
        choices, usual = [], []
        for name in modifiers:
            levels = self.covariates.levels(name)
            choices.append(levels.shown if levels else self._values(name, _QUARTILES))
            own = levels.reference.value if levels else self.covariates.median(name)
            usual.append(next(one for one in choices[-1] if one.value == own))
        combinations: Any = itertools.product(*choices)
        if math.prod(map(len, choices)) > _MOST_STRATA:
            combinations = dict.fromkeys(
                (*usual[:at], one, *usual[at + 1 :])
                for at, own in enumerate(choices)
                for one in own
            )
        strata = [self._stratum(dict(zip(modifiers, one, strict=True))) for one in combinations]
        return [stratum for stratum in strata if stratum.members.any()] or strata

    def _stratum(self, chosen: dict[str, Value]) -> Stratum:
        groups = [one.members for one in chosen.values() if one.members is not None]
        labels = [
            one.label if one.names_column else f"{self.words.column(name)}: {one.label}"
            for name, one in chosen.items()
        ]
        return Stratum(
            "; ".join(labels),
            {name: one.value for name, one in chosen.items()},
            np.all([self.everyone.members, *groups], axis=0),
            len(groups) == len(chosen),
        )

    # Terms that are read as they are written

    def _computed_terms(self) -> dict[str, dict[int, Term]]:
        """By group, those like I(weight / height**2), whose columns appear in no other way."""
        if not self.model.is_formula_alone:
            return {}
        terms = dict(enumerate(self.model.terms))
        groups: dict[str, dict[int, Term]] = {}

        def is_computed(term: Term) -> bool:
            has_reference = term.kind == "level" and term.reference is not None
            is_plain = term.kind == "number" or has_reference
            has_dates = not all(map(self.covariates.is_settable, term.variables))
            return is_plain and (len(term.variables) > 1 or has_dates)

        taken = {
            name for term in terms.values() if not is_computed(term) for name in term.variables
        }
        for at, term in terms.items():
            if is_computed(term) and not taken & set(term.variables):
                groups.setdefault(term.group, {})[at] = term
        return groups

    def _of_terms(self, terms: dict[int, Term]) -> Effect:
        first, unit = next(iter(terms.values())), np.eye(len(self.model.terms))[list(terms)]
        label = self.words.factor(first)
        if first.level is None:
            step = Comparison("per unit", self.everyone, unit[0])
            return Effect(first.group, label, "line", [step], unit)
        levels = self._levels_of_terms(terms, unit)
        return Effect(first.group, label, "factor", list(levels), unit)

    def _levels_of_terms(self, terms: dict[int, Term], unit: FloatArray) -> Iterator[Comparison]:
        has, first = self.covariates.observed_terms[:, list(terms)] == 1, next(iter(terms.values()))
        label = self.words.level_of(first, first.reference)
        yield Comparison(label, self.everyone, 0 * unit[0], None, ~has.any(axis=1), True)
        for term, change, members in zip(terms.values(), unit, has.T, strict=True):
            yield Comparison(
                self.words.level_of(term, term.level), self.everyone, change, None, members
            )


def _spanning(contrasts: FloatArray, sizes: FloatArray) -> FloatArray:
    """The fewest contrasts that are 0 only if all of these are: single terms, where those do."""
    _, triangle, order = qr(contrasts / sizes, mode="economic", pivoting=True)
    rank = int(np.sum(np.abs(triangle.diagonal()) > _NEGLIGIBLE * np.sqrt(len(contrasts))))
    # The reduced row echelon form, in which each row has a term that no other row has.
    rows = np.linalg.solve(triangle[:rank, :rank], triangle[:rank])[:, np.argsort(order)]
    rows[np.abs(rows) < _NEGLIGIBLE] = 0.0
    rows *= np.where(np.isfinite(sizes), sizes, 0.0) / sizes[order[:rank], None]
    return np.asarray(rows[np.argsort(order[:rank])])
