"""The infinitesimal jackknife of a Cox model's G, through its coefficients and its baseline.

With r the relative hazard and H Breslow's baseline, -log G_i(a) = r_i H(a-). Row j's weight
moves H at fixed coefficients by the integral of dM_j / S0, and moves the coefficients by the
inverse information times its score residual.
"""

from collections.abc import Sequence

import numpy as np

from agelogit._utils import FloatArray, IntArray, Rows
from agelogit.censoring._adapters._cox import RiskSets, midrange
from agelogit.censoring._adapters._sample import copies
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
            residuals[rows], own_information = stratum.score(copies(durations)[rows], efron)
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
        self.sets = sets = RiskSets(durations)
        self.columns, self.weight = columns, durations.weight
        predictor = columns @ coef
        self.risk = np.exp(predictor - midrange(predictor))
        self.total_risk = sets.at_risk_sum(self.weight * self.risk)
        self.jumps = sets.observed_sum(self.weight) / self.total_risk
        self.hazard = _running_total(self.jumps)
        self.mean_columns = np.empty((len(sets.times), columns.shape[1]))
        for position, column in enumerate(columns.T):
            total = sets.at_risk_sum(self.weight * self.risk * column)
            self.mean_columns[:, position] = total / self.total_risk

    def score(self, counts: IntArray, efron: bool) -> tuple[FloatArray, FloatArray]:
        """The derivative of the score in each row's weight, and the information.

        Efron's rule takes d steps at a time with d observed rows, and step l has lost l / d of
        their risk. Breslow's rule is one step that has lost none.
        """
        sets, columns, weighted_risk = self.sets, self.columns, self.weight * self.risk
        n_steps = (sets.observed_sum(counts) if efron else np.ones(len(sets.times))).astype(int)
        starts = np.cumsum(n_steps) - n_steps
        time = np.repeat(np.arange(len(n_steps)), n_steps)
        lost = (np.arange(len(time)) - starts[time]) / n_steps[time]
        tied_columns = np.zeros(self.mean_columns.shape)
        np.add.at(tied_columns, sets.own_time, (weighted_risk[:, None] * columns)[sets.observed])
        total = self.total_risk[time] - lost * sets.observed_sum(weighted_risk)[time]
        total_columns = (self.mean_columns * self.total_risk[:, None])[time]
        mean = (total_columns - lost[:, None] * tied_columns[time]) / total[:, None]
        step_weight = (sets.observed_sum(self.weight) / n_steps)[time]

        # Column 0 is the hazard that a row has met; the others weight it by the mean columns.
        steps = (step_weight / total)[:, None] * np.column_stack([np.ones(len(time)), mean])
        met = _running_total(np.add.reduceat(steps, starts))[sets.n_at_risk_times]
        met[sets.observed] -= np.add.reduceat(lost[:, None] * steps, starts)[sets.own_time]
        residuals = self.risk[:, None] * (met[:, 1:] - met[:, :1] * columns)
        own_mean = (np.add.reduceat(mean, starts) / n_steps[:, None])[sets.own_time]
        residuals[sets.observed] += columns[sets.observed] - own_mean
        information = (columns.T * (weighted_risk * met[:, 0])) @ columns
        return residuals, information - (mean.T * step_weight) @ mean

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
        expected = _running_total(per_risk * self.jumps[:, None])[sets.n_at_risk_times]
        direct = -self.risk[:, None] * expected
        direct[sets.observed] += per_risk[sets.own_time]
        through_baseline = (later.T * self.jumps) @ self.mean_columns
        return direct.T, (design * loaded_hazard) @ self.columns - through_baseline


def _running_total(values: FloatArray) -> FloatArray:
    """Sums of the first 0, 1, 2, ... rows."""
    return np.concatenate([np.zeros((1, *values.shape[1:])), np.cumsum(values, axis=0)])
