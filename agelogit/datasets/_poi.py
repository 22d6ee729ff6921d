"""A synthetic cohort with the published margins of the paper's ovarian insufficiency data."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from sklearn.utils import Bunch

from agelogit._data import make_outcome
from agelogit._utils import FloatArray
from agelogit.censoring import KnownCensoring
from agelogit.datasets._common import JUST_AFTER, check_size, check_t0, column, make_generator

# From the paper's descriptive tables.
_WOMEN = 6961
_RACES = {"caucasian": 6103, "african_american": 389, "other": 469}
_TREATED = {"bmt": 298, "alkylating": 3516, "radiation": 1575}
# Its quartiles of age at diagnosis; the points between them give its mean and spread.
_DIAGNOSIS_QUANTILES = (0.0, 1.85, 3.27, 4.95, 7.43, 10.6, 13.86, 16.26, 21.0)

# Invented, in the directions that the paper reports. Each is linear in age between the knots,
# and constant after 40, when menopause is no longer premature.
_KNOTS = (0.0, 15.0, 25.0, 40.0)
_COEFFICIENTS = {
    "intercept": (-9.25, -5.35, -4.44, -3.14),
    "age_dx": (1.2, 1.2, 0.8, 0.3),
    "african_american": (0.3, 0.3, 0.3, 0.3),
    "other_race": (0.25, 0.25, 0.25, 0.25),
    "bmt": (1.0, 1.0, 1.7, 1.7),
    "alkylating": (0.4, 0.4, 0.6, 0.9),
    "radiation": (1.6, 1.6, 1.8, 2.1),
    "age_dx:bmt": (1.5, 1.5, 1.5, 1.5),
    "age_dx:radiation": (0.0, 0.0, 0.0, 0.0),
}
_COLUMNS = tuple(_COEFFICIENTS)[1:]

# Invented too, and chosen to give the paper's censoring rates by age.
_SURVIVED_YEARS = 5.0
_YOUNGEST_AT_LAST_CONTACT = 18.0
_CONTACT_SHAPE = 2.75
_CONTACT_SCALE = 24.05
_CONTACT_SCALE_RADIATION = 2.0  # radiotherapy was commoner in the early years of treatment
_SECOND_CANCER_RATE = 0.0006
_SURGERY_FROM = 20.0
_SURGERY_SHAPE = 2.0
_SURGERY_SCALE = 45.0


def make_poi_cohort(
    n_samples: int = _WOMEN, *, competing: bool = False, random_state: Any = None
) -> Bunch:
    """Simulate female childhood cancer survivors at risk of premature ovarian insufficiency.

    The data are synthetic. They have the margins that the paper gives for its restricted
    Childhood Cancer Survivor Study data: the counts of each exposure, the quartiles of age at
    diagnosis, about 11.5% events, and the censoring rates by age. The effects are invented and
    the exposures independent, so nothing about real patients follows from them.

    Parameters
    ----------
    n_samples : int, default=6961
    competing : bool, default=False
        Whether surgical menopause is a competing event. By default it censors, as in the
        paper. One `random_state` gives the same women either way.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    Bunch
        ``frame``
            The data as a study would hold them: ``diagnosis_age``, ``race``, ``bmt``,
            ``alkylating``, ``radiation``, ``exit_age``, ``status`` (``"poi"``, ``"censored"``
            or, with `competing`, ``"surgical_menopause"``) and ``censor_age``.
        ``X``
            Data frame of the paper's six exposures and two interactions. ``age_dx`` is the age
            at diagnosis divided by 21.
        ``y``
            The outcome, with entry and censoring ages.
        ``censoring``
            The true G, as a `KnownCensoring`.
        ``true_coef(t0)``
            The true coefficients, intercept first. An error with `competing`, because the
            cumulative incidence is not exactly logistic.
        ``true_risk(t0)``
            Each woman's risk between diagnosis and `t0`; 0 if diagnosed later. With
            `competing` it is the cumulative incidence; without, the risk were there no surgery.

    Examples
    --------
    >>> from agelogit.datasets import make_poi_cohort
    >>> cohort = make_poi_cohort(random_state=0)
    >>> cohort.X.shape, int(cohort.X["bmt"].sum())
    ((6961, 8), 298)
    >>> with_surgery = make_poi_cohort(competing=True, random_state=0)
    >>> bool(with_surgery.true_risk(40).mean() < cohort.true_risk(40).mean())
    True
    """
    rng = make_generator(random_state)
    frame = _draw_exposures(check_size(n_samples), rng)
    X = _design(frame)
    entry = frame["diagnosis_age"].to_numpy(copy=True)
    log_odds = np.column_stack([np.ones(len(X)), X]) @ np.array(list(_COEFFICIENTS.values()))
    poi_age = np.maximum(_draw_poi_age(log_odds, rng), entry + JUST_AFTER)
    censor_age = _draw_end_of_follow_up(entry, X["radiation"].to_numpy(), rng)
    surgery_age = _draw_surgery_age(entry, rng)
    if not competing:
        censor_age = np.minimum(censor_age, surgery_age)
    ages = np.column_stack([poi_age, censor_age, surgery_age])
    frame["exit_age"] = ages.min(axis=1)
    frame["status"] = np.array(["poi", "censored", "surgical_menopause"])[ages.argmin(axis=1)]
    frame["censor_age"] = censor_age
    return Bunch(
        frame=frame,
        X=X,
        y=_outcome(frame),
        censoring=KnownCensoring(partial(_censoring_survival, surgery_censors=not competing)),
        true_coef=_no_true_coef if competing else _true_coef,
        true_risk=partial(_cumulative_incidence if competing else _net_risk, log_odds, entry),
    )


def _draw_exposures(n_samples: int, rng: np.random.Generator) -> pd.DataFrame:
    def shuffled_shares() -> FloatArray:
        # Evenly spaced rather than uniform, so that the margins are exact.
        return (rng.permutation(n_samples) + 0.5) / n_samples

    levels = np.linspace(0, 1, len(_DIAGNOSIS_QUANTILES))
    race = np.searchsorted(np.cumsum(list(_RACES.values())) / _WOMEN, shuffled_shares())
    return pd.DataFrame(
        {
            "diagnosis_age": np.interp(shuffled_shares(), levels, _DIAGNOSIS_QUANTILES),
            "race": pd.Categorical.from_codes(race, categories=list(_RACES)),
            **{name: (shuffled_shares() < n / _WOMEN).astype(int) for name, n in _TREATED.items()},
        }
    )


def _design(frame: pd.DataFrame) -> pd.DataFrame:
    age_dx = frame["diagnosis_age"] / 21
    columns = {
        "age_dx": age_dx,
        "african_american": frame["race"] == "african_american",
        "other_race": frame["race"] == "other",
        **{name: frame[name] for name in _TREATED},
        "age_dx:bmt": age_dx * frame["bmt"],
        "age_dx:radiation": age_dx * frame["radiation"],
    }
    return pd.DataFrame(columns).astype(float)


def _outcome(frame: pd.DataFrame) -> Any:
    if (frame["status"] == "surgical_menopause").any():
        status, labels = frame["status"], {"censored": "censored", "cause": "poi"}
    else:
        status, labels = frame["status"] == "poi", {}
    return make_outcome(
        frame["exit_age"],
        status,
        entry=frame["diagnosis_age"],
        censor_time=frame["censor_age"],
        **labels,
    )


def _draw_poi_age(log_odds: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Invert each woman's log-odds, which rise linearly from knot to knot."""
    drawn = logit(rng.random(len(log_odds)))[:, None]
    share_of_segment = np.clip((drawn - log_odds[:, :-1]) / np.diff(log_odds), 0, 1)
    return np.where(drawn[:, 0] < log_odds[:, -1], share_of_segment @ np.diff(_KNOTS), np.inf)


def _contact_scale(radiation: FloatArray) -> FloatArray:
    return _CONTACT_SCALE + _CONTACT_SCALE_RADIATION * radiation


def _contact_hazard(
    age: FloatArray | float, entry: FloatArray, radiation: FloatArray
) -> FloatArray:
    """Cumulative hazard of the last contact, had the study no lower age limit."""
    gap = np.maximum(age - entry - _SURVIVED_YEARS, 0.0)
    return (gap / _contact_scale(radiation)) ** _CONTACT_SHAPE


def _draw_end_of_follow_up(
    entry: FloatArray, radiation: FloatArray, rng: np.random.Generator
) -> FloatArray:
    hazard = _contact_hazard(_YOUNGEST_AT_LAST_CONTACT, entry, radiation)
    hazard = hazard + rng.exponential(size=len(entry))
    last_contact = _contact_scale(radiation) * hazard ** (1 / _CONTACT_SHAPE)
    second_cancer = rng.exponential(1 / _SECOND_CANCER_RATE, size=len(entry))
    return entry + _SURVIVED_YEARS + np.minimum(last_contact, second_cancer)


def _surgery_start(entry: FloatArray) -> FloatArray:
    return np.maximum(entry + _SURVIVED_YEARS, _SURGERY_FROM)


def _surgery_hazard(age: FloatArray | float, entry: FloatArray) -> FloatArray:
    return (np.maximum(age - _surgery_start(entry), 0.0) / _SURGERY_SCALE) ** _SURGERY_SHAPE


def _draw_surgery_age(entry: FloatArray, rng: np.random.Generator) -> FloatArray:
    return _surgery_start(entry) + _SURGERY_SCALE * rng.weibull(_SURGERY_SHAPE, size=len(entry))


def _censoring_survival(
    t: FloatArray, X: Any, entry: FloatArray, *, surgery_censors: bool
) -> FloatArray:
    t, entry = np.asarray(t, dtype=float), np.asarray(entry, dtype=float)
    radiation = column(X, "radiation", _COLUMNS)
    before_limit = _contact_hazard(_YOUNGEST_AT_LAST_CONTACT, entry, radiation)
    hazard = np.maximum(_contact_hazard(t, entry, radiation) - before_limit, 0.0)
    hazard += _SECOND_CANCER_RATE * np.maximum(t - entry - _SURVIVED_YEARS, 0.0)
    if surgery_censors:
        hazard += _surgery_hazard(t, entry)
    return np.exp(-hazard)


def _true_coef(t0: float) -> FloatArray:
    t0 = check_t0(t0)
    return np.array([np.interp(t0, _KNOTS, values) for values in _COEFFICIENTS.values()])


def _no_true_coef(t0: float) -> FloatArray:
    raise ValueError(
        "No logistic model is true for the cumulative incidence when surgical menopause "
        "competes. Compare risks with true_risk(t0), or use competing=False."
    )


def _net_risk(log_odds: FloatArray, entry: FloatArray, t0: float) -> FloatArray:
    t0 = check_t0(t0)
    knot_weights = [np.interp(t0, _KNOTS, unit) for unit in np.eye(len(_KNOTS))]
    return np.where(entry < t0, expit(log_odds @ np.array(knot_weights)), 0.0)


def _cumulative_incidence(log_odds: FloatArray, entry: FloatArray, t0: float) -> FloatArray:
    """Each rise of the net risk counts only for those who have not had surgery by then."""
    t0 = min(check_t0(t0), _KNOTS[-1])
    ages = np.linspace(min(_SURGERY_FROM, t0), t0, 101)
    previous = _net_risk(log_odds, entry, ages[0])
    incidence = previous.copy()
    for start, end in pairwise(ages):
        current = _net_risk(log_odds, entry, end)
        incidence += (current - previous) * np.exp(-_surgery_hazard((start + end) / 2, entry))
        previous = current
    return incidence
