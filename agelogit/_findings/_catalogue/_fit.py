"""Findings about the solution and its standard errors."""

from agelogit._findings._catalogue._entry import Entry

ENTRIES: dict[str, Entry] = {}
