"""Build a model's columns from a formula."""

from agelogit._formula._factors import columns_in
from agelogit._formula._quoting import hide_quoted
from agelogit._formula._transformer import Formula

__all__ = ["Formula", "columns_in", "hide_quoted"]
