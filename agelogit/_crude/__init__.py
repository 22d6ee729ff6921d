"""What the outcome says without a model: who is at risk, and the Aalen-Johansen curve."""

from agelogit._crude._at_risk import RiskSets, at_risk_after, number_at_risk
from agelogit._crude._support import reach
from agelogit._crude._table import cumulative_incidence
