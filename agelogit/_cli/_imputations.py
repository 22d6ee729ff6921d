"""Find each subject's row in each copy of stacked imputations, as mice, SPSS and Stata write."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from agelogit._cli._console import InputError
from agelogit._cli._tables import Table, as_number, folded, missing_rows
from agelogit._data import imputation_columns, refuse_stacked_imputations
from agelogit._utils import FloatArray, IntArray

# By the column that numbers the copies, the one that numbers the subjects: mice, Stata's mi, ice.
_SUBJECTS = {".imp": ".id", "_mi_m": "_mi_id", "_mj": "_mi"}
_INCOMPLETE = "_mi_miss"  # Stata's style mlong repeats only the rows that this marks
_SAME_SUBJECTS = "Every copy must hold the same subjects, once each."


@dataclass(frozen=True)
class Copies:
    """Positions among the table's rows, with the subjects in one order."""

    imputed: IntArray  # copies by subjects; a file without imputations is one copy
    original: IntArray  # copy 0, the incomplete data; without one, the first copy


def layout_columns(header: list[str]) -> list[str]:
    """The columns that other programs add to stacked imputations."""
    others = [name for name in header if folded(name) in (*_SUBJECTS.values(), _INCOMPLETE)]
    return [*imputation_columns(header), *others]


def find_copies(table: Table, name: str | None, shared: Sequence[str]) -> Copies:
    """`name` numbers the copies, and the `shared` columns must be the same in all of them."""
    if name is None:
        numbering = imputation_columns(table.columns)
        refuse_stacked_imputations(pd.DataFrame({one: table.labels(one) for one in numbering}))
        everyone = np.arange(len(table.rows))
        return Copies(everyone[None], everyone)
    numbers = _copy_numbers(table, name)
    by_copy: dict[int, IntArray] = {
        int(number): np.flatnonzero(numbers == number) for number in np.unique(numbers)
    }
    if len(by_copy.keys() - {0}) < 2:
        raise InputError(
            f"--imputation needs two or more imputed copies, but {name!r} numbers "
            f"{len(by_copy.keys() - {0})}; copy 0 is the incomplete data. Stack them all in one "
            "file, or leave the flag out."
        )
    names = {folded(one): one for one in table.columns}
    if (subject := names.get(_SUBJECTS.get(folded(name), ""))) is not None:
        by_copy = _matched(table, by_copy, subject, names.get(_INCOMPLETE))
    (first, original), *others = by_copy.items()
    for number, rows in others:
        if len(rows) != len(original):
            raise InputError(
                f"By {name!r}, copy {number} has {len(rows):,} row(s), but copy {first} has "
                f"{len(original):,}. {_SAME_SUBJECTS}"
            )
    for column in shared:
        _refuse_differences(table, column, by_copy, is_matched=subject is not None)
    imputed = np.array([rows for number, rows in by_copy.items() if number])
    table.notes.append(
        f"By {name!r}, the file has {len(imputed)} imputed copies of {len(original):,} subjects"
        f"{', and the incomplete data as copy 0' if first == 0 else ''}."
    )
    return Copies(imputed, original)


def _copy_numbers(table: Table, name: str) -> FloatArray:
    """By their codes, since SPSS labels 0 as the original data."""
    column = table.columns[name]
    numbers = np.array([as_number(cell, table.reading.decimal or ".") for cell in column.cells])
    column.refuse(
        ~((numbers >= 0) & (numbers % 1 == 0)),
        "which is not the number of a copy",
        "For --imputation, number the imputed copies 1, 2 and so on, and any incomplete data 0.",
    )
    return column.by_row(numbers)


def _matched(
    table: Table, by_copy: dict[int, IntArray], subject: str, incomplete: str | None
) -> dict[int, IntArray]:
    """Each copy's rows in the first one's order of subjects."""
    ids, (first, original) = table.labels(subject), next(iter(by_copy.items()))
    is_complete = np.zeros(len(original), dtype=bool)
    if incomplete is not None and first == 0:
        is_complete = table.labels(incomplete)[original] == "0"

    def refuse(rows: IntArray, fault: str) -> None:
        if len(rows):
            raise InputError(
                f"The subject whose {subject!r} is {ids[rows[0]]!r}, in row {table.rows[rows[0]]}, "
                f"{fault}. {_SAME_SUBJECTS}"
            )

    matched = {}
    for number, rows in by_copy.items():
        own = pd.Index(ids[rows])
        refuse(rows[own.duplicated()], f"is in copy {number} twice")
        refuse(rows[~own.isin(ids[original])], f"is in copy {number} but not in copy {first}")
        at = own.get_indexer(ids[original])
        # Only a copy without any complete subject is mlong; in another, one has been lost.
        is_shared = is_complete & (at[is_complete] < 0).all()
        refuse(original[(at < 0) & ~is_shared], f"is in copy {first} but not in copy {number}")
        matched[number] = np.where(at < 0, original, rows[at])
    return matched


def _refuse_differences(
    table: Table, name: str, by_copy: dict[int, IntArray], *, is_matched: bool
) -> None:
    column, missing = table.columns[name], missing_rows(table, name)
    texts = np.where(missing, "", table.labels(name))
    last, expected = next(reversed(by_copy.items()))
    for number, rows in by_copy.items():
        # What copy 0 lacks may have been filled in, if alike in all copies.
        differs = (texts[rows] != texts[expected]) & ~(missing[rows] & (number == 0))
        if differs.any():
            one, other = rows[differs][0], expected[differs][0]
            order = "" if is_matched else " Keep the subjects in one order in all copies."
            raise InputError(
                f"{name!r} differs between the copies for {differs.sum():,} subject(s): it is "
                f"{texts[one]!r} in row {column.rows[one]} (copy {number}), but {texts[other]!r} "
                f"in row {column.rows[other]} (copy {last}). The outcome, the entry, the weights "
                f"and the clusters must be the same in all, so impute only covariates.{order}"
            )
