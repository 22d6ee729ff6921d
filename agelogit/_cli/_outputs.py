"""Make and write results: all or none, never over an input, and with text that stays text."""

import os
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from agelogit._cli._cohort import CohortFile
from agelogit._cli._console import Caution, InputError
from agelogit._estimators import Wording
from agelogit._findings import Finding
from agelogit._utils import Content, PartlyWrittenError, joined, write_all
from agelogit.report import write_calculator
from agelogit.report._internal import Notes

MODEL_FILES = ("calculator.html", "model.json")
VALIDATION_FILES = ("validation.html", "scores.csv")
SCORES_CAPTION = "Scores of the model as it was saved (95% CI)"
_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


class Results(NamedTuple):
    """What a command has made, before any of it is written or printed."""

    files: dict[str, bytes]  # by their paths within the folder
    texts: list[str]
    findings: list[Finding]


def check_outputs(paths: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Before the work, so that a wrong --output wastes none."""
    sources = [source for source in inputs if source.is_file()]
    for path in paths:
        nearest = next(place for place in (path, *path.absolute().parents) if place.exists())
        # By name too: folders that do not exist yet can lead back, as new/.. does.
        same = Path(os.path.realpath(path))
        if same.exists() and any(map(same.samefile, sources)):
            fault = "it is an input"
        elif path.is_dir():
            fault = "it is a folder"
        elif nearest != path and not nearest.is_dir():
            fault = f"{nearest} is not a folder"
        elif not os.access(nearest, os.W_OK):
            fault = f"{nearest} is read-only"
        else:
            continue
        raise InputError(f"Cannot write {path}: {fault}. Give another --output.")


def made_by(write: Callable[..., None], *arguments: Any, **settings: Any) -> bytes:
    """The file that a function of the library writes to the path after these arguments."""
    with tempfile.TemporaryDirectory(prefix="agelogit-") as folder:
        write(*arguments, path := Path(folder, "result"), **settings)
        return path.read_bytes()


def save_results(
    contents: Mapping[Path, Content], earlier: Callable[[], Iterable[Path]] = tuple
) -> None:
    """The one way in which a command writes files: a report must match its model."""
    try:
        for path in contents:
            path.parent.mkdir(parents=True, exist_ok=True)
        write_all(contents, earlier)
    except (BrokenPipeError, PartlyWrittenError):
        raise
    except OSError as error:
        raise InputError(
            f"Cannot write the results ({error}). Make room, close any program that has them "
            "open, or give another --output. Any earlier results are as they were."
        ) from error


def left_over(folder: Path, names: Iterable[str]) -> list[str]:
    """A warning if the other command's results are there. They are not this one's to delete."""
    if not (found := [name for name in names if (folder / name).exists()]):
        return []
    return [
        Caution(
            f"{folder} also has {joined(found)} from an earlier run, which may be of another "
            "model. Move or delete what is out of date."
        )
    ]


def print_saved(folder: Path, names: Iterable[str]) -> None:
    print(f"Saved in {folder}:\n  {joined(names)}")


def calculator(words: Wording, cohort: CohortFile, title: str | None, model: Any = None) -> bytes:
    """It is for publishing, so it gets none of the notes that quote the file's rows and cells.

    `model` is the whole, where the words are those of its first start age.
    """
    labels, has_competing = words.labels, words.model.estimates.has_competing
    return made_by(
        write_calculator,
        words.model.model if model is None else model,
        title=title,
        event=None if labels.event else cohort.event,
        competing=cohort.competing if has_competing and not labels.competing else None,
        labels=labels,
        notes=Notes(participants=cohort.participants),
    )


def as_csv(table: pd.DataFrame, *, header: bool = True) -> bytes:
    """In UTF-8. A spreadsheet would run a cell such as =1+1, so an apostrophe goes before it."""
    texts = {
        name: column.astype("category").map(_as_text)
        for name, column in table.select_dtypes(exclude="number").items()
    }
    return table.assign(**texts).to_csv(index=False, header=header, lineterminator="\n").encode()


def _as_text(cell: str) -> str:
    return f"'{cell}" if cell.startswith(_STARTS_A_FORMULA) else cell
