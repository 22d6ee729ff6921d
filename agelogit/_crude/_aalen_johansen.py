"""The Aalen-Johansen curve of one group, and its infinitesimal-jackknife standard errors."""

from dataclasses import replace

import numpy as np

from agelogit._data import NumberAtRisk, Outcome, RiskSets
from agelogit._regression import meat
from agelogit._utils import FloatArray, IntArray, message

_LOST_IN_ROUNDING = 1e-11  # a share of the sum from which a risk set's weight is subtracted


class AalenJohansen:
    """The curve of rows that all have time at risk, on (`outcome.entry`, `outcome.time`].

    Step j is the j-th age with an event of any cause. Step 0 stands for the start.
    """

    def __init__(self, outcome: Outcome, weight: FloatArray, cluster: IntArray | None) -> None:
        self.outcome, self.weight, self.cluster = outcome, weight, cluster
        self.at_risk = NumberAtRisk.of(outcome.entry, outcome.time)
        self.steps = RiskSets.of(outcome.time, ~outcome.censored, outcome.entry)
        cases, competing = (
            np.append(0.0, self.steps.observed_sum(weight * cause))
            for cause in (outcome.event, outcome.competing)
        )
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
        return np.searchsorted(self.steps.times, ages, side="right")

    def _survivors(self) -> FloatArray:
        """The weight of those at risk at each step who have no event at it."""
        steps, survivors = self.steps, self.steps.staying_sum(self.weight)
        with_later_entrants = replace(steps, entered=0 * steps.entered).staying_sum(self.weight)
        lost = ~steps.is_emptied & (survivors <= _LOST_IN_ROUNDING * with_later_entrants)
        if lost.any():
            template = (
                "The sample weights of those at risk at age {age:g} are so small beside the others "
                "that rounding loses them. Check {arg.sample_weight}."
            )
            raise ValueError(message(template, age=steps.times[lost][0]))
        return np.append(1.0, survivors)

    def _variance(self, last: int) -> float:
        """That of the risk at step `last`, from its derivative by each subject's weight."""
        if self._risk[last] in (0, 1):
            return 0.0
        counts = np.arange(len(self._risk)) <= last
        # A case adds to the risk, and any event takes from the risk that is still to come.
        gain = counts * self._per_case
        loss = counts * self._per_survivor * (self._risk[last] - self._risk)
        expected = np.cumsum(gain * self._case_hazard - loss * self._hazard)

        def influence(rows: slice | IntArray) -> FloatArray:
            end, is_case = self.steps.left[rows], self.outcome.event[rows]
            observed = gain[end] * is_case - loss[end] * (is_case | self.outcome.competing[rows])
            return (observed - expected[end] + expected[self.steps.entered[rows]])[None]

        return meat(influence, 1, self.weight, cluster=self.cluster, is_frequency=False).item()
