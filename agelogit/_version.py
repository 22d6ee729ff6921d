"""The version, which saved models and pages record."""

__version__ = "0.2.0"
