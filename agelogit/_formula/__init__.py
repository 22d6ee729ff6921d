"""Build a model's columns from a formula."""

from agelogit._formula._transformer import Formula

__all__ = ["Formula"]
