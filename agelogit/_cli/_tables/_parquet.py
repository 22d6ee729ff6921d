"""Read Parquet files, with the categorical columns of the frame that was written."""

import base64
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from agelogit._cli import _limits
from agelogit._cli._console import InputError
from agelogit._cli._tables._header import positions_in, refuse_many_rows
from agelogit._cli._tables._table import Column, Reading, Table, as_label
from agelogit._data import in_decimal
from agelogit._utils import import_extra


def read_parquet(content: bytes, wanted: Sequence[str], reading: Reading) -> Table:
    arrow, parquet = import_extra("pyarrow", "cli"), import_extra("pyarrow.parquet", "cli")
    file = parquet.ParquetFile(arrow.BufferReader(content))
    header = file.schema_arrow.names
    positions = positions_in(header, wanted, reading)
    names = {name: header[at] for name, at in positions.items()}
    _refuse_large(file.metadata)
    data = file.read(list(names.values()), use_threads=False)
    data.validate(full=True)
    written = _written_schema(file, arrow)
    columns = {}
    for name, own in names.items():
        columns[name] = column = _column(name, data[own], arrow)
        if (kind := _categorical_type(written, own, arrow)) is not None:
            order = _order(data[own], kind, arrow)
            columns[name] = replace(
                column, order=order, is_categorical=True, is_ordered=kind.ordered
            )
    return Table(columns, reading, header=header)


def _written_schema(file: Any, arrow: Any) -> Any:
    """Only categoricals of text are read back as such, so ask what was written."""
    if written := (file.metadata.metadata or {}).get(b"ARROW:schema"):
        return arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(written)))
    return file.schema_arrow


def _categorical_type(schema: Any, name: str, arrow: Any) -> Any:
    """None for a column of another type."""
    if arrow.types.is_dictionary(kind := schema.field(name).type):
        return kind
    for one in (schema.pandas_metadata or {}).get("columns", ()):  # all that fastparquet leaves
        if (one.get("name"), one.get("pandas_type")) == (name, "categorical"):
            is_ordered = bool((one.get("metadata") or {}).get("ordered"))
            return arrow.dictionary(arrow.int32(), kind, is_ordered)
    return None


def _order(values: Any, kind: Any, arrow: Any) -> list[str]:
    """The levels in their order, where the file keeps one."""
    # Unsigned codes are the mark of polars, whose Categorical lists levels as they first appear.
    is_by_chance = arrow.types.is_unsigned_integer(kind.index_type) and not kind.ordered
    if is_by_chance or not arrow.types.is_dictionary(values.type):
        return []
    return [as_label(level) for part in values.chunks for level in part.dictionary.to_pylist()]


def _column(name: str, values: Any, arrow: Any) -> Column:
    types = arrow.types
    if types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if types.is_nested(values.type):
        raise InputError(
            f"The column {name!r} holds {values.type}. Save it as numbers, text or dates."
        )
    if types.is_binary(values.type):  # text, from older writers
        values = values.cast(arrow.string())
    if types.is_decimal(values.type):  # by way of text, which gives the nearest float
        values = values.cast(arrow.string()).cast(arrow.float64())
    if types.is_floating(values.type):
        cells = [None if x != x else x for x in in_decimal(values.to_numpy()).tolist()]
    else:
        cells = values.to_pylist()
    column = Column.of(name, cells, np.arange(1, len(cells) + 1))
    return replace(column, is_single=types.is_float32(values.type))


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
