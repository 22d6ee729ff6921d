"""G under proportional hazards, from a linear predictor and a baseline with Efron's steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from agelogit._data import RiskSets
from agelogit._utils import FloatArray, Rows
from agelogit.censoring._adapters._ties import TieSteps, tie_sizes
from agelogit.censoring._base import Durations

# Log hazards that span more than this overflow once they are centred, exponentiated and summed.
_WIDEST_SPAN = 1200.0
_RUNS_OFF = "Its coefficients run off to infinity: the columns predict the observed times exactly"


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
            raise ValueError(_RUNS_OFF)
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
        raise ValueError(_RUNS_OFF)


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
