"""Save a fitted model as versioned JSON, and load it without running any code from the file."""

from agelogit._saving._files import (
    check_savable_landmarks,
    check_savable_size,
    load_model,
    save_model,
)
from agelogit._saving._format import ModelNotSaved
