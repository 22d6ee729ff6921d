"""Checks and warnings: findings in a reader's words, the caller's notes, and the diagnostics."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from agelogit._estimators import ModelView, Wording
from agelogit._findings import Finding, collected, finding_of
from agelogit._formula import Term
from agelogit._utils import FloatArray, Voice, as_fitted, joined, message
from agelogit.report._page import NO_VALUE, Row, Table, as_p, number
from agelogit.report._participants import Participants

_WIDE_INTERVAL = 1000  # the upper limit of an odds ratio over the lower: a rule of thumb
_FOR_PROGRAMMERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)

# A column of `diagnostics()`: its heading, its format, and what it means.
_FROM_ENTRY = {
    "at_risk": ("Analysed", ",", ""),
    "cases": ("Cases", ",", ""),
    "controls": ("Non-cases", ",", ""),
    "censored": ("Unknown", ",", "follow-up ended earlier"),
    "unsupported": ("Out of reach", ",", "could hardly have been followed so far"),
    "mean_weight": ("Mean weight", ".2f", "near 1 if lost follow-up is modelled well"),
    "largest_weight": ("Largest weight", ",.1f", ""),
    "effective_n": ("Effective size", ",.0f", "what the weighted subjects are worth"),
}
_FROM_START = {
    "at_risk": ("At risk", ",", "under observation just then"),
    "fewest_at_risk": ("Fewest at risk", ",", "at any point from the start"),
    "cases": ("Cases", ",", ""),
    "largest_influence": (
        "Largest influence",
        ".2f",
        "the most that one subject moves an estimate, in standard errors",
    ),
}


@dataclass(frozen=True)
class Notes:
    """What a caller adds to a page. The command passes one as `notes`, to add findings too."""

    texts: Sequence[str] = ()  # shown as they are
    findings: Sequence[Finding] = ()  # those that the model does not keep, such as the file's
    voice: Voice = field(default_factory=Voice)  # for the software's own messages
    participants: Participants | None = None  # the subjects in the file, before any exclusion
    reading: Sequence[str] = ()  # how a file was read, with its own names and codes: for a fold

    @classmethod
    def of(cls, notes: Iterable[str]) -> "Notes":
        if isinstance(notes, Notes):
            return notes
        return cls([notes] if isinstance(notes, str) else [str(note) for note in notes])

    def __iter__(self) -> Iterator[str]:
        return iter(self.texts)


class Caution(NamedTuple):
    """One entry in a page's list. A caller's note has no heading."""

    heading: str
    text: str
    messages: Sequence[str] = ()  # the software's own words, where they differ


def _stands_alone(model: ModelView, term: Term) -> bool:
    """Whether its odds ratio can be read without the others', and is not that at a number's 0."""
    if any(part.kind in ("intercept", "time", "basis") for part in term.factors):
        return False
    own = {part.group for part in term.factors}
    wholes = [one for one in model.terms if own < {part.group for part in one.factors}]
    others = [part for whole in wholes for part in whole.factors if part.group not in own]
    flags = {name for name, known in model.ranges.items() if known and known.is_binary}
    return all(part.levels or part.group in flags for part in others)


def findings_about(model: ModelView | Wording) -> list[Finding]:
    """The model's findings, and one that needs to know what its terms stand for."""
    words = model if isinstance(model, Wording) else Wording.of(model)
    model, estimates = words.model, words.model.estimates
    width = 2 * estimates.coefficients.critical_value(0.95) * estimates.coefficients.se
    width = width * [words.scale(term) * _stands_alone(model, term) for term in model.terms]
    if not (is_wide := width > math.log(_WIDE_INTERVAL)).any():
        return list(model.findings)
    by_term = zip(estimates.terms, is_wide.T, strict=True)
    terms = {term: model.labels[flags] for term, flags in by_term if flags.any()}
    ages = model.labels[is_wide.any(axis=1)]
    wide = Finding.of("very_wide_intervals", ages, terms=terms, factor=_WIDE_INTERVAL)
    return [*model.findings, wide]


def findings_at(model: ModelView, age: float) -> list[Finding]:
    """The findings that name this age, or between a spline's ages either of its neighbours."""
    own = np.sort(model.labels)
    (age,) = as_fitted(np.array([age], dtype=float), own)
    near = [*own[own <= age][-1:], *own[own >= age][:1]]
    findings = findings_about(model)
    return [one for one in findings if np.isin(as_fitted(np.array(one.ages), own), near).any()]


def doubtful_ages(model: ModelView) -> set[float]:
    """The ages at which a finding says that no number should be taken at face value."""
    ages = [age for one in model.findings if one.entry.marks_ages for age in one.ages]
    return set(as_fitted(np.array(ages), model.labels).tolist())


@contextmanager
def caught_findings() -> Iterator[list[Finding]]:
    """Our findings and other libraries' warnings. One about deprecated code is passed on."""
    with collected() as found, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield found
    for one in caught:
        if issubclass(one.category, _FOR_PROGRAMMERS):
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
        else:
            warning: Any = one.message
            found.append(finding_of(warning) or Finding.of("other_warning", text=str(warning)))


def cautions(findings: Iterable[Finding], notes: Notes, words: Wording) -> list[Caution]:
    """A caution for each heading, then the caller's notes but for those that repeat a finding."""
    by_heading, said = defaultdict(list), set()
    for one in [*findings, *notes.findings]:
        by_heading[one.entry.heading].append(one)
        said |= {
            form.text(voice) for form in (one, one.public()) for voice in (Voice(), notes.voice)
        }
    left_out = None if notes.participants is None else notes.participants.caution()
    texts = [left_out, *notes.texts] if left_out else notes.texts
    own = [Caution("", note) for note in dict.fromkeys(texts) if note not in said]
    if reading := [note for note in dict.fromkeys(notes.reading) if note not in said]:
        own.append(
            Caution(
                "",
                "For the analyst: how the file was read, and which labels counted as events.",
                reading,
            )
        )
    return [*(_caution(same, words, notes.voice) for same in by_heading.values()), *own]


def _caution(findings: list[Finding], words: Wording, analyst: Voice) -> Caution:
    """Join the findings of one heading.

    A finding with a `source`, such as one group's crude risks, is only named if its code was shown.
    """
    shown: list[Finding] = []
    sources = []
    for one in findings:
        if "source" in one.values and any(earlier.code == one.code for earlier in shown):
            sources.append(one.values["source"])
        else:
            shown.append(one)
    messages = [one.public().text(analyst) for one in shown if one.entry.reader]
    # The list of failed ages adds nothing where each has its cause.
    causes = [one for one in shown if one.code != "ages_not_fitted"]
    if {age for one in causes for age in one.ages} == {age for one in shown for age in one.ages}:
        shown = causes or shown
    sentences = [
        message("[[This concerns {source}. ]]", **one.values)
        + one.renamed(words.names).text(words.voice)
        for one in shown
    ]
    if sources:
        sentences.append(f"The same goes for {joined(dict.fromkeys(sources))}.")
    text = " ".join(dict.fromkeys(sentences))
    return Caution(findings[0].entry.heading, text, list(dict.fromkeys(messages)))


def cautions_about(model: Any, ages: Iterable[float], severity: str) -> list[str]:
    """The calculator's warnings, or its notes, that hold at some of these ages."""
    view = ModelView.of(model)
    near = [one for age in ages for one in findings_at(view, age)]
    findings = [one for one in findings_about(view) if not one.ages or one in near]
    findings = [one for one in findings if one.entry.severity == severity]
    shown = cautions(findings, Notes(), Wording.of(view))
    return [f"{one.heading}. {one.text}" for one in shown]


def diagnostics_table(words: Wording, ages: FloatArray) -> Table:
    """`diagnostics()` under headings that need no manual."""
    model = words.model
    table = model.estimates.diagnostics_table().loc[ages]
    columns = _FROM_ENTRY if model.origin.uses_ipcw else _FROM_START
    cells = [
        [NO_VALUE if math.isnan(value) else format(value, form) for value in table[name]]
        for name, (_, form, _) in columns.items()
    ]
    rows = [Row(number(age), row) for age, *row in zip(ages, *cells, strict=True)]
    notes = [" ".join(f"{heading}: {gloss}." for heading, _, gloss in columns.values() if gloss)]
    if "p_time_since_entry" in table and (p_value := table["p_time_since_entry"].min()) >= 0:
        notes.append(f"The test of an effect of the time since entry gives {as_p(p_value)}.")
    if model.estimates.pooling is not None:
        notes.append("Each number is the worst over the imputed copies.")
    header = [words.axis, *(heading for heading, _, _ in columns.values())]
    return Table("What each estimate rests on", header, rows, notes)
