"""Damaged files, from a seed: each is read, or refused with an error of our own."""

import io
import os
import random
import zipfile
from collections import Counter

import pandas as pd
import pytest

from agelogit._cli._console import InputError
from agelogit._cli._tables import (
    Reading,
    complete_rows,
    read_as_fitted,
    read_covariate,
    read_dates_or_years,
    read_numbers,
    read_table,
)
from tests.cli.files import WRITERS, write

N_FILES = int(os.environ.get("AGELOGIT_FUZZ_FILES", "120"))  # of each kind
FRAME = pd.DataFrame(
    {
        "site": pd.Categorical(["Zürich", "Basel", "Basel", "Bern"]),
        "dose": [0.5, 1234.25, 3.0, None],
        "born": pd.to_datetime(["1951-03-04", "1999-12-31", "2000-01-01", "2000-01-02"]),
    }
)
PIECES = [
    *'",;\t\r\n\x00 .-e/é\ufeff',
    "NA",
    "1e999",
    "9" * 400,
    "03/04/2001",
    "0000-00-00",
    "TRUE",
]
USES = [
    lambda table: read_covariate(table, "site", is_factor=False),
    lambda table: read_covariate(table, "dose", is_factor=True),
    lambda table: read_covariate(table, "born", is_factor=False),
    lambda table: read_numbers(table, "dose"),
    lambda table: read_dates_or_years(table, ["born"], "born")["born"],
    lambda table: read_as_fitted(table, "site", ["Basel", "Bern", "Zürich"]),
    lambda table: read_as_fitted(table, "dose", [0.5, 3, 1234.25]),
]


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(content) + 1)
        piece = rng.choice(
            [rng.choice(PIECES).encode(), rng.randbytes(1), b"\xff\xff\xff\x7f", b""]
        )
        content[at : at + rng.choice([len(piece), len(piece), len(piece), 0, 9])] = piece
    return bytes(content)


def damaged_inside(content, rng):
    """An archive's checksums would otherwise stop nearly everything at the door."""
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(new := io.BytesIO(), "w") as archive,
    ):
        chosen = rng.choice([name for name in old.namelist() if name.startswith("xl/")])
        for name in old.namelist():
            archive.writestr(
                name, damaged(old.read(name), rng) if name == chosen else old.read(name)
            )
    return new.getvalue()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [*WRITERS, "inside.xlsx"])
def test_only_our_own_errors_come_out(tmp_path, kind):
    path = write(FRAME, tmp_path, kind.removeprefix("inside."))
    whole, rng, ends = path.read_bytes(), random.Random(kind), Counter()
    for _ in range(N_FILES):
        path.write_bytes((damaged_inside if kind == "inside.xlsx" else damaged)(whole, rng))
        try:
            reading = Reading(missing=rng.choice([[], ["-99"]]))
            table = complete_rows(read_table(path, list(FRAME), reading), drop=True)
        except InputError:
            ends["refused"] += 1
            continue
        for use in USES:
            try:
                assert len(use(table)) == len(table.rows)
                ends["read"] += 1
            except InputError:
                ends["refused"] += 1
    assert min(ends["read"], ends["refused"]) > 0
