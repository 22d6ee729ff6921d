"""Findings about the outcome and the covariates, as they are read."""

from agelogit._findings._catalogue._entry import Entry

ENTRIES: dict[str, Entry] = {}
