"""An approach is only its response r and weight w in  sum R s w x (r - p) = 0."""

from typing import NamedTuple

from agelogit._status import Status
from agelogit._typing import FloatArray


class Equation(NamedTuple):
    """One value per subject. The weight is 0 outside the risk set, and leaves out s."""

    response: FloatArray
    weight: FloatArray


def weighted_equation(status: Status, weights: FloatArray) -> Equation:
    """Approach A."""
    return Equation(status.is_case * 1.0, weights)


def weighted_response(status: Status, weights: FloatArray) -> Equation:
    """Approach B."""
    return Equation(status.is_case * weights, status.at_risk * 1.0)
