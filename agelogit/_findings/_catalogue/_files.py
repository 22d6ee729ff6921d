"""Findings about the cells of a file that the command reads. A `row` is the file's own number."""

from agelogit._findings._catalogue._entry import Entry

ENTRIES: dict[str, Entry] = {
    "missing_value_code": Entry(
        "A code may be used as a number",
        "{column!r} has {codes:list} in {count:row(s)}[[, first in row {row}]], apart from its "
        "other values. That was used as it stands. If it means a missing value, give --missing "
        "{flag}.",
        "{column} has the value {codes:list} for some subjects, and that was used as it "
        'stands. If it is a code for "unknown", the results are biased.',
        severity="note",
        private=("row",),
    ),
    "negative_code_as_reference": Entry(
        "A reference level may be a missing value",
        "In {column!r}, {level!r} has the lowest code, {number:g}, so it is the reference unless "
        "the formula names another. If it means a missing value, give --missing {flag}.",
        "The first level of {column} is {level!r}, whose negative code often marks a missing "
        "answer. Odds ratios against such a level say little.",
        severity="note",
    ),
    "numbers_with_unit": Entry(
        "Numbers were written with a unit",
        "{column!r} was read as numbers, without their unit {unit!r}. If its values are levels, "
        "write C({term}) in the formula.",
        "The values of {column} were written with the unit {unit!r}, and were used as numbers.",
        severity="note",
    ),
}
