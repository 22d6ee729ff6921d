"""Parquet."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from agelogit._cli import _limits
from agelogit._cli._errors import InputError
from agelogit._cli._tables._cells import as_label
from agelogit._cli._tables._header import positions_in, refuse_many_rows
from agelogit._cli._tables._table import Column, Reading, Table
from agelogit._utils import import_extra, widened


def read_parquet(content: bytes, wanted: Sequence[str], reading: Reading) -> Table:
    arrow, parquet = import_extra("pyarrow", "cli"), import_extra("pyarrow.parquet", "cli")
    file = parquet.ParquetFile(arrow.BufferReader(content))
    header = file.schema_arrow.names
    names = [header[at] for at in positions_in(header, wanted)]
    _refuse_large(file.metadata)
    data = file.read(names, use_threads=False)
    data.validate(full=True)
    columns = [_column(name, data[own], arrow) for name, own in zip(wanted, names, strict=True)]
    return Table({column.name: column for column in columns}, reading)


def _column(name: str, values: Any, arrow: Any) -> Column:
    types, order = arrow.types, []
    if types.is_dictionary(values.type):
        order = [as_label(level) for part in values.chunks for level in part.dictionary.to_pylist()]
        values = values.cast(values.type.value_type)
    if types.is_nested(values.type) or types.is_duration(values.type):
        raise InputError(
            f"The column {name!r} holds {values.type}. Save it as numbers, text or dates."
        )
    if types.is_binary(values.type):  # text, from older writers
        values = values.cast(arrow.string())
    if types.is_decimal(values.type):  # by way of text, which gives the nearest float
        values = values.cast(arrow.string()).cast(arrow.float64())
    if types.is_floating(values.type):
        cells = [None if x != x else x for x in widened(values.to_numpy()).tolist()]
    else:
        cells = values.to_pylist()
    return replace(Column.of(name, cells, np.arange(1, len(cells) + 1)), order=order)


def _refuse_large(metadata: Any) -> None:
    refuse_many_rows(metadata.num_rows)
    # Not by column: pyarrow ends the process when asked about a damaged one.
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    unpacked = sum(group.total_byte_size for group in groups)
    if unpacked > _limits.UNPACKED_BYTES:
        raise InputError(
            f"The file unpacks to {unpacked / 2**30:,.1f} GiB, and the limit is "
            f"{_limits.UNPACKED_BYTES / 2**30:g} GiB. Save only the columns that you need."
        )
