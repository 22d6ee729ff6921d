"""Validate an `AgeLandmarks`, each start age on its own subjects, and show how the scores move."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from agelogit._data import as_column, check_length, check_same_index, column_name
from agelogit._estimators import (
    LandmarkRows,
    LandmarksView,
    Wording,
    at_start_age,
    one_warning_per_code,
)
from agelogit._findings import Finding, announce, collected
from agelogit._utils import IntArray, message
from agelogit.metrics._internal import Scores, Validation, validate_in_cohort, validate_in_folds
from agelogit.report import _by_start_age as shared
from agelogit.report import _figures as drawing
from agelogit.report import _validation as parts
from agelogit.report._by_start_age import Period
from agelogit.report._cautions import Notes
from agelogit.report._cohort import Study
from agelogit.report._page import Row, Table, fitted_ages, only_if
from agelogit.report._validation_words import methods, span

_CURVES_DRAWN = 3  # what a page has room for
_GUIDES = {"roc_auc": 0.5, "calibration_slope": 1.0, "observed_to_expected": 1.0}


@dataclass(frozen=True, eq=False)
class LandmarkValidation:
    view: LandmarksView
    rows: LandmarkRows
    each: Mapping[float, Validation]
    findings: Mapping[float, Sequence[Finding]]  # also of the start ages with too few to score

    @classmethod
    def in_folds(cls, view: LandmarksView, rows: LandmarkRows, n_jobs: int | None = None) -> Self:
        """A start age has one row for each subject, so its folds split nobody's visits."""
        return cls._of(view, rows, lambda _: partial(validate_in_folds, n_jobs=n_jobs))

    @classmethod
    def in_cohort(cls, view: LandmarksView, rows: LandmarkRows, by: Any, **settings: Any) -> Self:
        """`by` names a column, or has a label for each row. `settings` are `write_validation`'s."""
        if np.ndim(by) > 0:
            check_same_index(X=rows.X, by=by)
            name, by = getattr(by, "name", None), as_column("by", by)
            check_length("by", len(by), rows.X.shape[0])

        def scorer(chosen: IntArray) -> Callable[..., Validation]:
            own = by
            if np.ndim(by) > 0:
                index = rows.X.index[chosen] if isinstance(rows.X, pd.DataFrame) else None
                own = pd.Series(by.iloc[chosen].array, index, name=name)
            return partial(validate_in_cohort, by=own, **settings)

        return cls._of(view, rows, scorer)

    @classmethod
    def _of(
        cls,
        view: LandmarksView,
        rows: LandmarkRows,
        scorer: Callable[[IntArray], Callable[..., Validation]],
    ) -> Self:
        each, findings = {}, {}
        with one_warning_per_code():
            for start_age, model in view.views.items():
                chosen, visits = rows.at(start_age)
                if (failure := rows.too_few(start_age, model.model, chosen)) is not None:
                    findings[start_age] = [replace(failure, code="start_age_not_scored")]
                    announce(findings[start_age])
                    continue
                X, y, weight, cluster = rows.take(chosen)
                with at_start_age(start_age, chosen):
                    found = scorer(chosen)(model, X, y, sample_weight=weight, cluster=cluster)
                # In the model's own cohort, the fit has these already.
                own = [] if found.subjects is None else rows.findings_at(start_age, visits)
                announce(own)
                each[start_age], findings[start_age] = found, [*own, *found.findings]
        if not each:
            text = (
                "No start age can be scored. {first} Check that the times are on the model's "
                "clock, and in its unit."
            )
            raise ValueError(message(text, first=next(iter(findings.values()))[0].message))
        return cls(view, rows, each, findings)

    @property
    def model(self) -> Any:
        """A copy in which each start age's model keeps its summary."""
        return self.view.holding({age: one.model for age, one in self.each.items()})

    @property
    def scores(self) -> pd.DataFrame:
        """As `evaluate` gives them."""
        tables = {age: one.overall.table for age, one in self.each.items() if one.overall}
        return pd.concat(tables, names=["start_age"])

    def scored(self, words: Mapping[float, Wording]) -> list[tuple[Period, Scores]]:
        """Each start age up to its last age that has scores."""
        found = []
        for start_age, one in self.each.items():
            if (scores := one.overall) is not None:
                X, cohort = self.rows.take(self.rows.at(start_age)[0])[0], scores.cohort
                if one.subjects is not None:  # with those who could not be scored
                    with collected():  # the validation has these findings already
                        X, cohort = one.subjects.copies[0], one.subjects.read()
                study = Study(one.view, cohort, (X, None, None, None), words[start_age])
                age = max(scores.risks, default=fitted_ages(one.view)[-1])
                found.append((Period(study, float(age)), scores))
        return found

    def table(self, words: Mapping[float, Wording], caption: str) -> Table:
        rows, unscored = [], defaultdict[str, list[str]](list)
        for period, scores in (scored := self.scored(words)):
            label = period.label + parts.mark(scores, period.age)
            rows.append(Row(label, parts.cells(scores, period.age)))
            if period.age in scores.unscored:
                unscored[scores.unscored[period.age]].append(f"from {period.words.since}")
        first = next(iter(words.values()))
        header = [shared.period_heading(first), "Cases", *parts.HEADINGS.values()]
        notes = parts.footnotes(((scores, period.age) for period, scores in scored), unscored)
        table = Table(caption, header, rows, [*notes, parts.HOW_TO_READ])
        return shared.explained(table, (period for period, _ in scored))

    def verdict(self, words: Mapping[float, Wording]) -> str:
        """A few sentences for all the start ages, on the periods that the table shows."""
        scored, first = self.scored(words), next(iter(words.values()))
        kinds = {one.kind for one in self.each.values()}
        judged = [(p, s) for p, s in scored if p.age in s.risks and not s.is_noisy(p.age)]
        aucs = [scores.at(period.age, "roc_auc")[0] for period, scores in judged]
        ratios = {p.start: s.at(p.age, "observed_to_expected") for p, s in judged}
        overfitted = [p.start for p, s in scored if any(map(s.is_overfitted, s.risks))]
        unjudged = words.keys() - ratios.keys()
        is_internal = kinds <= {"folds", "split"}
        sentences = {
            f"the AUC is {span(aucs) if aucs else ''}.": list(ratios),
            "the scores are missing, or too noisy to judge.": unjudged,
            f"the model is overfitted at some later {first.clock}s, so that its risks are too "
            "extreme; fewer terms or more cases would help.": overfitted,
            "the model shows little overfitting.": is_internal and ratios.keys() - set(overfitted),
            "the risks are too low on average.": not is_internal
            and [start for start, (_, lower, _) in ratios.items() if lower > 1],
            "the risks are too high on average.": not is_internal
            and [start for start, (_, _, upper) in ratios.items() if upper < 1],
        }
        apparent = "These are apparent scores, on the subjects of the fit. "
        return only_if("apparent" in kinds, apparent) + " ".join(
            f"For a start at {shared.start_ages_in_words(starts, words, first)}, {sentence}"
            for sentence, starts in sentences.items()
            if starts
        )

    def section(self, words: Mapping[float, Wording], caption: str, where: str) -> dict[str, Any]:
        """The values for the template. `where` names the figures."""
        if not (scored := self.scored(words)):
            return {"verdict": self.verdict(words), "table": None, "methods": ""}
        periods, first = [period for period, _ in scored], scored[0][0]
        by_start = {period.start: scores for period, scores in scored}

        def draw(metric: str, ax: Any) -> None:
            values = [scores.at(period.age, metric) for period, scores in scored]
            shared.draw_by_start_age({"": values}, periods, ax, _GUIDES[metric])
            ax.set_ylabel(f"{parts.HEADINGS[metric]} (95% CI)")

        usable = [one for one in periods if one.age in by_start[one.start].risks]
        clear = [one for one in usable if not by_start[one.start].is_noisy(one.age)] or usable[:1]
        curves = [
            parts.curves(by_start[one.start], one.age, one.name, where)
            for one in (shared.main_periods(clear, _CURVES_DRAWN) if clear else ())
        ]
        return {
            "verdict": self.verdict(words),
            "table": self.table(words, caption),
            "trends": drawing.pictures(
                (f"{parts.HEADINGS[name]} by start, {where}", (3.3, 2.4), partial(draw, name))
                for name in _GUIDES
                if len(usable) > 1
            ),
            "calibration": [one for one, _ in curves],
            "decisions": [one for _, one in curves],
            "methods": "Each start was scored on its own subjects. "
            + methods(self.each[first.start], first.words),
        }

    def page(
        self,
        words: Mapping[float, Wording],
        *,
        title: str | None = None,
        notes: Iterable[str] = (),
        command: str | None = None,
    ) -> bytes:
        """Of a validation in another cohort."""
        periods = [period for period, _ in self.scored(words)]
        first, cohort = periods[0].words, shared.cohort_section(periods, self.rows)
        default = f"Validation of a model for the risk{shared.subject_of_page(first)}"
        section = self.section(words, "Scores in this cohort", "in this cohort")
        return shared.landmark_page(
            first,
            self.findings,
            Notes.of(notes),
            is_report=False,
            title=default if title is None else str(title),
            facts=shared.facts(self.rows, periods),
            which_risk=shared.which_risk(self.view, periods),
            about_periods=shared.about_periods(periods),
            cohort=cohort,
            validation=section,
            groups=[self._groups(period) for period in periods if self.each[period.start].groups],
            methods=[section["methods"]],
            command=command,
        )[0]

    def _groups(self, period: Period) -> Table:
        own, words = self.each[period.start], period.words
        by = column_name(own.by)
        groups = {words.level(by, one): own.groups[one] for one in words.ordered(by, own.groups)}
        return parts.groups_table(groups, words.column(by), period.age, period.name)
