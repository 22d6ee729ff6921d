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
    categorical = _categorical_columns(file, arrow)
    columns = {}
    for name, own in names.items():
        columns[name] = column = _column(name, data[own], arrow)
        if own in categorical:
            order, is_ordered = _order(data[own], file, arrow), categorical[own]
            columns[name] = replace(column, order=order, is_categorical=True, is_ordered=is_ordered)
    return Table(columns, reading, header=header)


def _categorical_columns(file: Any, arrow: Any) -> dict[str, bool]:
    """Whether each is ordered. Only those of text come back as such, so ask what was written."""
    schema = file.schema_arrow
    if written := (file.metadata.metadata or {}).get(b"ARROW:schema"):
        schema = arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(written)))
    by_pandas = (schema.pandas_metadata or {}).get("columns", ())  # all that fastparquet leaves
    return {
        one["name"]: bool((one.get("metadata") or {}).get("ordered"))
        for one in by_pandas
        if one.get("pandas_type") == "categorical"
    } | {one.name: one.type.ordered for one in schema if arrow.types.is_dictionary(one.type)}


def _order(values: Any, file: Any, arrow: Any) -> list[str]:
    """The levels in their order, where the file keeps one."""
    if not arrow.types.is_dictionary(values.type):
        return []
    # A Categorical of polars, unlike its Enum, lists its levels as they happened to appear.
    keys = [key for field in file.schema_arrow for key in field.metadata or ()]
    is_polars = (file.metadata.created_by or "").startswith("Polars")
    if (is_polars or any(key.startswith(b"_PL_") for key in keys)) and not values.type.ordered:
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
