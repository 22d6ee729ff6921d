"""Read the columns that a command needs from a file as people save it.

A reader for each kind of file gives cells, which become a `Table`. What a column means is known
only to the command, which then asks for it as numbers, dates, labels or a covariate.
"""

from agelogit._cli._tables._files import read_table
from agelogit._cli._tables._table import (
    Reading,
    Table,
    as_label,
    as_number,
    complete_rows,
    folded,
    missing_rows,
)
from agelogit._cli._tables._variables import (
    Levels,
    holds_dates,
    holds_times,
    note_encoding,
    read_as_fitted,
    read_covariate,
    read_dates_or_years,
    read_duration,
    read_numbers,
)
