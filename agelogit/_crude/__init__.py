"""What the outcome says without a model: the Aalen-Johansen curve."""

from typing import Any

from agelogit._crude._aalen_johansen import cumulative_incidence, reach
from agelogit._data import NumberAtRisk as RiskSets
from agelogit._data import TimeOrigin


def at_risk_after(outcome: Any, start_age: float | None) -> Any:
    return TimeOrigin(start_age).at_risk_after(outcome)
