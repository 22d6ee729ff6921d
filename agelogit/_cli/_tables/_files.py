"""Open a file, and choose its reader by the bytes with which it begins."""

import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from agelogit._cli import _limits
from agelogit._cli._console import InputError
from agelogit._cli._tables._parquet import read_parquet
from agelogit._cli._tables._statistical import read_statistical
from agelogit._cli._tables._table import Reading, Table, with_missing_by_column
from agelogit._cli._tables._text import read_text
from agelogit._cli._tables._workbooks import read_workbook

Reader = Callable[[bytes, Sequence[str], Reading], Table]
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old workbook (xls), or one with a password. Save it as plain xlsx",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": "compressed, or is R's own. Unpack it, or save it as CSV",
}
_BINARY: dict[bytes, tuple[str, Reader]] = {
    rb"PK\x03\x04": ("a workbook", read_workbook),
    rb"PAR1[\x00-\x08\x15]": ("Parquet", read_parquet),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": ("Stata data", partial(read_statistical, "dta")),
    rb"\$FL[23]": ("SPSS data", partial(read_statistical, "sav")),
    rb"\x00{12}\xc2\xea\x81\x60": ("SAS data", partial(read_statistical, "sas7bdat")),
    rb"HEADER RECORD\*{7}LIB": ("SAS transport data", partial(read_statistical, "xport")),
}


def read_table(path: Path, wanted: Sequence[str], reading: Reading) -> Table:
    """The wanted columns, under the names by which they were asked for."""
    table = _read(_content(path), list(dict.fromkeys(wanted)), reading)
    if not len(table.rows):
        raise InputError("The file has a header, but no rows. Give it one row for each subject.")
    return with_missing_by_column(table)


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            # A pipe has no size until it is read.
            content = (
                b"" if size > _limits.FILE_BYTES else file.read(size or _limits.FILE_BYTES + 1)
            )
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    if max(size, len(content)) > _limits.FILE_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {_limits.FILE_BYTES / 2**30:g} GiB. Save only the "
            "columns that you need."
        )
    return content


def _read(content: bytes, wanted: Sequence[str], reading: Reading) -> Table:
    for start, what in _NOT_READ.items():
        if re.match(start, content):
            raise InputError(f"The file is {what}.")
    kinds = (kind for start, kind in _BINARY.items() if re.match(start, content))
    what, reader = next(kinds, ("text", read_text))
    if reading.sheet is not None and reader is not read_workbook:
        raise InputError(f"--sheet is for workbooks, but the file is {what}. Leave it out.")
    if reader is read_text:
        return read_text(content, wanted, reading)
    try:
        # They warn of damage that they have patched up, such as two columns of one name.
        with warnings.catch_warnings(action="error", category=UserWarning):
            return reader(content, wanted, reading)
    except (InputError, ImportError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # each library has its own, and Rust's are not Exceptions
        raise InputError(
            f"The file begins as {what}, but cannot be read ({str(error).strip()[:200]!r}). If it "
            "is damaged or cut short, save it again; if its text is at fault, give --encoding."
        ) from error
