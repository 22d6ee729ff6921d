"""What this folder offers the report and the command. `__init__` cannot, since it is public."""

from agelogit.metrics._copies import read_copies
from agelogit.metrics._validation import (
    SUBJECTS_FOR_ONE_SPLIT,
    Validation,
    failed_validation,
    validate_in_cohort,
    validate_in_folds,
)
from agelogit.metrics._validation_scores import FEWEST, Scores
