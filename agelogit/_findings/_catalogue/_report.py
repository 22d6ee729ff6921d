"""Findings that only the report or the calculator makes."""

from agelogit._findings._catalogue._entry import Entry

ENTRIES: dict[str, Entry] = {
    "very_wide_intervals": Entry(
        "Very wide intervals",
        "The confidence interval spans a factor of over {factor:,} for {terms:places}. The data "
        "say next to nothing about such a term, unless its unit is far larger than the "
        "differences between subjects.",
        severity="note",
    ),
    "exposure_within_cluster": Entry(
        "A group in one cluster",
        "The group lies within one cluster, so its risks have no confidence interval. The model's "
        "intervals for this group are far too narrow.",
    ),
    "crude_risk_extrapolated": Entry(
        "A crude risk is extrapolated",
        "At {ages:at} some of the group could hardly have been followed for so long, so its risks "
        "are partly extrapolated.",
    ),
    "other_warning": Entry("A warning", "{text}"),  # another library's, while a report is made
}
