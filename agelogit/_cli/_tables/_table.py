"""The columns in use, with the place of each cell in the file."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agelogit._cli._errors import InputError
from agelogit._cli._tables._cells import all_tidy, as_label
from agelogit._utils import BoolArray, IntArray

_LONGEST_SHOWN = 40


@dataclass(frozen=True)
class Reading:
    """The flags that settle what a file leaves open."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    missing: Sequence[str] = ()
    no_labels: bool = False
    levels: Sequence[str] = ()  # text that the file is expected to hold, so never a missing value
    missing_in: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by column


@dataclass(frozen=True)
class Column:
    """Row i holds `cells[codes[i]]`, so each distinct cell is read only once."""

    name: str
    cells: list[Any]
    codes: IntArray
    rows: IntArray  # as a spreadsheet, Stata or SPSS numbers them
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    order: Sequence[str] = ()  # of the levels, if the file has one

    @classmethod
    def of(cls, name: str, cells: Iterable[Any], rows: IntArray) -> "Column":
        distinct: dict[Any, int] = {}
        codes = [distinct.setdefault(cell, len(distinct)) for cell in cells]
        return cls(name, all_tidy(list(distinct)), np.array(codes, dtype=np.intp), rows)

    def only(self, kept: BoolArray) -> "Column":
        used, codes = np.unique(self.codes[kept], return_inverse=True)
        cells = [self.cells[at] for at in used]
        present = set(cells)
        labels = {code: text for code, text in self.value_labels.items() if code in present}
        return replace(self, cells=cells, codes=codes, rows=self.rows[kept], value_labels=labels)

    def labels(self) -> list[str]:
        """Each distinct cell as the file's own program shows it."""
        return [as_label(self.value_labels.get(cell, cell)) for cell in self.cells]

    def by_row(self, by_cell: Any, dtype: Any = None) -> NDArray[Any]:
        return np.asarray(by_cell, dtype=dtype)[self.codes]

    def first(self, by_cell: Any) -> str:
        """Such as "'x' in row 7 (and 2 more rows)", of the cells that are marked."""
        marked = self.by_row(by_cell, bool)
        at, others = marked.argmax(), marked.sum() - 1
        text = str(self.cells[self.codes[at]])
        text = text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."
        more = f" (and {others:,} more row(s) like it)" if others else ""
        return f"{text!r} in row {self.rows[at]}{more}"

    def error(self, by_cell: Any, fault: str, remedy: str) -> InputError:
        return InputError(f"The column {self.name!r} has {self.first(by_cell)}, {fault}. {remedy}")

    def refuse(self, by_cell: Any, fault: str, remedy: str) -> None:
        if np.any(by_cell):
            raise self.error(by_cell, fault, remedy)


@dataclass(frozen=True)
class Table:
    """`notes` gathers the sentences that say how the file was read."""

    columns: dict[str, Column]
    reading: Reading
    notes: list[str] = field(default_factory=list)
    separator: str | None = None
    guessed_encoding: str | None = None

    @property
    def rows(self) -> IntArray:
        return next(iter(self.columns.values())).rows

    def labels(self, name: str) -> NDArray[np.object_]:
        """A column as text, for labels and identifiers."""
        column = self.columns[name]
        return column.by_row(column.labels(), object)
