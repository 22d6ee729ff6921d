"""Findings about a formula's text, and about what a saved formula reveals."""

from agelogit._findings._catalogue._entry import Entry

_SLIP = "The formula may have a slip"
_FORMULA = "<<The formula|--formula>> "
_UNBRACKETED = _FORMULA + "has {comparison}, where Python computes & and | before it compares. "
_DELIBERATE = " If you do mean & or | first, put the brackets around that."
_MISREAD = "The condition {comparison} lacks brackets, so it may not select the subjects meant."
_IDLE = "The formula compares {column} with {value!r}, which no subject can have."
_FILE = "<<the file|model.json, like calculator.html,>>"

ENTRIES: dict[str, Entry] = {
    "comparison_without_brackets": Entry(
        _SLIP,
        _UNBRACKETED + "Put each comparison in brackets: {bracketed}." + _DELIBERATE,
        _MISREAD,
    ),
    "comparison_in_shorthand": Entry(
        _SLIP,
        f"{_UNBRACKETED}Write each comparison in full and in brackets, as in (x == 1) | (x == 2)."
        + _DELIBERATE,
        _MISREAD,
    ),
    "power_ignored": Entry(
        _SLIP,
        _FORMULA + "raises {term} to a power, or crosses it with itself, which in a formula is "
        "just {term}. For its square write I({term}**2).",
        "The model has {term} itself, where a power of it may have been meant.",
    ),
    "comparison_with_unknown_level": Entry(
        _SLIP,
        _FORMULA + "compares {column!r} with {value!r}[[, but its levels are {levels:list}]]. "
        "Write one of its levels.",
        _IDLE,
        private=("levels",),
    ),
    "number_compared_with_text": Entry(
        _SLIP,
        _FORMULA + "compares {column!r} with the text {value!r}, but it holds numbers, or True "
        "and False. Leave out the quotes.",
        _IDLE,
    ),
    "knots_reveal_subject": Entry(
        "A file shows one subject's value",
        "The outer knots of {term!r} are the smallest and largest values in the cohort, so "
        + _FILE
        + " shows a single subject's {columns:list}. Before you publish it, give the spline round "
        "numbers as lower_bound= and upper_bound=, and fit again.",
        "The saved model and the calculator hold the smallest and largest {columns:and} in the "
        "cohort, one of which is a single subject's.",
    ),
    "level_reveals_subject": Entry(
        "A file shows one subject's value",
        "<<The file|model.json, like calculator.html,>> names the level(s) [[{levels:list} ]]of "
        "{column!r}, which a single subject has. Before you publish it, merge rare levels and fit "
        "again.",
        "The saved model and the calculator name a level of {column} that a single subject has.",
        private=("levels",),
    ),
}
