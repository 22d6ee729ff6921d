"""G under proportional hazards: Efron's rule for ties, the baseline hazard, and G's influence."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from agelogit._data import RiskSets
from agelogit._findings import warn
from agelogit._utils import FloatArray, IntArray, Rows
from agelogit.censoring._adapters._foreign import copies
from agelogit.censoring._base import Durations, Loads, for_rows

# More subjects than this share steps, which moves a hazard in about its sixth digit.
_MOST_STEPS = 2_000_000
# A tie is heavy if it holds this many subjects, and this share of those at risk (a rule of thumb).
_HEAVY_COUNT, _HEAVY_SHARE = 10, 0.05
# Log hazards that span more than this overflow once they are centred, exponentiated and summed.
_WIDEST_SPAN = 1200.0
_DIVERGES = "Its coefficients diverge: the columns predict the observed times exactly"


def _subjects(durations: Durations) -> FloatArray:
    """How many different subjects each row stands for. Bootstrap repeats add none."""
    if not durations.is_frequency:
        return np.ones(len(durations))
    # A replicate of a table of counts holds its counts as the repeats of rows of weight 1.
    return durations.weight if np.all(durations.sample_weight == 1) else durations.sample_weight


def tie_sizes(durations: Durations, counts: FloatArray | IntArray | None = None) -> FloatArray:
    """The subjects, or else the counts, at each distinct observed time."""
    counts = _subjects(durations) if counts is None else counts
    position = np.unique(durations.time[durations.observed], return_inverse=True)[1]
    return np.bincount(position, counts[durations.observed]).astype(float)


@dataclass(frozen=True)
class TieSteps:
    """Efron's rule: a time with d subjects takes d steps, and step l has lost l / d of them.

    Breslow's rule is the same with d = 1.
    """

    sizes: IntArray  # by time: d
    starts: IntArray  # by time: its first step
    time: IntArray  # by step
    lost: FloatArray  # by step

    @classmethod
    def of(cls, sizes: FloatArray) -> "TieSteps":
        counts = np.ceil(sizes * (_MOST_STEPS / max(sizes.sum(), _MOST_STEPS))).astype(np.intp)
        starts = np.cumsum(counts) - counts
        time = np.repeat(np.arange(len(counts)), counts)
        return cls(counts, starts, time, (np.arange(len(time)) - starts[time]) / counts[time])

    def remaining(self, at_risk: FloatArray, tied: FloatArray) -> FloatArray:
        """By step, what is left of a sum over those at risk, given its part in those tied."""
        return at_risk[self.time] - (self.lost * tied[self.time].T).T

    def mean(self, values: FloatArray) -> FloatArray:
        """By time, the mean over its steps."""
        return (np.add.reduceat(values, self.starts).T / self.sizes).T


def one_at_a_time(hazard: FloatArray, sizes: FloatArray) -> FloatArray:
    """A cumulative hazard, rows by times, with Fleming and Harrington's steps for Aalen's.

    A jump h of d subjects becomes the sum over l < d of 1 / (d / h - l), near -log(1 - h).
    """
    jumps = np.diff(hazard, axis=1, prepend=0.0)
    tied = (sizes > 1) & (jumps > 1e-12)
    d, h = np.broadcast_to(sizes, jumps.shape)[tied], jumps[tied]
    last = d / h - d + 1  # not positive only where an additive model has everyone leave
    extra = np.zeros(jumps.shape)
    extra[tied] = np.where(last > 0, digamma(d / h + 1) - digamma(last), np.inf) - h
    return hazard + np.cumsum(extra, axis=1)


def warn_of_heavy_ties(code: str, model: Any, durations: Durations) -> None:
    """For a model whose curves are off where many leave at once."""
    if durations.repeats is not None:  # the fit that is being resampled has warned
        return
    sets, sizes = durations.risk_sets(), tie_sizes(durations)
    share = sets.observed_sum(durations.weight) / sets.at_risk_sum(durations.weight)
    heavy = (sizes >= _HEAVY_COUNT) & (share >= _HEAVY_SHARE)
    if heavy.any():
        first = heavy.argmax()
        tie = {"count": sizes[first], "share": share[first], "time": sets.times[first]}
        warn(code, role=durations.role, model=type(model).__name__, **tie)


def _remaining_sum(sets: RiskSets, values: FloatArray, steps: TieSteps) -> FloatArray:
    """The sum over those at risk at each of Efron's steps."""
    return steps.remaining(sets.at_risk_sum(values), sets.observed_sum(values))


@dataclass(frozen=True)
class Baseline:
    """The cumulative hazard for the linear predictor `centre`. Without ties it is Breslow's."""

    times: FloatArray
    hazard: FloatArray  # before the first time, then after each
    centre: float

    @classmethod
    def of(cls, durations: Durations, predictor: FloatArray) -> "Baseline":
        if not np.isfinite(predictor).all():
            raise ValueError("Its coefficients or risk scores are not finite")
        if np.ptp(predictor) > _WIDEST_SPAN:
            raise ValueError(_DIVERGES)
        sets, weight, centre = durations.risk_sets(), durations.weight, midrange(predictor)
        steps = TieSteps.of(tie_sizes(durations))
        risk = _remaining_sum(sets, weight * np.exp(predictor - centre), steps)
        jumps = steps.mean(sets.observed_sum(weight)[steps.time] / risk)
        return cls(sets.times, np.append(0.0, np.cumsum(jumps)), centre)

    def survival(self, predictor: FloatArray, queries: Sequence[FloatArray]) -> list[FloatArray]:
        results = []
        with np.errstate(divide="ignore", over="ignore"):  # both give the right limit, 1 or 0
            log_hazard = np.log(self.hazard)
            for ages in queries:
                values = log_hazard[np.searchsorted(self.times, ages)] - self.centre
                values = np.exp(values + predictor[:, None])
                results.append(np.exp(np.negative(values, out=values), out=values))
        return results


def midrange(values: FloatArray) -> float:
    return float(values.max() + values.min()) / 2


def check_not_saturated(
    durations: Durations, predictor: FloatArray, strata: Sequence[Rows] = (slice(None),)
) -> None:
    """Refuse a fit that gives all the hazard at every time to those who were observed then.

    Libraries may stop there with at most a warning. One infinite coefficient, as for a group
    in which nobody is censored, still gives the right G and is let through.
    """
    shares, chance_shares = [], []
    for rows in strata:
        part, own = durations.take(rows), predictor[rows]
        sets, risk = part.risk_sets(), part.weight * np.exp(own - midrange(own))
        shares.append(sets.observed_sum(risk) / sets.at_risk_sum(risk))
        chance_shares.append(sets.observed_sum(part.weight) / sets.at_risk_sum(part.weight))
    is_informative = np.concatenate(chance_shares) < 0.9
    if is_informative.any() and np.concatenate(shares)[is_informative].min() > 0.99:
        raise ValueError(_DIVERGES)


def fit_slope(durations: Durations, score: FloatArray) -> float:
    """The coefficient of a Cox model with the score as its one covariate, and Efron's ties."""
    if not np.isfinite(score).all():
        raise ValueError("Its risk scores are not finite")
    span = float(np.ptp(score))
    if span <= 1e-12 * np.abs(score).max():
        return 0.0
    scaled = (score - midrange(score)) / span
    sets, weight = durations.risk_sets(), durations.weight / durations.weight.sum()
    observed_weight, observed_total = sets.observed_sum(weight), sets.observed_sum(weight * scaled)
    steps = TieSteps.of(tie_sizes(durations))

    def gradient(slope: float) -> float:
        risk = weight * np.exp(slope * scaled)
        expected = _remaining_sum(sets, risk * scaled, steps) / _remaining_sum(sets, risk, steps)
        return float(np.sum(observed_total - observed_weight * steps.mean(expected)))

    at_zero = gradient(0.0)
    if abs(at_zero) < 1e-14:
        return 0.0
    limit = np.copysign(_WIDEST_SPAN - 1, at_zero)
    if gradient(limit) * np.sign(at_zero) > -1e-14:
        raise ValueError(
            "Its risk score orders the observed times perfectly, so it has been overfitted and "
            "a Cox model on that score has no finite slope"
        )
    return float(brentq(gradient, 0.0, limit, xtol=1e-12)) / span


class CoxInfluence:
    """A `Linearization`: the infinitesimal jackknife of a Cox model's G.

    With r the relative hazard and H the baseline, -log G_i(a) = r_i H(a-). Row j's weight moves H
    at fixed coefficients (without ties, by the integral of dM_j / S0), and moves the coefficients
    by the inverse information times its score residual. It changes no number of steps at a tie.
    `ridge` is the penalty's curvature as the library's fit saw it.
    """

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
            own = [(for_rows(ages, rows), load[rows]) for ages, load in loads]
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
