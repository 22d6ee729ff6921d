"""Findings about effects, scores and crude curves."""

from agelogit._findings._catalogue._entry import Entry

ENTRIES: dict[str, Entry] = {}
