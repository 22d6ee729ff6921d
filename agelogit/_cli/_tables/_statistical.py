"""Stata, SPSS and SAS, with their value labels."""

import io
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


def read_statistical(kind: str, content: bytes, wanted: Sequence[str], reading: Reading) -> Table:
    """`kind` is pyreadstat's name for the format."""
    if kind == "xport" and len(content) % 80:  # it has no count of its rows to show that
        raise InputError("The SAS transport file is cut short. Copy or save it again.")
    read = getattr(import_extra("pyreadstat", "cli"), f"read_{kind}")
    _, about = read(io.BytesIO(content), metadataonly=True, encoding=reading.encoding)
    refuse_many_rows(about.number_rows or 0)
    names = [about.column_names[at] for at in positions_in(about.column_names, wanted)]
    data, about = read(io.BytesIO(content), usecols=names, encoding=reading.encoding)
    columns, rows = {}, np.arange(1, len(data) + 1)
    for name, own in zip(wanted, names, strict=True):
        values = data[own]
        if about.readstat_variable_types[own] == "float":  # Stata's default, which has 7 digits
            values = pd.Series(widened(values.to_numpy(np.float32)))
        column = Column.of(name, values.astype(object).where(values.notna(), None), rows)
        labels = {} if reading.no_labels else about.variable_value_labels.get(own, {})
        columns[name] = _labelled(column, labels)
    return Table(columns, reading)


def _labelled(column: Column, given: dict[Any, str]) -> Column:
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
    if (
        len(labels) == len(present - {None})
        and not np.isnan([as_number(t, ".") for t in texts]).any()
    ):
        numbers = {code: as_number(text, ".") for code, text in labels.items()}
        return replace(column, cells=[numbers.get(cell) for cell in column.cells])
    return replace(column, value_labels=labels, order=texts)
