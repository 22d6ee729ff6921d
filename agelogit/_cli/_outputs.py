"""Write results: all of them or none, never over an input, and with text that stays text."""

import os
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from agelogit._cli._console import InputError
from agelogit._utils import Content, PartlyWrittenError, write_all

_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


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


def as_csv(table: pd.DataFrame, *, header: bool = True) -> bytes:
    """In UTF-8. A spreadsheet would run a cell such as =1+1, so an apostrophe goes before it."""
    texts = {
        name: column.astype("category").map(_as_text)
        for name, column in table.select_dtypes(exclude="number").items()
    }
    return table.assign(**texts).to_csv(index=False, header=header, lineterminator="\n").encode()


def _as_text(cell: str) -> str:
    return f"'{cell}" if cell.startswith(_STARTS_A_FORMULA) else cell
