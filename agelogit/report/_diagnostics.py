"""`diagnostics()` as a table with headings that need no manual."""

import math

from agelogit._utils import FloatArray
from agelogit.report._model import ModelParts
from agelogit.report._page import NO_VALUE, Row, Table, as_p, number

# A column of `diagnostics()`: its heading, its format, and what it means.
_FROM_ENTRY = {
    "at_risk": ("Analysed", ",", ""),
    "cases": ("Cases", ",", ""),
    "controls": ("Non-cases", ",", ""),
    "censored": ("Unknown", ",", "follow-up ended earlier"),
    "unsupported": ("Out of reach", ",", "could hardly have been followed so far"),
    "mean_weight": ("Mean weight", ".2f", "near 1 if lost follow-up is modelled well"),
    "largest_weight": ("Largest weight", ",.1f", ""),
    "effective_n": ("Effective size", ",.0f", "what the weighted subjects are worth"),
}
_FROM_START = {
    "at_risk": ("At risk", ",", "under observation just then"),
    "fewest_at_risk": ("Fewest at risk", ",", "at any point from the start"),
    "cases": ("Cases", ",", ""),
    "largest_influence": (
        "Largest influence",
        ".2f",
        "the most that one subject moves an estimate, in standard errors",
    ),
}


def diagnostics_table(model: ModelParts, ages: FloatArray, clock: str) -> Table:
    table = model.estimates.diagnostics_table().loc[ages]
    columns = _FROM_ENTRY if model.estimates.origin.start_age is None else _FROM_START
    cells = [
        [NO_VALUE if math.isnan(value) else format(value, form) for value in table[name]]
        for name, (_, form, _) in columns.items()
    ]
    rows = [Row(number(age), row) for age, *row in zip(ages, *cells, strict=True)]
    notes = [" ".join(f"{heading}: {words}." for heading, _, words in columns.values() if words)]
    if "p_time_since_entry" in table and (p_value := table["p_time_since_entry"].min()) >= 0:
        notes.append(f"The test of an effect of the time since entry gives {as_p(p_value)}.")
    if model.estimates.pooling is not None:
        notes.append("Each number is the worst over the imputed copies.")
    header = [clock.capitalize(), *(heading for heading, _, _ in columns.values())]
    return Table("What each estimate rests on", header, rows, notes)
