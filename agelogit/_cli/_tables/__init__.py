"""Read the columns that a command needs from a file as people save it.

A reader for each kind of file gives cells, which become a `Table`. What a column means is known
only to the command, which then asks for it as numbers, dates, labels or a covariate.
"""

from agelogit._cli._tables._as_fitted import read_as_fitted
from agelogit._cli._tables._cells import as_label, folded
from agelogit._cli._tables._covariates import read_covariate
from agelogit._cli._tables._doubts import note_encoding
from agelogit._cli._tables._files import read_table
from agelogit._cli._tables._missing import complete_rows, missing_cells
from agelogit._cli._tables._numbers import read_dates_or_years, read_numbers
from agelogit._cli._tables._table import Reading, Table
