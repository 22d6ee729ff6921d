"""Findings that only the report makes, since it alone has the cohort and the model."""

from agelogit._findings._catalogue._entry import Entry

ENTRIES: dict[str, Entry] = {}
