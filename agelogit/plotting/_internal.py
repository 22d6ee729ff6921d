"""What this folder offers the report. `__init__` cannot, since it is public."""

from agelogit.plotting import _canvas as canvas
