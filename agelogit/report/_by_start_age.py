"""What the pages of an `AgeLandmarks` share: who counted from each start age, and the findings."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from agelogit._data import column_name
from agelogit._estimators import LandmarkRows, LandmarksView, Wording
from agelogit._findings import Finding
from agelogit._utils import FloatArray, plural, some_ages
from agelogit.metrics._internal import read_copies
from agelogit.plotting._internal import canvas
from agelogit.report import _figures as drawing
from agelogit.report import _page as text
from agelogit.report._cautions import Notes, cautions, doubtful_ages, findings_about
from agelogit.report._cohort import FEWEST_SHOWN, UNWEIGHTED, Study, Summary
from agelogit.report._methods import a_competing_event
from agelogit.report._page import NO_VALUE, Row, Table, number

_IN_A_TABLE = 5  # what a printed page has room for


def rows_for(
    model: Any, X: Any, y: Any, *arguments: Any
) -> tuple[LandmarksView, LandmarkRows] | None:
    """None for another model. `arguments` are subject, measured_at, the weights and clusters."""
    if (view := LandmarksView.of(model)) is None:
        if any(one is not None for one in arguments[:2]):
            raise ValueError("subject and measured_at are for an AgeLandmarks. Leave them out.")
        return None
    if len(read_copies(X, y)) > 1:
        raise ValueError("An AgeLandmarks takes one X, not imputed copies. Pass each by itself.")
    return view, view.rows(X, y, *arguments)


@dataclass(frozen=True, eq=False)
class Period:
    """From one start age to the one later age at which a page sets it beside the others."""

    study: Study
    age: float

    @property
    def words(self) -> Wording:
        return self.study.words

    @property
    def start(self) -> float:
        return self.words.origin.start

    @property
    def is_doubtful(self) -> bool:
        return self.age in doubtful_ages(self.study.model)

    @property
    def label(self) -> str:
        mark = text.only_if(self.is_doubtful, text.DOUBT)
        return f"{number(self.start)} to {number(self.age)}{mark}"

    @property
    def name(self) -> str:
        return f"from {self.words.since} to {self.words.at(self.age)}"


def explained(table: Table, periods: Iterable[Period]) -> Table:
    """A table of these periods, with a footnote for their marks."""
    note = text.about_doubt(any(one.is_doubtful for one in periods))
    return replace(table, footnotes=[*note, *table.footnotes])


def period_heading(words: Wording) -> str:
    return f"{words.axis}, from and to"


def main_periods(periods: Sequence[Period], most: int = _IN_A_TABLE) -> list[Period]:
    chosen = text.few_round_ages(np.array([one.start for one in periods]), most)
    return [one for one in periods if one.start in chosen]


def in_parts(items: Sequence[Any]) -> list[Sequence[Any]]:
    return [items[at : at + _IN_A_TABLE] for at in range(0, len(items), _IN_A_TABLE)]


def start_ages_in_words(chosen: Iterable[float], among: Iterable[float], words: Wording) -> str:
    """Three or more neighbours `among` all the start ages make a range."""
    return some_ages(chosen, among, words.clock, words.labels.time_unit)


def about_periods(periods: Sequence[Period]) -> str:
    lengths = {number(round(one.age - one.start, 8)) for one in periods}
    return text.only_if(
        len(lengths) > 1,
        "The periods differ in length, which by itself moves risks, odds ratios and scores.",
    )


def subject_of_page(words: Wording) -> str:
    """What completes "the risk" in a title."""
    of_event = text.only_if(words.labels.event, f" of {words.event}")
    return of_event + (" from the current age" if words.origin.is_age else ", updated over time")


def has_competing(periods: Sequence[Period]) -> bool:
    return any(one.study.cohort.outcome.competing.any() for one in periods)


def which_risk(view: LandmarksView, periods: Sequence[Period]) -> str:
    words = periods[0].words
    latest = text.only_if(view.has_visits, ", given their latest measurements")
    competing = f" Whoever has {a_competing_event(words)} first never becomes a case."
    return (
        f"The risk of {words.event} between a start and a later {words.clock}, for someone "
        f"{words.event_free} at the start{latest}. The starts are "
        f"{text.every_age(list(view.views), words)}."
        f"{text.only_if(has_competing(periods), competing)}"
    )


# Who counted


def facts(rows: LandmarkRows, periods: Sequence[Period]) -> list[tuple[str, str]]:
    """The figures at the top of the page, each with what it counts."""
    words, sizes = periods[0].words, [one.study.cohort.n_subjects() for one in periods]
    span = " to ".join(dict.fromkeys(f"{size:,}" for size in (min(sizes), max(sizes))))
    shown = [(f"{len(periods)}", plural(f"start {words.clock}", len(periods)))]
    shown.append((span, "subjects from each"))
    if (subjects := rows.subjects) is not None:
        shown.append((f"{len(rows.visits.outcome):,}", f"visits of {len(subjects):,} subjects"))
    return shown


def cohort_section(periods: Sequence[Period], rows: LandmarkRows) -> dict[str, Any]:
    return {"counted": _counted(periods, rows), "covariates": _covariates(main_periods(periods))}


def _counted(periods: Sequence[Period], rows: LandmarkRows) -> Table:
    words, ages = periods[0].words, rows.visits.measured_at
    ends, lines = ["event", *["competing"] * has_competing(periods), "censored"], []
    for period in periods:
        cohort, outcome = period.study.cohort, period.study.cohort.outcome
        (age,) = outcome.own_ages(np.array([period.age]))
        has_ended = {name: getattr(outcome, name) & (outcome.time <= age) for name in ends}
        has_ended["censored"] &= outcome.time < age
        cells = [f"{cohort.n_subjects(own):,}" for own in has_ended.values()]
        if ages is not None:
            chosen, visits = rows.at(period.start)
            if rows.sample_weight is not None:
                chosen = chosen[rows.sample_weight[chosen].astype(float) > 0]
            lags = (period.start - ages[chosen]).clip(0)  # none is negative but by rounding
            cells += [f"{visits['without_measurement']:,}", _spread(period.study, lags)]
        lines.append(Row(period.label, [f"{cohort.n_subjects():,}", *cells]))
    header = [period_heading(words), "Subjects", *(words.ends[name] for name in ends)]
    notes = [
        f"The first row counts those who were {words.who_counts}, and so on. The ends of follow-up "
        "are those within the period."
    ]
    if ages is not None:
        header += ["Not measured", words.in_units("Time since measurement")]
        notes.append(
            "Not measured: left out, for having no visit by the start. Time since measurement: at "
            "the start, as the median (10th to 90th percentile)."
        )
    notes += [UNWEIGHTED] * periods[0].study.is_sampled
    return explained(Table("Who counted from each start", header, lines, notes), periods)


def _spread(study: Study, values: FloatArray) -> str:
    if study.cohort.n_subjects() < FEWEST_SHOWN:
        return NO_VALUE
    median, low, high = study.quantiles(values, [0.5, 0.1, 0.9])
    return text.with_limits(median, low, high, decimals=text.decimals_for(high or 1.0))


def _covariates(periods: Sequence[Period]) -> Table:
    """A column for each period. A level that one of them lacks has no number there."""
    first, lines = periods[0].study, []
    for name in first.columns:
        label, cells = first.words.column(column_name(name)), dict[tuple[str, bool], Any]()
        for at, study in enumerate(one.study for one in periods):
            summary = Summary(study, [np.ones(len(study.cohort), dtype=bool)])
            for row in summary.of_column(label, study.table[name], study.is_factor(name)):
                own = cells.setdefault((row.label, row.is_indented), {})
                own |= {at: row.cells[0]} if row.cells else {}
        for (label, is_indented), own in cells.items():
            shown = [own.get(at, NO_VALUE) for at in range(len(periods))]
            lines.append(Row(label, shown if own else (), is_indented))
    notes = ["Numbers are n (%), or the median (lower quartile to upper quartile)."]
    if any(NO_VALUE in row.cells for row in lines):
        notes.append(f"{NO_VALUE} Nobody, or too few to describe.")
    header = ["", *(f"At {one.words.since}" for one in periods)]
    return Table("The covariates, as they were known at the start", header, lines, notes)


# Figures


def draw_by_start_age(
    series: Mapping[str, Any], periods: Sequence[Period], ax: Any, guide: float | None = None
) -> None:
    """Each series has an estimate and its two limits for each period. A lone one needs no name."""
    starts, entries = np.array([one.start for one in periods]), []
    for at, (name, values) in enumerate(series.items()):
        (estimate, lower, upper), style = np.transpose(values), canvas.style(at)
        canvas.band(ax, starts, lower, upper, style["color"])
        entries.append((ax.plot(starts, estimate, **style)[0], name))
    if guide is not None:
        ax.axhline(guide, **canvas.GUIDE)
    if any(series):
        canvas.legend(ax, entries, fontsize="small")
    words = periods[0].words
    canvas.label_ages(ax, words.in_units(f"{words.clock} at the start"))


# The page


def _once_each(
    by_start_age: Mapping[float, Sequence[Finding]], words: Wording
) -> Iterator[Finding]:
    """Each code with the figures of the first start age that has it, and the others by name."""
    for code in dict.fromkeys(one.code for found in by_start_age.values() for one in found):
        having = {
            start_age: own
            for start_age in sorted(by_start_age)
            if (own := [one for one in by_start_age[start_age] if one.code == code])
        }
        if code in ("start_age_not_fitted", "start_age_not_scored"):  # each names its own
            yield from (own[0] for own in having.values())
            continue
        (start_age, (first, *rest)), *others = having.items()
        source = f"the analysis from {words.at(start_age)}"
        if "source" in first.values:
            source = f"{first.values['source']} in {source}"
        if others:
            starts = start_ages_in_words(dict(others), by_start_age, words)
            source += f", and likewise any that starts at {starts}"
        yield replace(first, values=first.values | {"source": source})
        yield from rest


def cautions_from(view: LandmarksView, start_ages: Iterable[float], severity: str) -> list[str]:
    """The calculator's warnings, or its notes, that hold from some of these start ages."""
    words, by_start_age = view.words(), {}
    for age in start_ages:
        found = [
            *view.fits[age].own_findings,
            *(findings_about(words[age]) if age in words else ()),
        ]
        by_start_age[age] = [one for one in found if one.entry.severity == severity]
    first = next(iter(words.values()))
    shown = cautions(_once_each(dict.fromkeys(view.fits, ()) | by_start_age, first), Notes(), first)
    return [f"{one.heading}. {one.text}" for one in shown]


def landmark_page(
    words: Wording, by_start_age: Mapping[float, Sequence[Finding]], notes: Notes, **values: Any
) -> tuple[bytes, list[drawing.Picture]]:
    """The page, and the figures that it shows."""
    findings, pictures = list(_once_each(by_start_age, words)), list[drawing.Picture]()
    codes = {one.code for one in findings}
    notes = replace(notes, findings=[one for one in notes.findings if one.code not in codes])
    page = text.filled_page(
        "landmarks.html",
        today=date.today().isoformat(),
        words=words,
        clock=words.clock,
        findings=cautions(findings, notes, words),
        shown_pictures=pictures,
        **values,
    )
    return page, pictures
