"""The tables and figures of a validation, which the report and `write_validation` share."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from agelogit._estimators import UNNAMED, Wording
from agelogit._findings import collected
from agelogit._utils import FloatArray, capitalised
from agelogit.metrics._internal import FEWEST, Scores, Validation, failed_validation
from agelogit.plotting._internal import Series, canvas, draw_calibration, draw_decision_curve
from agelogit.report import _figures as drawing
from agelogit.report._cohort import FEWEST_SHOWN
from agelogit.report._page import NO_VALUE, Row, Table, cell, number, with_limits
from agelogit.report._validation_words import ages_in_words, methods, verdict

NOISY = "\N{DOUBLE DAGGER}"
HEADINGS = {
    "roc_auc": "AUC",
    "scaled_brier_score": "Scaled Brier score",
    "calibration_slope": "Calibration slope",
    "observed_to_expected": "Observed to expected",
}
HOW_TO_READ = (
    "In brackets are 95% confidence intervals. AUC: the chance that a case has a higher risk than "
    "a control; 0.5 is chance. Scaled Brier score: the share of the squared error that the model "
    "removes; 0 is no gain. Calibration slope: 1 is right, and below it the risks are too extreme. "
    "Observed to expected: cases for each one predicted."
)
_REASONS = {
    "not fitted": "the model could not be fitted",
    "follow-up": f"fewer than {FEWEST} subjects are followed so far",
    "few cases": f"there are fewer than {FEWEST} cases",
    "failed": "the weights could not be estimated",
}
_AGES_LISTED, _AGES_DRAWN = 8, 3  # what a page has room for


def validation_section(validation: Validation, words: Wording, main: FloatArray) -> dict[str, Any]:
    """The values of `validation_section.html`. A fault here must not cost the report either."""
    if (scores := validation.overall) is not None:
        try:
            return {
                "verdict": verdict(validation, words),
                "noise": about_noise(scores, words),
                "is_split": validation.kind == "split",
                "methods": methods(validation, words),
                **shown_scores(scores, words, main, "Scores out of fold", "out of fold"),
            }
        except Exception as error:
            validation = failed_validation(validation.view, error)
    return {"verdict": verdict(validation, words), "tables": None, "methods": None}


def about_noise(scores: Scores, words: Wording) -> str:
    noisy = [age for age in scores.risks if scores.is_noisy(age)]
    if not noisy:
        return ""
    why = "" if words.origin.is_from_entry else f", as they often are soon after {words.since}"
    return f"At {ages_in_words(noisy, words)} the scores are too noisy to judge{why}."


def shown_ages(scores: Scores, main: FloatArray) -> list[float]:
    """All of a few ages. Of many, the report's main ones and the last that has scores."""
    every, last = sorted(scores.cases), max(scores.risks, default=None)
    if len(every) <= _AGES_LISTED:
        return every
    return [age for age in every if age == last or np.isclose(age, main).any()]


def shown_scores(
    scores: Scores, words: Wording, main: FloatArray, caption: str, where: str
) -> dict[str, Any]:
    """What the macro `scores` in `validation_parts.html` takes. `where` names the figures."""
    every, shown = sorted(scores.cases), shown_ages(scores, main)
    usable = [age for age in shown if age in scores.risks]
    usable = [age for age in usable if not scores.is_noisy(age)] or usable[-1:]
    at = np.linspace(0, len(usable) - 1, min(len(usable), _AGES_DRAWN)).round().astype(int)
    drawn = [curves(scores, usable[one], f"by {words.at(usable[one])}", where) for one in at]
    return {
        "tables": [
            _scores_table(scores, ages, words, caption, is_explained=ages is shown)
            for ages in ([shown, every] if len(every) > len(shown) else [shown])
        ],
        "calibration": [one for one, _ in drawn],
        "decisions": [one for _, one in drawn],
    }


def cells(scores: Scores, age: float) -> list[str]:
    """The cases, and then a cell for each of `HEADINGS`."""
    return [f"{scores.cases[age]:,}", *(_cell(*scores.at(age, name)) for name in HEADINGS)]


def _cell(value: float, lower: float, upper: float) -> str:
    if math.isnan(value):
        return NO_VALUE
    if math.isnan(lower):
        return cell(f"{value:z.2f}", "no interval")
    return with_limits(value, lower, upper, decimals=3 if upper - lower < 0.015 else 2)


def mark(scores: Scores, age: float) -> str:
    return NOISY if age in scores.risks and scores.is_noisy(age) else ""


def footnotes(rows: Iterable[tuple[Scores, float]], unscored: dict[str, list[str]]) -> list[str]:
    """`rows` has each one's scores and age, and `unscored` the places where each reason holds."""
    noisy = [f"{NOISY} Too noisy to judge."] * any(mark(*row) for row in rows)
    return noisy + [
        f"{NO_VALUE} No scores {'; '.join(places)}: {_REASONS[reason]}."
        for reason, places in unscored.items()
    ]


def _scores_table(
    scores: Scores, ages: Sequence[float], words: Wording, caption: str, *, is_explained: bool
) -> Table:
    rows = [Row(number(age) + mark(scores, age), cells(scores, age)) for age in ages]
    unscored = {
        reason: [f"at {ages_in_words(own, words)}"]
        for reason in _REASONS
        if (own := [age for age in ages if scores.unscored.get(age) == reason])
    }
    notes = [*footnotes(((scores, age) for age in ages), unscored), *[HOW_TO_READ] * is_explained]
    return Table(caption, [words.axis, "Cases", *HEADINGS.values()], rows, notes)


def groups_table(groups: dict[str, Scores], name: str, age: float, when: str) -> Table:
    rows, unscored = [], defaultdict[str, list[str]](list)
    for label, scores in groups.items():
        cases, *rest = cells(scores, age)
        cases = cases if scores.n_subjects >= FEWEST_SHOWN else NO_VALUE
        rows.append(Row(label + mark(scores, age), [f"{scores.n_subjects:,}", cases, *rest]))
        if age in scores.unscored:
            unscored[scores.unscored[age]].append(f"for {label}")
    header = [name, "Subjects", "Cases", *HEADINGS.values()]
    caption = f"Scores {when} in each subgroup"
    return Table(
        caption, header, rows, footnotes(((one, age) for one in groups.values()), unscored)
    )


def every_score(scores: Scores, words: Wording, caption: str) -> Table:
    """For the terminal: a row for each age."""
    return _scores_table(scores, sorted(scores.cases), words, caption, is_explained=False)


def curves(scores: Scores, age: float, when: str, where: str) -> list[drawing.Picture]:
    """The calibration curve and the decision curve."""

    def draw(curve: Any, ax: Any) -> None:
        with collected():  # that a curve lacks its spline, or a bin, can be seen
            curve([Series(UNNAMED, "the model", when, *scores.risks[age])], scores.cohort, ax)
        ax.set_title(canvas.wrapped(capitalised(when), 40), fontsize="medium")
        ax.xaxis.set_major_formatter(_percent)
        if curve is draw_calibration:
            ax.yaxis.set_major_formatter(_percent)

    return drawing.pictures(
        (f"{name} {when}, {where}", size, partial(draw, curve))
        for name, size, curve in (
            ("Calibration", (3.3, 3.6), draw_calibration),
            ("Decision curve", (3.3, 2.7), draw_decision_curve),
        )
    )


def _percent(risk: float, _: Any) -> str:
    return f"{100 * risk:.6g}%"
