"""Save a fitted model as versioned JSON, and load it without running any code from the file."""

from agelogit._saving._files import load_model, save_model
from agelogit._saving._formulas import plain_formula, plain_range
from agelogit._saving._parts import ModelParts

__all__ = ["ModelParts", "load_model", "plain_formula", "plain_range", "save_model"]
