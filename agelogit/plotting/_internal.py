"""What this folder offers the report. `__init__` cannot, since it is public."""

from agelogit.plotting import _canvas as canvas
from agelogit.plotting._dose_response import default_ages, dose_responses
from agelogit.plotting._validation import Series, draw_calibration, draw_decision_curve
