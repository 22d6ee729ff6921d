"""Findings about a formula."""

from agelogit._findings._catalogue._entry import Entry

ENTRIES: dict[str, Entry] = {}
