"""The ``agelogit`` command: flags and files go in, and the public API does the work."""

from agelogit._cli._main import main
