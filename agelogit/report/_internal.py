"""What this folder offers the command. `__init__` cannot, since it is public."""

from typing import Any

from agelogit.report._cautions import Notes
from agelogit.report._checks import findings_of
from agelogit.report._cohort import FEWEST_SHOWN
from agelogit.report._messages import subject_of
from agelogit.report._model import ModelParts


def clock_of(model: Any) -> str:
    return "age" if ModelParts.of(model).estimates.origin.is_age else "time"


def cautions_about(model: Any) -> list[str]:
    """What its diagnostics show to be wrong, as the calculator says it."""
    findings = findings_of(ModelParts.of(model), clock_of(model))
    return [f"{finding.heading}. {finding.text}" for finding in findings]


def cautions_among(notes: list[str]) -> list[str]:
    """Those that the report has in its banner. The rest may quote a file's rows and cells."""
    return [note for note in notes if subject_of(note)]
