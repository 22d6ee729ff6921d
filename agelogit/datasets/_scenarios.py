"""`make_cohort`, and the scenarios of Zhou, Hu, Xiong and Yuan (2026), arXiv:2603.23767."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from sklearn.utils import Bunch

from agelogit._data import make_outcome
from agelogit._utils import FloatArray, check_choice, listed
from agelogit.censoring import KnownCensoring
from agelogit.datasets._biobank import make_biobank
from agelogit.datasets._common import JUST_AFTER, check_size, check_t0, column, make_generator

_COLUMNS = ("z1", "z2")
_OLDEST_ENTRY = 21.0
_SHORTEST_FOLLOW_UP = 5.0
_STEPS_PER_YEAR = 12
_SMALLEST_RISK = 0.005  # where the backward algorithm stops


@dataclass(frozen=True)
class _LogisticEvents:
    """Log-odds linear in age; those who enter from `late_entry` on get `late_coef`."""

    per_year: float
    coef: tuple[float, float, float]
    late_entry: float = np.inf
    late_coef: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def _log_odds_at_birth(self, z1: FloatArray, z2: FloatArray) -> FloatArray:
        early, late = (a + b1 * z1 + b2 * z2 for a, b1, b2 in (self.coef, self.late_coef))
        return np.where(_OLDEST_ENTRY * z1 < self.late_entry, early, late)

    def risk(self, age: float, z1: FloatArray, z2: FloatArray) -> FloatArray:
        return expit(self.per_year * age + self._log_odds_at_birth(z1, z2))

    def age_at(self, risk: FloatArray, z1: FloatArray, z2: FloatArray) -> FloatArray:
        return (logit(risk) - self._log_odds_at_birth(z1, z2)) / self.per_year

    def true_coef(self, t0: float) -> FloatArray:
        if check_t0(t0) >= self.late_entry:
            raise ValueError(
                f"No logistic model is true at t0={t0:g}: from age {self.late_entry:g} on, this "
                "scenario's risk set mixes two of them. Use an earlier age, or true_risk(t0)."
            )
        return np.array(self.coef) + np.array([self.per_year * t0, 0.0, 0.0])


@dataclass(frozen=True)
class _WeibullEvents:
    """Proportional hazards on a Weibull baseline, given no event before entry."""

    rate: float
    shape: float
    log_hazard_ratios: tuple[float, float]

    def _rate(self, z1: FloatArray, z2: FloatArray) -> FloatArray:
        return self.rate * np.exp(self.log_hazard_ratios[0] * z1 + self.log_hazard_ratios[1] * z2)

    def risk(self, age: float, z1: FloatArray, z2: FloatArray) -> FloatArray:
        exposure = age**self.shape - (_OLDEST_ENTRY * z1) ** self.shape
        return -np.expm1(-self._rate(z1, z2) * exposure)

    def age_at(self, risk: FloatArray, z1: FloatArray, z2: FloatArray) -> FloatArray:
        exposure = -np.log1p(-risk) / self._rate(z1, z2)
        return (exposure + (_OLDEST_ENTRY * z1) ** self.shape) ** (1 / self.shape)

    def true_coef(self, t0: float) -> FloatArray:
        raise ValueError(
            "No logistic model is true in this scenario, whose event ages follow a Weibull "
            "proportional-hazards model. Compare risks with true_risk(t0) instead."
        )


@dataclass(frozen=True)
class _FollowUp:
    """C = V + 5 + Weibull. Each pair holds the value for z2 = 0 and its change with z2."""

    shape: tuple[float, float]
    scale: tuple[float, float]

    def _weibull(self, z2: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.shape[0] + self.shape[1] * z2, self.scale[0] + self.scale[1] * z2

    def draw(self, entry: FloatArray, z2: FloatArray, rng: np.random.Generator) -> FloatArray:
        shape, scale = self._weibull(z2)
        return entry + _SHORTEST_FOLLOW_UP + scale * rng.weibull(shape)

    def __call__(self, t: FloatArray, X: Any, entry: FloatArray) -> FloatArray:
        shape, scale = self._weibull(column(X, "z2", _COLUMNS))
        gap = np.maximum(np.subtract(t, entry) - _SHORTEST_FOLLOW_UP, 0.0)
        return np.exp(-((gap / scale) ** shape))


@dataclass(frozen=True)
class _Scenario:
    z1_beta: tuple[float, float]
    follow_up: _FollowUp
    events: _LogisticEvents | _WeibullEvents


_SCENARIOS = {
    "1.1": _Scenario(
        (0.94, 1.06), _FollowUp((3.34, -0.1), (21, -2)), _LogisticEvents(0.23, (-7.5, -4.83, -1.0))
    ),
    "1.2": _Scenario(
        (0.94, 1.06), _FollowUp((6, -1), (31, -2)), _LogisticEvents(0.26, (-6.9, -5.46, 1.5))
    ),
    "2": _Scenario(
        (2, 2),
        _FollowUp((3.34, -0.1), (23, -2)),
        _LogisticEvents(0.3, (-6.3, -6.3, 1.0), late_entry=16, late_coef=(-6.9, -6.3, 1.6)),
    ),
    "3": _Scenario(
        (0.94, 1.06), _FollowUp((3.34, -2), (20, 0)), _WeibullEvents(4.5e-9, 5, (2.0, -0.3))
    ),
}


def make_cohort(
    scenario: str = "1.1",
    n_samples: int = 7000,
    *,
    t0: float | None = None,
    competing: bool = False,
    random_state: Any = None,
) -> Bunch:
    """Simulate a cohort from one of the paper's scenarios, or one like a biobank.

    In the paper's, ``z1`` is Beta-distributed, ``z2`` is 1 for 40%, entry is at age ``21 * z1``,
    and censoring follows 5 years and a Weibull time later. Where the paper's text and tables
    disagree, the settings are those that give its tables.

    In "biobank", ``z1`` is 1 for half, ``z2`` is standard normal, and the log-odds of an event
    between 50 and age t are ``-0.5 + 1.6 log((t - 50) / 30) + 0.7 z1 + 0.5 z2``. People enter
    between 40 and 72, if they have had no event by then, and are followed for 9 to 15 years
    unless they drop out. Entry depends on both covariates, and dropping out on ``z1``.

    Parameters
    ----------
    scenario : {"1.1", "1.2", "2", "3", "biobank"}, default="1.1"
        A logistic model under heavy (1.1) or light (1.2) censoring, a mixture of two logistic
        models by entry age (2), a Weibull proportional-hazards model (3), or a logistic model
        under left truncation (biobank).
    n_samples : int, default=7000
        For "biobank", the number drawn. Those with an event or death before entry are never
        seen, so the cohort has fewer rows.
    t0 : float, optional
        Use the paper's backward algorithm: draw each status at `t0`, then walk back in months
        to the event age. Nobody has an event after `t0`, so analyse the cohort at that age
        only. By default event ages are drawn by inversion, and one cohort serves every age.
        Not for "biobank".
    competing : bool, default=False
        For "biobank" only: whoever would have no event by 90 dies instead, at a Weibull age
        from 50 on. The cumulative incidence up to 90 stays the same.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    Bunch
        ``X``
            Data frame with the columns ``z1`` and ``z2``.
        ``y``
            The outcome, with entry ages and, except in "biobank", censoring ages.
        ``censoring``
            The true G, as a `KnownCensoring`.
        ``true_coef(t0)``
            The true coefficients, intercept first. An error where no logistic model is true:
            in scenario 3, in scenario 2 from age 16 on, and in "biobank" up to age 50 or, with
            `competing`, after 90.
        ``true_risk(t0)``
            Each subject's risk between entry and `t0`; 0 for those who enter later. In
            "biobank", the risk between `start_age` and `t0` whatever the entry age, and an
            error where ``true_coef`` gives one.
        ``start_age``
            In "biobank" only: 50.

    Examples
    --------
    >>> from agelogit.datasets import make_cohort
    >>> cohort = make_cohort("1.1", 500, random_state=0)
    >>> cohort.X.shape
    (500, 2)
    >>> cohort.true_coef(35).round(2).tolist()
    [0.55, -4.83, -1.0]
    >>> biobank = make_cohort("biobank", 500, competing=True, random_state=0)  # synthetic
    >>> biobank.start_age, biobank.true_coef(80).tolist()
    (50.0, [-0.5, 0.7, 0.5])
    """
    names = [*_SCENARIOS, "biobank"]
    if str(scenario) not in names:
        raise ValueError(f"Unknown scenario {scenario!r}. Choose one of {listed(names)}.")
    check_choice("competing", competing, (False, True))
    if scenario == "biobank":
        if t0 is not None:
            raise ValueError(
                "t0 selects the paper's backward algorithm, which 'biobank' does not have. Leave "
                "t0 out: one cohort serves every age."
            )
        return make_biobank(check_size(n_samples), competing, make_generator(random_state))
    if competing:
        raise ValueError(
            f"Scenario {scenario!r} has no competing events. Leave competing out, or use "
            "'biobank' or make_poi_cohort."
        )
    settings, n_samples = _SCENARIOS[str(scenario)], check_size(n_samples)
    rng = make_generator(random_state)
    z1 = rng.beta(*settings.z1_beta, size=n_samples)
    z2 = (rng.random(n_samples) < 0.4).astype(float)
    entry = _OLDEST_ENTRY * z1
    censor_age = settings.follow_up.draw(entry, z2, rng)
    if t0 is None:
        event_age = settings.events.age_at(rng.random(n_samples), z1, z2)
        event_age = np.maximum(event_age, entry + JUST_AFTER)
    else:
        event_age = _walk_back(settings.events, z1, z2, check_t0(t0), rng)
    exit_age = np.minimum(event_age, censor_age)
    return Bunch(
        X=pd.DataFrame({"z1": z1, "z2": z2}),
        y=make_outcome(exit_age, event_age <= censor_age, entry=entry, censor_time=censor_age),
        censoring=KnownCensoring(settings.follow_up),
        true_coef=settings.events.true_coef,
        true_risk=partial(_true_risk, settings.events, z1, z2),
    )


def _true_risk(
    events: _LogisticEvents | _WeibullEvents, z1: FloatArray, z2: FloatArray, t0: float
) -> FloatArray:
    t0 = check_t0(t0)
    return np.where(_OLDEST_ENTRY * z1 < t0, events.risk(t0, z1, z2), 0.0)


def _walk_back(
    events: _LogisticEvents | _WeibullEvents,
    z1: FloatArray,
    z2: FloatArray,
    t0: float,
    rng: np.random.Generator,
) -> FloatArray:
    """The paper's Algorithm 1, for all subjects at once. Non-cases get an infinite age."""
    event_age = np.full(len(z1), np.inf)
    risk = _true_risk(events, z1, z2, t0)
    cases = np.flatnonzero(rng.random(len(z1)) < risk)
    risk = risk[cases]
    for step in range(int(np.ceil(t0 * _STEPS_PER_YEAR))):
        event_age[cases] = t0 - step / _STEPS_PER_YEAR
        earlier_age = t0 - (step + 1) / _STEPS_PER_YEAR
        if len(cases) == 0 or earlier_age <= 0:
            break
        earlier = _true_risk(events, z1[cases], z2[cases], earlier_age)
        still_case = (earlier >= _SMALLEST_RISK) & (rng.random(len(cases)) < earlier / risk)
        cases, risk = cases[still_case], earlier[still_case]
    return event_age
