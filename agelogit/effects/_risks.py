"""Standardised risks, and their differences, ratios and attributable fractions."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from agelogit._data import check_same_index
from agelogit._estimators import ModelView
from agelogit._utils import FloatArray
from agelogit.effects._curves import Intervals, by_age, check_intervals
from agelogit.effects._exposure import OBSERVED, Exposure, Subjects
from agelogit.effects._standardisation import Means, read_population, standardise


def standardized_risks(
    model: Any,
    X: Any,
    y: Any,
    exposure: str | int,
    *,
    values: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    level: float = 0.95,
    simultaneous: bool = False,
) -> pd.DataFrame:
    """The mean risk by each age, had everyone the same exposure and their own covariates.

    This is regression standardisation (the g-formula): sum s p / sum s, where p is a subject's
    predicted risk with the exposure set to the value, and s their sample weight. The exposure is
    set before any formula or transformer, so interactions and splines follow. The standard errors
    allow for the coefficients and for the sampling of the rows. For a model with
    ``variance="jackknife"`` both parts leave out one cluster at a time, and the intervals use t.

    Parameters
    ----------
    model : fitted model
        Any estimator of this package, or a pipeline or search around one.
    X : table of shape (n, p)
        The subjects to average over, as `model.predict` takes them.
    y : outcome or None
        It says who counts at an age: those who have entered by then, or for LT all who are
        followed beyond `start_age`. None counts every row, as for a target population.
    exposure : str or int
        The name or position of a column of `X`.
    values : list, optional
        By default the exposure's levels in `X`; for a factor of a `Formula`, in its order and
        with its reference level first. A continuous exposure needs them.
    sample_weight, cluster : array of shape (n,), optional
        As in `fit`. The model does not remember them, so pass them again.
    level : float, default=0.95
    simultaneous : bool, default=False
        True gives each curve a simultaneous confidence band, which holds at all the ages at once.
        Ages with too few cases are left out, as in `test_effects`, and have NaN limits;
        ``attrs["band_ages"]`` lists the others.

    Returns
    -------
    DataFrame
        By `age` and `value`: `risk`, `se`, and `lower` and `upper` from the logit scale.
        ``attrs["population"]`` says who was averaged over: "all" rows, those who have "entered" by
        each age, those under observation "at_start_age", or for LT those followed
        "beyond_start_age". LT's late entrants are survivors, with fewer risk factors than everyone
        had at `start_age`; ``attrs["late_entry_share"]`` is their weighted share.

    Examples
    --------
    >>> from agelogit import AgeGrid, AgeSpecificLogisticLT
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.effects import standardized_risks
    >>> cohort = make_cohort("biobank", 2000, random_state=0)  # synthetic
    >>> grid = AgeGrid(AgeSpecificLogisticLT(start_age=50), [60, 70]).fit(cohort.X, cohort.y)
    >>> standardized_risks(grid, cohort.X, cohort.y, "z1").loc[70].index.tolist()
    [0.0, 1.0]
    """
    study = _Study(model, X, y, exposure, sample_weight, cluster, level, simultaneous)
    values = study.exposure.values(values)
    return _risks(study, values, study.means(values))


def _risks(study: "_Study", values: list[Any], means: Means) -> pd.DataFrame:
    curves = []
    for at, risk in enumerate(means.risk):
        spread = risk * (1 - risk)
        with np.errstate(divide="ignore"):
            odds = means.curve(logit(risk), {at: 1 / spread}).wald(study.intervals)
        limits = {name: expit(odds[name]) for name in ("lower", "upper")}
        curves.append({"risk": risk, "se": odds["se"] * spread, **limits})
    return study.described(by_age(study.ages, curves, value=values))


def compare_risks(
    model: Any,
    X: Any,
    y: Any,
    exposure: str | int,
    *,
    values: Any = None,
    reference: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    level: float = 0.95,
    simultaneous: bool = False,
) -> pd.DataFrame:
    """Compare the standardised risk under each value of the exposure with a reference.

    The measures are the `difference`, the `ratio` and, for a model across ages, `years_lost`:
    the area between the two curves **from the model's youngest age** up to each age, by
    trapezoids between its ages. It is the extra time spent after the event, in the unit of
    the ages. It needs the same people throughout, so for a risk from entry it starts at the first
    age by which 99% have entered, and is NaN before. An age without risks takes no part either;
    ``attrs["years_lost_ages"]`` lists those that do.

    Parameters
    ----------
    model, X, y, exposure, values
        As in `standardized_risks`.
    reference : optional
        A value of the exposure. By default the first of `values`, or without them the model's own
        reference level, also if no row of `X` has it.
    sample_weight, cluster, level
        As in `standardized_risks`.
    simultaneous : bool, default=False
        True gives the bands of `standardized_risks`, and adjusts `p_value` to match.

    Returns
    -------
    DataFrame
        By `age`, `value` (all but the reference) and `measure`: `estimate`, `se`, `lower`,
        `upper` and `p_value`. A ratio's interval and p-value come from the log scale.

    Examples
    --------
    >>> from agelogit import AgeGrid, AgeSpecificLogisticLT
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.effects import compare_risks
    >>> cohort = make_cohort("biobank", 2000, random_state=0)  # synthetic
    >>> grid = AgeGrid(AgeSpecificLogisticLT(start_age=50), [60, 70]).fit(cohort.X, cohort.y)
    >>> compare_risks(grid, cohort.X, cohort.y, "z1").loc[(70, 1)].index.tolist()
    ['difference', 'ratio', 'years_lost']
    """
    study = _Study(model, X, y, exposure, sample_weight, cluster, level, simultaneous)
    compared = study.compared(values, reference)
    return _comparison(study, compared, study.means(compared))


def risks_and_comparison(
    model: Any, X: Any, y: Any, exposure: Any, values: Any, sample_weight: Any, cluster: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`standardized_risks` and `compare_risks` against the first value, from one pass over X."""
    study = _Study(model, X, y, exposure, sample_weight, cluster, 0.95, False)
    compared = study.compared(study.exposure.values(values), None)
    means = study.means(compared)
    return _risks(study, compared, means), _comparison(study, compared, means)


def _comparison(study: "_Study", compared: list[Any], means: Means) -> pd.DataFrame:
    (reference, *others), curves = compared, []
    complete, has_area = ~np.isnan(means.risk.sum(axis=0)), study.view.is_across_ages
    complete &= study.population.has_entered()
    for at in range(1, len(means.risk)):
        difference = means.curve(means.risk[at] - means.risk[0], {at: 1.0, 0: -1.0})
        curves += [difference.wald(study.intervals), _ratio(means, at, study.intervals)]
        if has_area:
            curves.append(difference.area(study.ages, complete).wald(study.intervals))
    measures = ["difference", "ratio", *["years_lost"] * has_area]
    table = study.described(by_age(study.ages, curves, value=others, measure=measures))
    table.attrs["reference"] = reference
    if has_area:
        table.attrs["years_lost_ages"] = sorted(study.ages[complete].tolist())
    return table


def attributable_fraction(
    model: Any,
    X: Any,
    y: Any,
    exposure: str | int,
    *,
    reference: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    level: float = 0.95,
    simultaneous: bool = False,
) -> pd.DataFrame:
    """The share of the risk by each age that would go if everyone had the reference exposure.

    It is 1 - (mean risk under the reference) / (mean risk under everyone's own exposure), and
    is negative where the exposure protects.

    Parameters
    ----------
    model, X, y, exposure
        As in `standardized_risks`.
    reference : optional
        By default the model's own reference level, also if `X` holds only the exposed: that of a
        `Formula`'s factor, or else the lowest. A continuous exposure needs it.
    sample_weight, cluster, level, simultaneous
        As in `compare_risks`.

    Returns
    -------
    DataFrame
        By `age`: `estimate`, `se`, and `lower`, `upper` and `p_value` from the ratio's log.

    Examples
    --------
    >>> from agelogit import AgeSpecificLogisticLT
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.effects import attributable_fraction
    >>> cohort = make_cohort("biobank", 2000, random_state=0)  # synthetic
    >>> model = AgeSpecificLogisticLT(70, start_age=50).fit(cohort.X, cohort.y)
    >>> bool(attributable_fraction(model, cohort.X, cohort.y, "z1").loc[70, "lower"] > 0)
    True
    """
    study = _Study(model, X, y, exposure, sample_weight, cluster, level, simultaneous)
    reference = study.exposure.reference(reference)
    ratio = _ratio(study.means([OBSERVED, reference]), 1, study.intervals)
    limits = {"lower": 1 - ratio["upper"], "upper": 1 - ratio["lower"]}
    fraction = {**ratio, "estimate": 1 - ratio["estimate"], **limits}
    table = study.described(by_age(study.ages, [fraction]))
    table.attrs["reference"] = reference
    return table


def _ratio(means: Means, at: int, intervals: Intervals) -> dict[str, FloatArray]:
    """The risk ratio against the first value. NaN under separation, where it would be arbitrary."""
    risk = np.where(means.separated | (means.risk == 0), np.nan, means.risk)
    curve = means.curve(np.log(risk[at] / risk[0]), {at: 1 / risk[at], 0: -1 / risk[0]})
    logs = curve.wald(intervals)
    with np.errstate(over="ignore"):
        ratio = {name: np.exp(logs[name]) for name in ("estimate", "lower", "upper")}
    return {**logs, **ratio, "se": logs["se"] * ratio["estimate"]}


class _Study:
    """The arguments that the three functions share, checked."""

    def __init__(
        self,
        model: Any,
        X: Any,
        y: Any,
        exposure: Any,
        sample_weight: Any,
        cluster: Any,
        level: float,
        simultaneous: bool,
    ) -> None:
        check_intervals(level, simultaneous)
        check_same_index(X=X, y=y, sample_weight=sample_weight, cluster=cluster)
        self.view = ModelView.of(model)
        self.ages, self._subjects = self.view.estimates.ages, Subjects(self.view, X)
        self.population = read_population(self._subjects, y, sample_weight, cluster)
        dof, clusters = self.view.estimates.coefficients.dof, self.population.cohort.cluster
        if np.isfinite(dof) and clusters is not None:  # these rows may have fewer than the fit
            dof = min(dof, clusters.max())
        self.intervals = Intervals(
            level, dof, self.view.estimates.in_band() if simultaneous else None
        )
        self.exposure = Exposure(self._subjects, exposure, self.population.cohort)

    def compared(self, values: Any, reference: Any) -> list[Any]:
        """The reference, and then the other values."""
        is_first, values = values is not None and reference is None, self.exposure.values(values)
        reference = values[0] if is_first else self.exposure.reference(reference)
        if not (others := [value for value in values if value != reference]):
            raise ValueError(
                f"There is nothing to compare with {self.exposure.name} = {reference!r}. Pass "
                "values= with another value."
            )
        return [reference, *others]

    def means(self, values: list[Any]) -> Means:
        return standardise(self._subjects, self.population, self.exposure, values)

    def described(self, table: pd.DataFrame) -> pd.DataFrame:
        """With what a caption or a plot must say about it."""
        if (band := self.intervals.band) is not None:
            table.attrs["band_ages"] = sorted(self.ages[band].tolist())
        table.attrs.update(
            self.population.description,
            level=self.intervals.level,
            simultaneous=band is not None,
            exposure=self.exposure.name,
            clock=self.view.origin.clock,
            start_age=self.view.origin.start_age,
            unsupported_ages=self.ages[self.view.unsupported].tolist(),
        )
        return table
