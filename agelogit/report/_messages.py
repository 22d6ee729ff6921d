"""Warnings and the caller's notes: each said once, and without any one subject's values."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from agelogit.report._checks import Finding
from agelogit.report._cohort import FEWEST_SHOWN, Study

#: The heading of a finding, and the words by which a warning is known to be about it.
_SUBJECTS = {
    "No result": r"could not be fitted (and give|in every imputed)",
    "No convergence": r"solver did not converge",
    "Separation": r"runs off to infinity|rests on a separated term|copies have separation",
    "Too little follow-up": r"almost no chance of being followed",
    "Weights far from 1": r"weights should have a mean of 1",
    "Few at risk": r"at risk just after age",
    "A group is hardly seen": r"are not seen, or hardly",
    "The time since entry matters": r"hazard depends on the time since entry",
    "Failed bootstrap replicates": r"bootstrap replicates failed",
    "Too few imputations": r"imputations are too few",
    "Few clusters": r"There are only \d+ clusters",
    "The entry age is not in the model": r"Entry ages (run from|differ widely)",
    "Entry ages may be lacking": r"nobody leaves until long after",
    "Entry at the very age": r"subjects enter exactly at",
    "Risks just after entry": r"does not fall to 0 as the time at risk",
    "A column repeats the outcome": r"repeat the outcome",
    "An unstable fit": r"close to having no root",
    "Groups without the exposure": r"never have one of the exposures",
    "A crude curve rests on few": r"Every later risk rests on those few",
    "A group in one cluster": r"lies within one cluster",
    "No standardised risk": r"Nobody has entered by age .* or would have",
    "No follow-up": r"end at their entry age",
}
#: For what only a warning shows, where its own words are for a programmer.
_PLAIN = {
    "Few clusters": (
        "Some intervals rest on fewer than 30 independent groups of subjects, and are likely to be "
        "too narrow."
    ),
    "The entry age is not in the model": (
        "Subjects enter at very different ages, so some have had much longer to become cases. "
        "Each risk is an average over their entry ages, and can be far from that of someone who "
        "enters early or late. Groups that enter at different ages cannot be compared fairly."
    ),
    "Entry ages may be lacking": (
        "Everyone counts as followed from time 0, yet nobody leaves until long after it. If the "
        "times are ages, and subjects joined the cohort after birth, the results are biased."
    ),
    "An unstable fit": (
        "At some ages the method was close to having no answer. The odds ratios there can be many "
        "times too large, and the risks far from the truth."
    ),
    "A column repeats the outcome": (
        "One of the covariates gives the outcome away, so it cannot have been known at entry. "
        "Every result can be badly biased."
    ),
    "Risks just after entry": (
        "The risk should fall to 0 for those who enter just before the age, but here it does not. "
        "Their risks are too high."
    ),
    "Entry at the very age": (
        "Many subjects enter exactly at an age that is analysed. They have had no time to become "
        "cases, which lowers the risk there."
    ),
}
_REWORDED = {
    r"Entry ages run from \S+ to \S+,": "Entry ages differ widely,",
    r",? first (in )?row \d+,?": "",
    r" in \(\S+, \S+\]": " in one fifth of its values",
    r"out of X and y": "out of the analysis",
}
_FOR_PROGRAMMERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)
_AGE = re.compile(
    r"(?:(?<=age[ =])|(?<=ages )|(?<=from )|(?<=to )|(?<=at )|(?<=and ))\d+(\.\d+)?\b"
)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Those about the data. One about deprecated code is the programmer's, and is passed on."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    for one in caught:
        if issubclass(one.category, _FOR_PROGRAMMERS):
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
        else:
            messages.append(str(one.message))


def as_notes(notes: Iterable[str]) -> list[str]:
    return [notes] if isinstance(notes, str) else [str(note) for note in notes]


def subject_of(message: str) -> str | None:
    return next((name for name, words in _SUBJECTS.items() if re.search(words, message)), None)


def with_messages(
    findings: list[Finding], given: list[str], raised: list[str], study: Study
) -> list[Finding]:
    """A message goes under the finding that says the same, or else becomes one."""
    # The report repeats some of the fit's checks, whose warnings the caller may have reworded.
    repeated = {subject_of(note) for note in given} & _PLAIN.keys()
    messages = [*given, *(text for text in raised if subject_of(text) not in repeated)]
    by_heading, notes = {finding.heading: finding for finding in findings}, []
    for message in dict.fromkeys(_without_subjects(text, study) for text in messages):
        heading = subject_of(message) or ""
        if heading in by_heading or heading in _PLAIN:
            known = by_heading.get(heading) or Finding(heading, _PLAIN[heading])
            by_heading[heading] = replace(known, messages=(*known.messages, message))
        else:
            is_remark = not heading and message in given  # an unknown one is never reworded
            notes.append(Finding("" if is_remark else heading or "A warning", message))
    return [*by_heading.values(), *sorted(notes, key=lambda note: not note.heading)]


def with_plain_notes(findings: list[Finding], notes: list[str]) -> list[Finding]:
    """For a page without the cohort, which cannot tell whose ages a warning's own words quote."""
    by_heading, remarks = {finding.heading: finding for finding in findings}, []
    for note in dict.fromkeys(notes):
        if heading := subject_of(note):
            text = _PLAIN.get(heading, "The fit warned of this. Ask the analyst what it affects.")
            by_heading.setdefault(heading, Finding(heading, text))
        else:
            remarks.append(Finding("", note))
    return [*by_heading.values(), *remarks]


def _without_subjects(message: str, study: Study) -> str:
    """Warnings quote the first case, the last exit and the like, which are somebody's own ages."""
    outcome = study.cohort.outcome
    public = {*study.model.estimates.ages.round(6).tolist(), study.start_age}

    def rounded(match: re.Match[str]) -> str:
        age = float(match[0])
        rough = float(f"{age:.2g}")
        if rough == age or round(age, 6) in public:
            return match[0]
        owners = sum(
            np.sum(np.abs(own - age) <= 5e-6 * age) for own in (outcome.entry, outcome.time)
        )
        return f"about {rough:g}" if 0 < owners < FEWEST_SHOWN else match[0]

    if subject_of(message) is None:  # the caller's own words
        return message
    for pattern, replacement in _REWORDED.items():
        message = re.sub(pattern, replacement, message)
    return _AGE.sub(rounded, message)
