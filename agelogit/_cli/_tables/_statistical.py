"""Stata, SPSS and SAS, with their value labels."""

import io
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agelogit._cli._errors import InputError
from agelogit._cli._tables._cells import as_label, as_number, tidy
from agelogit._cli._tables._header import positions_in, refuse_many_rows
from agelogit._cli._tables._table import Column, Reading, Table
from agelogit._utils import import_extra, listed, widened

# pyreadstat knows only a few of the ways in which these programs show a date.
_DATE = re.compile(
    r"%-?t?d.*|([AEJS]?DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(E|B|IS)8601DA|WORDDAT[EX]|NLDATE)\d*"
)
_DATE_AND_TIME = re.compile(r"%-?tc.*|(DATETIME|DATEAMPM|(E|B|IS)8601DT)[\d.]*")


def read_statistical(kind: str, content: bytes, wanted: Sequence[str], reading: Reading) -> Table:
    """`kind` is pyreadstat's name for the format."""
    if kind == "xport" and len(content) % 80:  # it has no count of its rows to show that
        raise InputError("The SAS transport file is cut short. Copy or save it again.")
    read = getattr(import_extra("pyreadstat", "cli"), f"read_{kind}")
    _, about = read(io.BytesIO(content), metadataonly=True, encoding=reading.encoding)
    refuse_many_rows(about.number_rows or 0)
    names = [about.column_names[at] for at in positions_in(about.column_names, wanted)]
    formats = [about.original_variable_types[name] or "" for name in names]
    data, about = read(
        io.BytesIO(content),
        usecols=names,
        encoding=reading.encoding,
        extra_date_formats=list(filter(_DATE.fullmatch, formats)),
        extra_datetime_formats=list(filter(_DATE_AND_TIME.fullmatch, formats)),
    )
    notes: list[str] = []
    columns, rows = {}, np.arange(1, len(data) + 1)
    for name, own in zip(wanted, names, strict=True):
        values = data[own]
        if about.readstat_variable_types[own] == "float":  # Stata's default, which has 7 digits
            values = pd.Series(widened(values.to_numpy(np.float32)))
        column = Column.of(name, values.astype(object).where(values.notna(), None), rows)
        labels = {} if reading.no_labels else about.variable_value_labels.get(own, {})
        columns[name] = _labelled(column, labels, notes)
    return Table(columns, reading, notes)


def _labelled(column: Column, given: dict[Any, str], notes: list[str]) -> Column:
    present = set(column.cells)
    labels = {tidy(code): as_label(text) for code, text in given.items() if tidy(text)}
    labels = dict(sorted((code, text) for code, text in labels.items() if code in present))
    texts = list(labels.values())
    if repeated := sorted({text for text in texts if texts.count(text) > 1}):
        raise InputError(
            f"In {column.name!r}, several codes have the value label {listed(repeated)}. "
            "Merge the codes or tell their labels apart, or read the codes with --no-labels."
        )
    # R and pandas save a factor of the numbers 0, 5 and 10 with codes that mean nothing.
    numbers = {code: as_number(text, ".") for code, text in labels.items()}
    if numbers.keys() != present - {None} or np.isnan(list(numbers.values())).any():
        return replace(column, value_labels=labels, order=texts)
    if any(code != number for code, number in numbers.items()):
        notes.append(
            f"The value labels of {column.name!r} are numbers, and were read as its values."
        )
    return replace(column, cells=[numbers.get(cell) for cell in column.cells])
