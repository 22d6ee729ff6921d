"""Findings about censoring, follow-up and the assumptions of each approach."""

from agelogit._findings._catalogue._entry import Entry

ENTRIES: dict[str, Entry] = {}
