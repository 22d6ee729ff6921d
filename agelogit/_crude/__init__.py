"""What the outcome says without a model: the Aalen-Johansen curve."""

from agelogit._crude._aalen_johansen import cumulative_incidence, reach
