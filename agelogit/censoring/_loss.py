"""How well a fitted G predicts the censoring of rows that it has not seen."""

import numpy as np

from agelogit._utils import BoolArray, FloatArray

_N_AGES = 20
# The hazard in a narrow bin is far noisier than G itself, which would favour too smooth a model.
_N_HAZARD_BINS = 6
# A share of the marginal hazard keeps one censoring in an empty bin from costing infinity.
_MARGINAL_SHARE = 0.01


class CensoringLoss:
    """A loss that needs G only at `ages`, which depend on the scored rows and on no model.

    Where every censoring age is seen, it is the Brier score of I(C >= t), averaged over the
    ages. Where events hide some, it is the negative log-likelihood of the censoring hazard in
    the bins between the ages, among those still at risk.
    """

    def __init__(self, time: FloatArray, observed: BoolArray, weight: FloatArray) -> None:
        self._time, self._observed, self._weight = time, observed, weight
        seen = observed if observed.any() else ~observed
        n_ages = _N_AGES if observed.all() else _N_HAZARD_BINS
        levels = np.arange(1, n_ages + 1) / (n_ages + 1)
        self.ages: FloatArray = np.unique(
            np.quantile(time[seen], levels, weights=weight[seen], method="inverted_cdf")
        )

    def __call__(self, survival: FloatArray) -> float:
        """The mean loss of G, given as (n, len(ages))."""
        if self._observed.all():
            losses = np.mean(((self._time[:, None] >= self.ages) - survival) ** 2, axis=1)
        else:
            losses = self._hazard_losses(survival)
        return float(np.average(losses, weights=self._weight))

    def _hazard_losses(self, survival: FloatArray) -> FloatArray:
        time, observed = self._time[:, None], self._observed[:, None]
        starts = np.append(min(time.min(), self.ages[0]), self.ages[:-1])
        censored = observed & (time >= starts) & (time < self.ages)
        width = self.ages - starts
        part = np.divide(time - starts, width, out=np.zeros(survival.shape), where=width > 0)
        stayed = np.clip(part, 0.0, 1.0) * ~censored
        share = self._weight / self._weight.sum()
        marginal = (share @ censored + 1e-6) / (share @ (censored + stayed) + 2e-6)
        at_start = np.column_stack([np.ones(len(survival)), survival[:, :-1]])
        staying = np.divide(survival, at_start, out=np.zeros(survival.shape), where=at_start > 0)
        hazard = (1 - _MARGINAL_SHARE) * (1 - np.minimum(staying, 1)) + _MARGINAL_SHARE * marginal
        return -np.sum(censored * np.log(hazard) + stayed * np.log1p(-hazard), axis=1)
