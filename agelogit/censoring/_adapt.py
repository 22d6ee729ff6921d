"""Turn any survival estimator into a `CensoringModel`."""

from typing import Any

from sklearn.base import clone

from agelogit.censoring._base import CensoringModel
from agelogit.censoring._custom import CustomModel
from agelogit.censoring._foreign import comes_from
from agelogit.censoring._sksurv import SksurvModel


def adapt(model: Any, role: str = "censoring model") -> CensoringModel:
    """A new, unfitted model. Fitting it never changes the one that was passed."""
    if isinstance(model, CensoringModel):
        return clone(model)
    if comes_from(model, "sksurv"):
        return SksurvModel(model)
    return CustomModel(model)
