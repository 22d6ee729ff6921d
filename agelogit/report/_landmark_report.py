"""The report of an `AgeLandmarks`: how the risks and the odds ratios move with the start age."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, Self

import numpy as np

from agelogit._data import column_name
from agelogit._estimators import LandmarkRows, LandmarksView, Wording, at_start_age
from agelogit._findings import Finding, collected
from agelogit._utils import joined
from agelogit.effects import standardized_risks
from agelogit.effects._internal import exposure_position
from agelogit.plotting._internal import canvas
from agelogit.report import _by_start_age as shared
from agelogit.report import _figures as drawing
from agelogit.report import _methods as methods
from agelogit.report import _page as text
from agelogit.report._by_start_age import Period, explained
from agelogit.report._cautions import Notes, caught_findings, diagnostics_table, findings_about
from agelogit.report._cohort import Study, as_frame
from agelogit.report._landmark_validation import LandmarkValidation
from agelogit.report._page import NO_VALUE, Row, Table, only_if
from agelogit.report._participants import Flow
from agelogit.report._risks import crude_risks, shown_levels, thirds
from agelogit.report._variables import Line, VariableTable

_RISK = ["risk", "lower", "upper"]
_MOST_CURVES, _DOSE_RESPONSES = 7, 3  # what a figure has colours for, and a page room for
_NONE = (np.nan,) * 3


@dataclass(frozen=True, eq=False)
class LandmarkReport:
    view: LandmarksView
    rows: LandmarkRows
    periods: list[Period]  # each up to its last fitted age

    @classmethod
    def of(cls, view: LandmarksView, rows: LandmarkRows, labels: Any) -> Self:
        periods = []
        for start_age, words in view.words(labels, as_frame("X", rows.X)).items():
            chosen, _ = rows.at(start_age)
            with collected(), at_start_age(start_age, chosen):  # the model has these findings
                study = Study.of(words.model, *rows.take(chosen), words)
            periods.append(Period(study, float(text.fitted_ages(words.model)[-1])))
        return cls(view, rows, periods)

    @property
    def words(self) -> dict[float, Wording]:
        return {one.start: one.words for one in self.periods}

    def files(
        self,
        *,
        exposure: Any = None,
        title: str | None = None,
        command: str | None = None,
        notes: Iterable[str] = (),
        with_figures: bool = True,
        validation: LandmarkValidation | None = None,
    ) -> dict[str, bytes]:
        """As `report_files` gives them."""
        notes, periods, words = Notes.of(notes), self.periods, self.periods[0].words
        findings = {age: list(fit.own_findings) for age, fit in self.view.fits.items()}
        for period in periods:
            findings[period.start] += findings_about(period.words)
            findings[period.start] += validation.findings[period.start] if validation else ()
        main = shared.main_periods(periods)
        with caught_findings() as found:
            flow = Flow(periods[0].study, notes.participants)
            scores = validation and validation.section(
                self.words, "Scores out of fold", "out of fold"
            )
            values = {
                "cohort": shared.cohort_section(periods, self.rows),
                "missing": flow.missing_tables(None, {}),
                "risks": _risks(periods, findings),
                "exposure": None if exposure is None else _by_exposure(periods, exposure, findings),
                "odds_ratios": self.odds_ratios(main),
                "all_odds_ratios": [
                    self.odds_ratios(some)
                    for some in (shared.in_parts(periods) if len(periods) > len(main) else ())
                ],
                "odds_ratio_pictures": self._odds_ratio_pictures(),
                "dose_responses": self._dose_responses(),
                "diagnostics": self._diagnostics(),
                "methods": [*self._methods(exposure), *([scores["methods"]] if scores else ())],
            }
        page, pictures = shared.landmark_page(
            words,
            findings,
            replace(notes, findings=[*notes.findings, *found]),
            is_report=True,
            title=f"Risk{shared.subject_of_page(words)}" if title is None else str(title),
            facts=shared.facts(self.rows, periods),
            which_risk=shared.which_risk(self.view, periods),
            about_periods=shared.about_periods(periods),
            validation=scores,
            command=command,
            settings=self._settings(),
            **values,
        )
        files = drawing.figure_files(pictures if with_figures else ())
        return {"report.html": page} | {f"figures/{name}": one for name, one in files.items()}

    # The odds ratios

    @cached_property
    def _variables(self) -> dict[Period, VariableTable]:
        return {
            one: VariableTable.of(one.study, one.words, None, [one.age]) for one in self.periods
        }

    @cached_property
    def _comparisons(self) -> dict[str, dict[str, dict[Period, Line]]]:
        """By what is compared, then by stratum. A level may be absent from some periods."""
        found: dict[str, dict[str, dict[Period, Line]]] = {}
        for period, table in self._variables.items():
            for panel in drawing.panels_of(table):
                for line in panel.lines:
                    found.setdefault(panel.title, {}).setdefault(line.stratum, {})[period] = line
        return found

    def odds_ratios(self, periods: Sequence[Period]) -> Table:
        rows, words = [], periods[0].words
        for title, strata in self._comparisons.items():
            rows += [] if "" in strata else [Row(title)]
            for stratum, lines in strata.items():
                cells = [lines[one].cells[one.age] if one in lines else NO_VALUE for one in periods]
                rows += [Row(stratum or title, cells, bool(stratum))] * (set(cells) != {NO_VALUE})
        blocks = self._variables[periods[0]].blocks
        shown = {panel.variable for panel in drawing.panels_of(self._variables[periods[0]])}
        curved = [one.label for one in blocks if one.kind == "curve" and one.label not in shown]
        notes = {
            "Each variable is adjusted for the others.": len(blocks) > 1,
            f"{NO_VALUE} That start has no such level or stratum.": any(
                NO_VALUE in row.cells for row in rows
            ),
        }
        if curved:
            notes[f"The odds ratios of {joined(curved)} are curves, in the report's figures."] = (
                True
            )
        header = [shared.period_heading(words), *(one.label for one in periods)]
        caption = f"Odds ratios of {words.event}, with 95% confidence intervals"
        return explained(
            Table(caption, header, rows, [note for note in notes if notes[note]]), periods
        )

    def for_terminal(self) -> Table:
        """The odds ratios from the main start ages, with their counts."""
        table = self.odds_ratios(main := shared.main_periods(self.periods))
        counts = {
            "Cases": [
                one.study.model.estimates.diagnostics_table().at[one.age, "cases"] for one in main
            ],
            "Subjects analysed": [one.study.cohort.n_subjects() for one in main],
        }
        rows = [Row(name, [f"{count:,}" for count in own]) for name, own in counts.items()]
        notes = [*table.footnotes, "The report has the risks, and every start."]
        return replace(table, rows=[*table.rows, *rows], footnotes=notes)

    def _odds_ratio_pictures(self) -> list[drawing.Picture]:
        def draw(title: str, ax: Any) -> None:
            series = {
                stratum: [
                    drawing.limits_of(lines[one])[0] if one in lines else _NONE
                    for one in self.periods
                ]
                for stratum, lines in list(self._comparisons[title].items())[:_MOST_CURVES]
            }
            shared.draw_by_start_age(series, self.periods, ax, guide=1)
            ax.set(yscale="log", ylabel="Odds ratio (95% CI)")
            ax.set_title(canvas.wrapped(title, 36), fontsize="medium")
            canvas.plain_log_ticks(ax.yaxis)

        return drawing.pictures(
            (f"Odds ratio of {title}, by start", (3.3, 2.6), partial(draw, title))
            for title in list(self._comparisons)[: drawing.MOST_PANELS]
            if len(self.periods) > 1
        )

    def _dose_responses(self) -> list[drawing.Picture]:
        def draw(period: Period, curve: Any, ax: Any) -> None:
            curve(ax)
            ax.set_title("\n".join(filter(None, [f"From {period.words.since}", ax.get_title()])))

        curves = [
            (name, one, curve)
            for one in shared.main_periods(self.periods, _DOSE_RESPONSES)
            for name, curve in self._variables[one].dose_responses(np.array([one.age]))
        ]
        return drawing.pictures(
            (f"{name}, {one.name}", (3.9, 3.0), partial(draw, one, curve))
            for name, one, curve in sorted(curves, key=itemgetter(0))[: drawing.MOST_PANELS]
        )

    # Checks and methods

    def _diagnostics(self) -> Table:
        tables = [diagnostics_table(one.words, np.array([one.age])) for one in self.periods]
        rows = [
            replace(table.rows[0], label=one.label)
            for one, table in zip(self.periods, tables, strict=True)
        ]
        header = [shared.period_heading(self.periods[0].words), *tables[0].header[1:]]
        notes = tables[0].footnotes[:1]  # the others are about that start age alone
        return explained(
            replace(tables[0], header=header, rows=rows, footnotes=notes), self.periods
        )

    def _methods(self, exposure: Any) -> Iterator[str]:
        study, starts = self.periods[0].study, list(self.words)
        words, horizon = study.words, self.view.model.horizon
        visits = (
            " Each subject had the covariates of their last visit at or before the start, however "
            "old it was, and those without one were left out."
        )
        ahead = ""
        if horizon is not None:
            ahead = f", up to {text.number(horizon)} {words.labels.time_unit or 'units'} ahead"
        yield (
            "Risks were estimated by landmarking (van Houwelingen, 2007, Scandinavian Journal of "
            "Statistics 34:70-85): a separate model was fitted from each of "
            f"{text.every_age(starts, words)}, at the later {words.clock}s"
            f"{ahead}.{only_if(self.view.has_visits, visits)} Each model learned any knots and its "
            "nuisance models from its own subjects. The same subject can count from several "
            "starts, so their estimates are not independent, and no test compares them."
        )
        yield "The first start stands for all. " + " ".join(methods.of_the_fit(study))
        name = "Aalen-Johansen" if shared.has_competing(self.periods) else "Kaplan-Meier"
        averaged = " Standardised risks are the mean predictions over the subjects of each start."
        averaged = only_if(exposure is not None, averaged)
        yield f"Crude risks are {name} estimates.{averaged} {methods.software(study)}"

    def _settings(self) -> str:
        model = self.view.model
        starts = ", ".join(map(text.number, model.start_ages_))
        return (
            f"AgeLandmarks(..., start_ages=[{starts}], horizon={text.label(model.horizon)})\n"
            f"From the first start age:\n{methods.settings(self.periods[0].study.model)}"
        )


# The risks


def _risks(periods: Sequence[Period], findings: Mapping[float, list[Finding]]) -> dict[str, Any]:
    """The crude risks, and how far the model spreads the subjects' own."""
    crude, rows, words = {}, [], periods[0].words
    for period in periods:
        study, model = period.study, period.study.model
        with collected() as found:
            crude[period] = crude_risks(study, "everyone", np.ones(len(study.cohort), dtype=bool))
        findings[period.start].extend(found)
        own = model.risks(study.arguments[0])[study.cohort.kept, model.labels == period.age]
        cells = [crude[period].loc[period.age], study.quantiles(own, [0.5, 0.1, 0.9])]
        rows.append(Row(period.label, [text.percentage(*one) for one in cells]))

    def draw(ax: Any) -> None:
        for at, period in enumerate(shared.main_periods(periods, _MOST_CURVES)):
            ages = np.array([period.start, *crude[period].index])
            (risk, lower, upper), style = np.vstack([[0, 0, 0], crude[period]]).T, canvas.style(at)
            canvas.band(ax, ages, lower, upper, style["color"])
            ax.plot(ages, risk, markevery=slice(1, None), **style)
        canvas.label_ages(ax, words.axis)
        _label_risks(ax, "Crude risk")

    header = [shared.period_heading(words), "Crude risk (%)", "Subjects' own risks (%)"]
    note = (
        "The crude risk has its 95% confidence interval. The subjects' own risks are the model's, "
        "as the median (10th to 90th percentile)"
        f"{only_if(periods[0].study.is_sampled, ' without the sampling weights')}."
    )
    return {
        "table": explained(Table(f"The risk of {words.event}", header, rows, [note]), periods),
        "is_thinned": len(periods) > _MOST_CURVES,
        "pictures": drawing.pictures([("Crude risk from each start", (5.4, 3.2), draw)]),
    }


def _label_risks(ax: Any, name: str) -> None:
    ax.set_ylabel(f"{name} (95% CI)")
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(lambda risk, _: f"{100 * risk:g}%")


def _by_exposure(
    periods: Sequence[Period], exposure: Any, findings: Mapping[float, list[Finding]]
) -> dict[str, Any]:
    """Standardised risks, under the same values of the exposure from every start age."""
    largest = max((one.study for one in periods), key=lambda study: study.cohort.n_subjects())
    words = largest.words
    column = largest.table.columns[exposure_position(largest.table.columns.tolist(), exposure)]
    name, is_number = column_name(column), shown_levels(largest, largest.table[column]) is None
    if is_number:
        values = thirds(largest, largest.table[column])[0]
    else:
        each = (shown_levels(one.study, one.study.table[column]) or () for one in periods)
        values = words.ordered(name, dict.fromkeys(level for own in each for level in own))
    series: dict[Any, list[Any]] = {value: [] for value in values}
    for period in periods:
        study, (X, y, weight, cluster) = period.study, period.study.arguments
        own = [value for value in values if is_number or (study.table[column] == value).any()]
        sampling = {"sample_weight": weight, "cluster": cluster}
        with at_start_age(period.start), collected() as found:
            table = standardized_risks(study.model.model, X, y, exposure, values=own, **sampling)
        findings[period.start].extend(found)
        risks = dict(zip(own, table.loc[period.age, _RISK].to_numpy(), strict=True))
        for value in values:
            series[value].append(risks.get(value, _NONE))
    named = {words.level(name, value): series[value] for value in values}

    def table_of(some: Sequence[str]) -> Table:
        rows = [
            Row(period.label, [text.percentage(*named[one][at]) for one in some])
            for at, period in enumerate(periods)
        ]
        caption = f"Standardised risks (%) by {words.column(name)}, with 95% confidence intervals"
        header, spanner = [shared.period_heading(words), *some], (words.column(name), len(some))
        return explained(Table(caption, header, rows, spanner=spanner), periods)

    def draw(ax: Any) -> None:
        shared.draw_by_start_age(named, periods, ax)
        ax.set_title(canvas.wrapped(words.column(name), 50), fontsize="medium")
        _label_risks(ax, "Standardised risk")

    is_drawn = len(periods) > 1 and len(named) <= _MOST_CURVES
    picture = f"Standardised risk by {words.column(name)} and start", (5.4, 3.2), draw
    return {
        "name": words.column(name),
        "is_number": is_number,
        "has_late_entrants": not words.origin.is_landmark,
        "tables": list(map(table_of, shared.in_parts(list(named)))),
        "pictures": drawing.pictures([picture] * is_drawn),
    }
