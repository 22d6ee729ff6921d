"""The report's main table: a block for each variable, with its odds ratios and its tests."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from agelogit._estimators import ModelView, Wording
from agelogit._utils import BoolArray, FloatArray, IntArray, as_fitted, check_level, joined, listed
from agelogit.effects._internal import (
    Comparison,
    Covariates,
    Effect,
    Effects,
    can_be_refitted,
    exposure_position,
    odds_ratios_of,
    p_constant,
    p_no_effect,
    unadjusted,
)
from agelogit.plotting._internal import default_ages, dose_responses
from agelogit.report import _page as text
from agelogit.report._cautions import doubtful_ages
from agelogit.report._cohort import Study, is_entry_age

_ESTIMATES = ["odds_ratio", "lower", "upper"]
_UNADJUSTED, _ADJUSTED, _EVERYONE = "Unadjusted", "Adjusted", "All subjects"


def variable_table(
    model: Any,
    X: Any,
    y: Any,
    *,
    ages: Any = None,
    labels: Any = None,
    exposure: str | int | None = None,
    level: float = 0.95,
    sample_weight: Any = None,
    cluster: Any = None,
) -> pd.DataFrame:
    """The odds ratios by variable and not by term, with counts and tests, as text for a manuscript.

    A factor has a row for each level. A number has the odds ratio of one unit, or if its effect
    is curved, those of its 10th, 25th, 75th and 90th percentiles against the median. A variable in
    an interaction has these rows within each stratum. All are those of `effects.odds_ratios`.

    Each block ends with its tests, each over all the model's ages: of any effect, of nonlinearity
    where a straight line is one of the curve's shapes, of each interaction, and of a change with
    age.

    Parameters
    ----------
    model : fitted model
        Any estimator of this package with coefficients, or a pipeline or search around one.
    X : table of shape (n, p)
    y : outcome
        Those of the fit; other subjects are refused. For a pooled model, one imputed copy.
    ages : float or sequence of float, optional
        By default all of the model's. An `AgeSpline` takes any in its range.
    labels : Labels or dict, optional
        By default a loaded model's own.
    exposure : str or int, optional
        A column of `X`. Its unadjusted odds ratios are added, which takes one more fit.
    level : float, default=0.95
    sample_weight, cluster : array of shape (n,), optional
        As in `fit`. The model does not remember them, so pass them again.

    Returns
    -------
    DataFrame
        By `variable`, `stratum` and `row`: `subjects`, `cases` by the last of the ages, a column
        for each age, and `p`. ``attrs["notes"]`` has the footnotes.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from agelogit import AgeGrid, AgeSpecificLogisticLT, Formula
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.report import variable_table
    >>> cohort = make_cohort("biobank", 2000, random_state=0)  # synthetic
    >>> grid = AgeGrid(AgeSpecificLogisticLT(start_age=50), [65, 75])
    >>> model = make_pipeline(Formula("z1 + z2"), grid).fit(cohort.X, cohort.y)
    >>> variable_table(model, cohort.X, cohort.y).index.get_level_values("row")[:4].tolist()
    ['0', '1', 'Any effect', 'Change with age']
    """
    check_level(level)
    study = Study.of(model, X, y, sample_weight, cluster, labels)
    return VariableTable.of(study, study.words, exposure, ages, level).as_frame()


def terminal_table(
    model: Any,
    X: Any,
    y: Any,
    *,
    ages: Any = None,
    labels: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
) -> pd.DataFrame:
    """`variable_table` in few rows and columns. ``attrs["notes"]`` explains it."""
    study = Study.of(model, X, y, sample_weight, cluster, labels)
    return VariableTable.of(study, study.words, None, ages).as_compact_frame()


@dataclass(frozen=True, eq=False)
class Line:
    """One row of a block."""

    stratum: str  # empty if the effect is the same for everyone
    label: str
    estimates: pd.DataFrame | None  # by age; None in a row that has only counts
    cells: dict[float, str]  # the same as text
    members: BoolArray | None  # those who are counted in this row
    is_reference: bool = False
    is_unadjusted: bool = False


class Test(NamedTuple):
    kind: Literal["effect", "nonlinearity", "interaction", "change"]
    label: str
    p_value: float


@dataclass(frozen=True, eq=False)
class Block:
    effect: Effect
    lines: list[Line]
    tests: list[Test]

    @property
    def name(self) -> str:
        return self.effect.name

    @property
    def label(self) -> str:
        return self.effect.label

    @property
    def kind(self) -> str:
        return self.effect.kind

    def group_of(self, line: Line) -> str:
        """The heading that a line stands under, if any."""
        if line.is_unadjusted:
            return _UNADJUSTED
        if not any(one.is_unadjusted for one in self.lines):
            return line.stratum
        return f"{_ADJUSTED}, {line.stratum}" if line.stratum else _ADJUSTED


class PageRow(NamedTuple):
    label: str
    depth: int  # 0 for a variable's own row
    counts: Sequence[str] = ()
    cells: Sequence[str] = ()


class PageTable(NamedTuple):
    """What `variables.html` shows. Each block has its rows, and then a line with its tests."""

    caption: str
    header: list[str]
    blocks: list[tuple[list[PageRow], list[str]]]
    footnotes: list[str]


@dataclass(frozen=True, eq=False)
class VariableTable:
    study: Study
    words: Wording
    effects: Effects
    ages: FloatArray
    level: float
    exposure: str | None
    blocks: list[Block]

    @classmethod
    def of(
        cls,
        study: Study,
        words: Wording,
        exposure: Any = None,
        ages: Any = None,
        level: float = 0.95,
    ) -> Self:
        table = study.table if hasattr(study.arguments[0], "columns") else study.table.to_numpy()
        covariates = Covariates(words, table, study.subjects_per_row)
        effects = Effects(covariates, _entry_column(study, covariates))
        if exposure is not None:
            exposure = covariates.names[exposure_position(study.table.columns.tolist(), exposure)]
            if exposure not in effects.names:
                raise ValueError(
                    f"The model does not use the exposure {exposure!r}. It uses "
                    f"{listed(effects.names, 40)}."
                )
        wanted, _ = study.model.coefficients(ages)
        empty = cls(
            study, words, effects, np.array(list(dict.fromkeys(wanted))), level, exposure, []
        )
        blocks = [Block(one, empty._lines(one), list(empty._tests(one))) for one in effects.all()]
        return replace(empty, blocks=blocks)

    # The numbers

    def _lines(self, effect: Effect) -> list[Line]:
        lines = self._lines_of(self.study.model, effect, effect.comparisons)
        is_wanted = effect.name == self.exposure and len(self.effects.names) > 1
        if is_wanted and (alone := unadjusted(self.effects, effect, self.study.arguments)):
            first = self._lines_of(alone[0], effect, alone[1])
            return [replace(line, is_unadjusted=True) for line in first] + lines
        levels = (
            effect.kind == "factor"
            and effect.no_interaction
            and self.effects.covariates.levels(effect.name)
        )
        if levels and not effect.strata[0].is_group:  # its strata have no counts
            return [
                Line(_EVERYONE, one.label, None, {}, one.members) for one in levels.shown
            ] + lines
        return lines

    def _lines_of(
        self, model: ModelView, effect: Effect, comparisons: list[Comparison]
    ) -> list[Line]:
        # Asked for by age, a spline would also answer where it has no fit.
        ages, fit = model.coefficients(
            None if np.array_equal(self.ages, model.labels) else self.ages
        )
        ratios, lines = odds_ratios_of(model, comparisons, ages, fit, self.level), []
        for one, values in zip(comparisons, ratios, strict=True):
            cells = {
                age: _cell(one, one.contrast(model, age), ratio) if is_fitted else "not fitted"
                for age, ratio, is_fitted in zip(
                    self.ages.tolist(), values, fit.fitted, strict=True
                )
            }
            members = one.stratum.members if effect.kind == "line" else one.members
            lines.append(
                Line(
                    one.stratum.label,
                    self._row_label(effect, one),
                    pd.DataFrame(values, pd.Index(self.ages, name="age"), _ESTIMATES),
                    cells,
                    members if one.stratum.is_group else None,
                    one.is_reference,
                )
            )
        return lines

    def _row_label(self, effect: Effect, one: Comparison) -> str:
        if effect.kind != "curve" or one.value is None:
            return one.label
        label = f"{one.label} (median)" if one.is_reference else one.label
        seen = self.effects.covariates.numbers(effect.name)[one.stratum.members]
        is_seen = (seen <= one.value).any() and (seen >= one.value).any()
        return label if is_seen else f"{label}, beyond this group's range"

    def _tests(self, effect: Effect) -> Iterator[Test]:
        estimates, words = self.study.model.estimates, self.words
        hypotheses: list[tuple[Any, str, Any]] = [("effect", "Any effect", effect.no_effect)]
        if effect.straight is not None:
            scale = text.only_if(effect.scale == "log", " on the log scale")
            hypotheses.append(("nonlinearity", f"Nonlinearity{scale}", effect.straight))
        for name, contrasts in effect.no_interaction.items():
            hypotheses.append(("interaction", f"Interaction with {words.column(name)}", contrasts))
        for kind, label, contrasts in hypotheses:
            if len(contrasts):
                yield Test(kind, label, p_no_effect(estimates, contrasts))
        compared = [one for one in effect.comparisons if one.change.any()]
        # The effect of the entry age works through the time at risk, which changes with age.
        if len(estimates.ages) > 1 and compared and not self._is_time_at_risk(effect):
            cases = [self._compared_cases(effect, one) for one in compared]
            p_value = p_constant(estimates, [one.change for one in compared], cases)
            yield Test("change", f"Change with {words.clock}", p_value)

    def _is_time_at_risk(self, effect: Effect) -> bool:
        return self.study.origin.has_time_term and effect.name in self.effects.entry

    def _compared_cases(self, effect: Effect, one: Comparison) -> FloatArray | None:
        """Of a level and of its reference, by the model's ages."""
        compared = [one, *(other for other in effect.within(one.stratum) if other.is_reference)]
        if len(groups := [own.members for own in compared if own.members is not None]) < 2:
            return None
        cases, copies = self._cases_by_age, self.study.subjects_per_row
        return np.array([[copies[rows] @ group[rows] for rows in cases] for group in groups])

    @cached_property
    def _cases_by_age(self) -> list[IntArray]:
        return [np.flatnonzero(self._cases(age)) for age in self.study.model.labels]

    def _cases(self, age: float) -> BoolArray:
        """Those that the fit counts by this age."""
        study, outcome = self.study, self.study.cohort.outcome
        own = study.model.labels == as_fitted(np.array([age]), study.model.labels)
        age = study.exact_ages[own][0] if own.any() else outcome.own_ages(np.array([age]))[0]
        cases = study.origin.cases(outcome, age)
        return cases & (outcome.entry < age) if study.origin.has_time_term else cases

    def _counts(self, members: BoolArray | None, ages: FloatArray) -> list[str]:
        if members is None:
            return ["", ""]
        count = self.study.cohort.n_subjects
        return [f"{count(members):,}", f"{count(members & self._cases(ages.max())):,}"]

    def dose_responses(self, ages: FloatArray) -> list[tuple[str, Callable[[Any], None]]]:
        """For each curve and stratum, a description and what draws it, at up to three such ages."""
        ages = default_ages(self.study.model, ages)
        figures: list[tuple[str, Callable[[Any], None]]] = []
        for block in self.blocks:
            if block.kind == "curve" and block.lines:
                for curve in dose_responses(self.effects, block.effect, ages, level=self.level):
                    where = text.only_if(curve.stratum, f" ({curve.stratum})")
                    figures.append((f"Odds ratio by {block.label}{where}", curve.draw))
        return figures

    # Its three forms

    def as_frame(self) -> pd.DataFrame:
        ages, index, rows = self.ages, [], []
        for block in self.blocks:
            for line in block.lines:
                index.append((block.label, self._heading(block, line), line.label))
                cells = [str(line.cells.get(age, "")) for age in ages]
                rows.append([*self._counts(line.members, ages), *cells, ""])
            for test in block.tests:
                index.append((block.label, "", test.label))
                rows.append([""] * (len(ages) + 2) + [_p_value(test.p_value)])
        # Codes in order let .loc take a variable without a warning about sorting.
        levels = pd.DataFrame(index, columns=["variable", "stratum", "row"], dtype=object)
        codes, names = zip(*(pd.factorize(one) for _, one in levels.items()), strict=True)
        shown = [int(age) if age % 1 == 0 else age for age in ages.tolist()]
        table = pd.DataFrame(
            rows,
            pd.MultiIndex(names, codes, names=levels.columns),
            pd.Index(["subjects", "cases", *shown, "p"], dtype=object),
            dtype=object,
        )
        table.attrs["notes"] = self._footnotes(ages)
        if doubtful := sorted(doubtful_ages(self.study.model) & set(ages.tolist())):
            table.attrs["notes"].append(
                f"The odds ratios by {joined(map(self.words.at, doubtful))} are not to be taken at "
                "face value: see the model's findings."
            )
        return table

    def as_compact_frame(self) -> pd.DataFrame:
        """Without counts and references' rows, and with two of the tests as columns."""
        ages, index, rows = self.ages, [], []
        for block in self.blocks:
            tests = {test.kind: _p_value(test.p_value) for test in block.tests}
            for label, cells in self._compact_rows(block):
                index.append(label)
                rows.append(
                    [*(cells or [""] * len(ages)), tests.pop("effect", ""), tests.pop("change", "")]
                )
            for test in block.tests:
                if test.kind in ("nonlinearity", "interaction"):
                    index.append(f"  {test.label}")
                    rows.append([""] * len(ages) + [_p_value(test.p_value), ""])
        doubtful = doubtful_ages(self.study.model)
        header = [text.by_age(age, self.words, doubtful) for age in ages]
        table = pd.DataFrame(rows, index, [*header, "p", "p, change"], dtype=object)
        notes = ["p tests for any effect."]
        if len(self.study.model.labels) > 1:
            clock = self.words.clock
            notes = [
                f"p tests for an effect at any {clock}, and 'p, change' for a change with {clock}."
            ]
        else:
            table = table.iloc[:, :-1]
        if doubtful & set(ages.tolist()):
            notes.append(f"{text.DOUBT} Not to be taken at face value: see the warnings.")
        table.attrs["notes"] = notes
        return table

    def _compact_rows(self, block: Block) -> Iterator[tuple[str, list[str]]]:
        lines = [line for line in block.lines if line.cells and not line.is_reference]
        reference = next((line.label for line in block.lines if line.is_reference), None)
        against = text.only_if(reference, f" against {reference}")
        # What all the rows share moves into the variable's own.
        is_shared = len({line.label for line in lines}) == 1
        if is_shared:
            label = f"{block.label}{',' if block.kind == 'line' else ':'} {lines[0].label}{against}"
        else:
            label = block.label + text.only_if(against, f",{against}")
        if is_shared and not lines[0].stratum:
            yield label, list(lines[0].cells.values())
            return
        yield label, []
        for line in lines:
            parts = filter(None, [line.stratum, text.only_if(not is_shared, line.label)])
            yield f"  {'; '.join(parts)}", list(line.cells.values())

    def for_page(self, ages: FloatArray, doubtful: Collection[float]) -> PageTable:
        header = ["", "Subjects", f"Cases by {self.words.at(ages.max())}"]
        header += [text.by_age(age, self.words, doubtful) for age in ages]
        blocks = [
            (list(self._page_rows(block, ages)), [_in_words(test) for test in block.tests])
            for block in self.blocks
        ]
        notes = text.about_doubt(any(age in doubtful for age in ages)) + self._footnotes(ages)
        caption = (
            f"Odds ratios of {self.words.event}, with {100 * self.level:g}% confidence intervals"
        )
        return PageTable(caption, header, blocks, notes)

    def _heading(self, block: Block, line: Line) -> str:
        return line.stratum if line.estimates is None else block.group_of(line)

    def _page_rows(self, block: Block, ages: FloatArray) -> Iterator[PageRow]:
        def row(label: str, depth: int, line: Line) -> PageRow:
            cells = [line.cells[age] for age in ages] if line.cells else []
            return PageRow(label, depth, self._counts(line.members, ages), cells)

        if block.kind == "line":  # one row for each stratum, or the variable's own
            label = f"{block.label}, {block.lines[0].label}"
            if not self._heading(block, block.lines[0]):
                yield row(label, 0, block.lines[0])
                return
            yield PageRow(label, 0)
            yield from (row(self._heading(block, line), 1, line) for line in block.lines)
            return
        yield PageRow(block.label, 0)
        groups = {one.label: one.members for one in block.effect.strata if one.is_group}
        last = ""
        for line in block.lines:
            if (heading := self._heading(block, line)) != last:
                members = (
                    groups.get(line.stratum) if block.kind == "curve" and line.stratum else None
                )
                yield PageRow(heading, 1, self._counts(members, ages))
            last = heading
            yield row(line.label, 1 + bool(heading), line)

    def _footnotes(self, ages: FloatArray) -> list[str]:
        model, blocks, clock = self.study.model, self.blocks, self.words.clock
        tests = {test.kind for block in blocks for test in block.tests}
        strata = [stratum for block in blocks for stratum in block.effect.strata]
        cells = {line.cells.get(age) for block in blocks for line in block.lines for age in ages}
        notes = {
            "Each variable is adjusted for the others.": len(blocks) > 1,
            "A curve is read at the 10th, 25th, 75th and 90th percentiles, against the median, all "
            "rounded.": any(block.kind == "curve" and block.lines for block in blocks),
            "A variable in an interaction has odds ratios within each stratum"
            + text.only_if(
                not all(one.is_group for one in strata), ", or at a number's rounded quartiles"
            )
            + ".": any(one.label for one in strata),
            f"Each p-value is for all {model.fitted.sum()} fitted {clock}s together, and allows "
            "for their number.": model.fitted.sum() > 1 and bool(tests),
            f"For a change in several odds ratios, the first {clock} is compared with the last. An "
            "odds ratio can change just because the event becomes common.": "change" in tests,
            "Smoothing makes the test of a change conservative.": (
                "change" in tests and model.df == "auto"
            ),
            "The odds ratios of the entry age include the time at risk that it leaves.": any(
                self._is_time_at_risk(block.effect) for block in blocks
            ),
            "Not entered: nobody with that entry age is in the cohort by then.": _NOT_ENTERED
            in cells,
            "Not estimable: a group has only cases or none.": _SEPARATED in cells,
            "The counts are of subjects, without their sampling weights.": self.study.is_sampled,
            "The counts and percentiles are those of one imputed copy.": bool(
                model.estimates.pooling
            ),
        }
        if stuck := [block.label for block in blocks if not block.lines]:
            notes[f"For {joined(stuck)}, which cannot be varied alone, see the coefficients."] = (
                True
            )
        return [note for note, applies in notes.items() if applies] + self._about_unadjusted()

    def _about_unadjusted(self) -> list[str]:
        if self.exposure is None or len(self.effects.names) < 2:
            return []
        name, model = self.words.column(self.exposure), self.study.model
        if not can_be_refitted(model):
            return ["There is no unadjusted odds ratio: a saved model lacks its censoring model."]
        if not any(line.is_unadjusted for block in self.blocks for line in block.lines):
            return [f"There is no unadjusted odds ratio: {name} could not be fitted on its own."]
        entry = text.only_if(model.origin.has_time_term, ", the entry age and the time at risk")
        copy = text.only_if(
            model.estimates.pooling,
            f" It uses one imputed copy, so its intervals are too narrow if {name} was imputed.",
        )
        return [f"Unadjusted: the same method, with only {name}{entry} in the regression.{copy}"]


_SEPARATED, _NOT_ENTERED = "not estimable", "not entered"


def _cell(one: Comparison, contrast: FloatArray | None, ratio: FloatArray) -> str:
    if contrast is None:
        return _NOT_ENTERED
    if not contrast.any():
        return text.reference(1, "reference" if one.is_reference else "as reference")
    return _SEPARATED if np.isnan(ratio).any() else text.ratio(*ratio)


def _p_value(value: float) -> str:
    if np.isnan(value):
        return "not tested"
    sign, digits = _rounded_p(value)
    return digits if sign == "=" else sign + digits


def _in_words(test: Test) -> str:
    shown = "not tested" if np.isnan(test.p_value) else "p {} {}".format(*_rounded_p(test.p_value))
    return f"{test.label}: {shown}"


def _rounded_p(value: float) -> tuple[str, str]:
    if not 0.001 <= value <= 0.99:
        return ("<", "0.001") if value < 0.001 else (">", "0.99")
    return "=", f"{value:.3f}" if value < 0.1 else f"{value:.2f}"


def _entry_column(study: Study, covariates: Covariates) -> str | None:
    """The column that holds the entry ages, where a subject counts only once entered."""
    if study.origin.is_from_entry and study.origin.is_age:
        names = (name for name in covariates.names if is_entry_age(study, covariates.column(name)))
        return next(names, None)
    return None
