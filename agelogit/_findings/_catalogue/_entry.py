"""What the catalogue says of one code."""

from dataclasses import dataclass
from typing import Literal

from sklearn import exceptions

from agelogit.exceptions import AgelogitWarning


class ConvergenceWarning(AgelogitWarning, exceptions.ConvergenceWarning):
    """Ours, and scikit-learn's, so that a filter for either catches it."""


@dataclass(frozen=True)
class Entry:
    """The texts are templates (see `_utils/_messages.py`) of a finding's `ages` and `values`."""

    heading: str  # in the report and the calculator
    message: str  # for a programmer and for the command: what is wrong, where, and what to do
    reader: str | None = None  # for a clinician, where `message` would not do
    severity: Literal["warning", "note"] = "warning"  # a note is kept, but never raised
    category: type[AgelogitWarning] = AgelogitWarning
    private: tuple[str, ...] = ()  # values that are one subject's own: no file or page shows them
    marks_ages: bool = False  # no number at the finding's ages should be taken at face value
