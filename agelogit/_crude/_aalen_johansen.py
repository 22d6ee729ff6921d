"""The Aalen-Johansen curve of one group, and its infinitesimal-jackknife errors."""

import numpy as np

from agelogit._crude._at_risk import RiskSets
from agelogit._data import Outcome
from agelogit._regression import meat
from agelogit._utils import FloatArray, IntArray

_LOST_IN_ROUNDING = 1e-11  # a share of the sum from which a risk set's weight is subtracted


class AalenJohansen:
    """The curve of rows that all have time at risk, on (`outcome.entry`, `outcome.time`].

    Step j is the j-th age with an event of any cause. Step 0 stands for the start.
    """

    def __init__(self, outcome: Outcome, weight: FloatArray, cluster: IntArray | None) -> None:
        self.outcome, self.weight, self.cluster = outcome, weight, cluster
        self.risk_sets = RiskSets.of(outcome.entry, outcome.time)
        self.event_ages, events = np.unique(outcome.time[~outcome.censored], return_counts=True)
        self.n_at_risk = self.risk_sets.count(self.event_ages)
        self.is_emptied = events == self.n_at_risk
        self._entry_step, self._exit_step = self._step(outcome.entry), self._step(outcome.time)

        cases = self._by_step(self._exit_step, weight * outcome.event)
        competing = self._by_step(self._exit_step, weight * outcome.competing)
        survivors = self._survivors()
        at_risk = survivors + cases + competing
        self._case_hazard, self._hazard = cases / at_risk, (cases + competing) / at_risk
        free = np.cumprod(survivors / at_risk)
        self._per_case = np.append(1.0, free[:-1]) / at_risk
        # Where nobody survives, no change of the weights would let anyone.
        self._per_survivor = np.divide(1, survivors, np.zeros_like(free), where=survivors > 0)
        risk = np.cumsum(self._per_case * cases)
        # The three shares sum to 1 but for rounding. Dividing makes a risk of 1 exact.
        self._risk = risk / (risk + np.cumsum(self._per_case * competing) + free)

    def risk(self, ages: FloatArray) -> FloatArray:
        return self._risk[self._step(ages)]

    def standard_error(self, ages: FloatArray) -> FloatArray:
        # One age at a time, because their covariances would cost the square of their number.
        return np.sqrt([self._variance(step) for step in self._step(ages)])

    def _step(self, ages: FloatArray) -> IntArray:
        return np.searchsorted(self.event_ages, ages, side="right")

    def _by_step(self, step: IntArray, weight: FloatArray) -> FloatArray:
        return np.bincount(step, weight, len(self.event_ages) + 1).astype(float)

    def _survivors(self) -> FloatArray:
        """The weight of those at risk at each step who have no event at it."""
        last_survived = self._exit_step - ~self.outcome.censored
        staying, yet_to_enter = (
            np.cumsum(self._by_step(step, self.weight)[::-1])[::-1][1:]
            for step in (last_survived, self._entry_step)
        )
        survivors = np.where(self.is_emptied, 0.0, staying - yet_to_enter)
        lost = ~self.is_emptied & (survivors <= _LOST_IN_ROUNDING * staying)
        if lost.any():
            raise ValueError(
                f"The sample weights of those at risk at age {self.event_ages[lost][0]:g} are so "
                "small beside the others that rounding loses them. Check sample_weight."
            )
        return np.append(1.0, survivors)

    def _variance(self, last: int) -> float:
        """From the derivative of the risk at step `last` by each subject's weight."""
        if self._risk[last] in (0, 1):
            return 0.0
        counts = np.arange(len(self._risk)) <= last
        # A case adds to the risk, and any event takes from the risk that is still to come.
        gain = counts * self._per_case
        loss = counts * self._per_survivor * (self._risk[last] - self._risk)
        expected = np.cumsum(gain * self._case_hazard - loss * self._hazard)

        def influence(rows: slice | IntArray) -> FloatArray:
            end, is_case = self._exit_step[rows], self.outcome.event[rows]
            observed = gain[end] * is_case - loss[end] * (is_case | self.outcome.competing[rows])
            return (observed - expected[end] + expected[self._entry_step[rows]])[None]

        return meat(influence, 1, self.weight, cluster=self.cluster, is_frequency=False).item()
