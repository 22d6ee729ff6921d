"""Findings about pooled models, classifiers and comparisons of efficiency."""

from agelogit._findings._catalogue._entry import Entry

ENTRIES: dict[str, Entry] = {}
