"""The infinitesimal jackknife of a Cox model's G, through its coefficients and its baseline.

With r the relative hazard and H the baseline, -log G_i(a) = r_i H(a-). Row j's weight moves H
at fixed coefficients (without ties, by the integral of dM_j / S0), and moves the coefficients
by the inverse information times its score residual. It changes no number of steps at a tie.
"""

from collections.abc import Sequence

import numpy as np

from agelogit._utils import FloatArray, Rows
from agelogit.censoring._adapters._cox import midrange
from agelogit.censoring._adapters._sample import copies
from agelogit.censoring._adapters._ties import TieSteps, tie_sizes
from agelogit.censoring._base import Durations, Loads


class CoxInfluence:
    """A `Linearization`. `ridge` is the penalty's curvature as the library's fit saw it."""

    def __init__(
        self,
        durations: Durations,
        columns: FloatArray,
        coef: FloatArray,
        ridge: FloatArray,
        *,
        efron: bool,
        strata: Sequence[Rows] = (slice(None),),
    ) -> None:
        # Standardised columns keep the information well conditioned and change no result.
        scale = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), 1.0)
        columns, coef = (columns - columns.mean(axis=0)) / scale, coef * scale
        # The library saw weights with mean 1, so in the units of ours the penalty is in
        # proportion to their total, and each row carries its share of it.
        ridge_per_weight = ridge / scale**2 / copies(durations).sum()
        information = np.diag(ridge_per_weight * durations.weight.sum())
        residuals = np.empty(columns.shape)
        self._strata = []
        for rows in strata:
            part = durations.take(rows)
            stratum = _Stratum(part, columns[rows], coef)
            sizes = tie_sizes(part, copies(durations)[rows])  # as the library saw them
            steps = TieSteps.of(sizes if efron else np.ones(len(sizes)))
            residuals[rows], own_information = stratum.score(steps)
            information += own_information
            self._strata.append((rows, stratum))
        # A direction without information moves no fitted hazard, so it is left out.
        inverse = np.linalg.pinv(information, rcond=1e-13, hermitian=True)
        self._coef_influence = inverse @ (residuals - ridge_per_weight * coef).T

    def __call__(self, loads: Loads, design: FloatArray) -> FloatArray:
        result = np.empty(design.shape)
        gradient = np.zeros((len(design), len(self._coef_influence)))
        for rows, stratum in self._strata:
            own = [(ages if len(ages) == 1 else ages[rows], load[rows]) for ages, load in loads]
            result[:, rows], own_gradient = stratum.derivatives(own, design[:, rows])
            gradient += own_gradient
        return result + gradient @ self._coef_influence


class _Stratum:
    """The rows that share a baseline."""

    def __init__(self, durations: Durations, columns: FloatArray, coef: FloatArray) -> None:
        self.sets = sets = durations.risk_sets()
        self.columns, self.weight = columns, durations.weight
        predictor = columns @ coef
        self.risk = np.exp(predictor - midrange(predictor))
        self.total_risk = sets.at_risk_sum(self.weight * self.risk)
        self.tied_risk = sets.observed_sum(self.weight * self.risk)
        self.total_columns = np.empty((len(sets.times), columns.shape[1]))
        self.tied_columns = np.empty(self.total_columns.shape)
        for position, column in enumerate(columns.T):
            weighted = self.weight * self.risk * column
            self.total_columns[:, position] = sets.at_risk_sum(weighted)
            self.tied_columns[:, position] = sets.observed_sum(weighted)
        # The baseline jumps by mean(q) W / S0, with W the weight observed and q = S0 / (what is
        # left of S0 at a step). The slopes are those of that jump, each times S0.
        steps = TieSteps.of(tie_sizes(durations))
        q = self.total_risk[steps.time] / steps.remaining(self.total_risk, self.tied_risk)
        breslow = sets.observed_sum(self.weight) / self.total_risk
        self.hazard = _running_total(breslow * steps.mean(q))
        self.slope_in_weight = steps.mean(q)
        self.slope_in_total = -breslow * steps.mean(q**2)
        self.slope_in_tied = breslow * steps.mean(steps.lost * q**2)

    def score(self, steps: TieSteps) -> tuple[FloatArray, FloatArray]:
        """The derivative of the score in each row's weight, and the information."""
        sets, columns = self.sets, self.columns
        total = steps.remaining(self.total_risk, self.tied_risk)
        mean = steps.remaining(self.total_columns, self.tied_columns) / total[:, None]
        tied_weight = sets.observed_sum(self.weight)[steps.time]

        # Column 0 is the hazard that a row has met; the others weight it by the mean columns.
        jumps = (tied_weight / total)[:, None] * np.column_stack([np.ones(len(total)), mean])
        met = _running_total(steps.mean(jumps))[sets.left]
        met[sets.observed] -= steps.mean(steps.lost[:, None] * jumps)[sets.own_time]
        residuals = self.risk[:, None] * (met[:, 1:] - met[:, :1] * columns)
        residuals[sets.observed] += columns[sets.observed] - steps.mean(mean)[sets.own_time]
        information = (columns.T * (self.weight * self.risk * met[:, 0])) @ columns
        return residuals, information - (mean.T * (tied_weight / steps.sizes[steps.time])) @ mean

    def derivatives(self, loads: Loads, design: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Of the loaded sum: in each row's weight at fixed coefficients, and in those."""
        sets, design = self.sets, design * self.risk
        n_bins = len(sets.times) + 1
        binned, loaded_hazard = np.zeros((n_bins, len(design))), np.zeros(len(self.risk))
        for ages, load in loads:
            n_before = np.searchsorted(sets.times, ages)
            loaded_hazard += np.sum(load * self.hazard[n_before], axis=1)
            if len(ages) == 1:
                np.add.at(binned, n_before[0], (design @ load).T)
                continue
            for position, row in enumerate(design):
                terms = (row[:, None] * load).ravel()
                binned[:, position] += np.bincount(n_before.ravel(), terms, n_bins)
        # What each jump of the baseline is multiplied by: the loads at later ages.
        later = np.cumsum(binned[:0:-1], axis=0)[::-1]
        per_risk = later / self.total_risk[:, None]
        in_total = per_risk * self.slope_in_total[:, None]
        in_tied = per_risk * self.slope_in_tied[:, None]
        direct = _running_total(in_total)[sets.left]
        direct[sets.observed] += in_tied[sets.own_time]
        direct *= self.risk[:, None]
        direct[sets.observed] += (per_risk * self.slope_in_weight[:, None])[sets.own_time]
        through_baseline = in_total.T @ self.total_columns + in_tied.T @ self.tied_columns
        return direct.T, (design * loaded_hazard) @ self.columns + through_baseline


def _running_total(values: FloatArray) -> FloatArray:
    """Sums of the first 0, 1, 2, ... rows."""
    return np.concatenate([np.zeros((1, *values.shape[1:])), np.cumsum(values, axis=0)])
