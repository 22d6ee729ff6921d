"""What the outcome says without a model: who is at risk, and the Aalen-Johansen curve."""

from agelogit._crude._at_risk import number_at_risk
from agelogit._crude._table import cumulative_incidence

__all__ = ["cumulative_incidence", "number_at_risk"]
