"""The odds ratio along a column of numbers, against a reference value."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from agelogit._estimators import ModelView, Wording
from agelogit._utils import FloatArray, check_level, listed
from agelogit.effects._internal import (
    FEW_VALUES,
    Covariates,
    Effect,
    Effects,
    Stratum,
    Value,
    exposure_position,
    odds_ratios_of,
)
from agelogit.plotting import _canvas as canvas

_N_POINTS, _N_AGES = 80, 3
# A curve stops short of the extremes, where it rests on few subjects and would disclose them.
_TAIL, _FEWEST_BEYOND = 0.025, 10


def plot_dose_response(
    model: Any,
    X: Any,
    column: str | int,
    *,
    ages: Any = None,
    reference: float | None = None,
    level: float = 0.95,
    labels: Any = None,
    ax: Any = None,
) -> Any:
    """Plot the odds ratio of each value of a column against a reference, with a curve for each age.

    The numbers are those of `effects.odds_ratios`, with pointwise intervals. If the column
    interacts with others, each stratum has a panel and is named in its title. A curve covers the
    middle 95% of its subjects, and leaves at least 10 out at each end.

    Parameters
    ----------
    model : fitted model
        Any estimator of this package with coefficients, or a pipeline or search around one.
    X : table of shape (n, p)
        The cohort, which gives the range, the median and the strata.
    column : str or int
        A column of numbers in `X`, as it is before any formula or transformer.
    ages : float or sequence of float, optional
        By default up to three of the model's, among those with enough cases and follow-up.
    reference : float, optional
        By default the median, rounded.
    level : float, default=0.95
    labels : Labels or dict, optional
        By default a loaded model's own.
    ax : Axes or array of Axes, optional
        One for each stratum.

    Returns
    -------
    Axes or array of Axes
        `ax` if it was given. Otherwise an array if there are strata.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from agelogit import AgeSpecificLogisticLT, Formula
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.plotting import plot_dose_response
    >>> cohort = make_cohort("biobank", 2000, random_state=0)  # synthetic
    >>> model = make_pipeline(Formula("z1 * ns(z2, df=2)"), AgeSpecificLogisticLT(70, start_age=50))
    >>> panels = plot_dose_response(model.fit(cohort.X, cohort.y), cohort.X, "z2")
    >>> [panel.get_title() for panel in panels]
    ['z1: 0', 'z1: 1']
    """
    check_level(level)
    effects = Effects(covariates := Covariates(Wording.of(model, labels, X), X))
    name = covariates.names[exposure_position(covariates.table.columns.tolist(), column, "column")]
    if name not in effects.names:
        raise ValueError(f"The model does not use {name!r}. It uses {listed(effects.names, 40)}.")
    effect = effects.of(name)
    if effect.kind == "factor":
        raise ValueError(
            f"The model compares the levels of {name!r}, so there is no curve. See their odds "
            "ratios with report.variable_table or plot_coefficients."
        )
    if not effect.comparisons:
        raise ValueError(
            f"{name!r} cannot be varied on its own, since the model computes a term from it and "
            "other columns, or it holds dates. Make that term a column of X, and fit again."
        )
    ages = default_ages(effects.model) if ages is None else ages
    curves = dose_responses(effects, effect, ages, reference, level)
    if ax is None:
        ax = canvas.new_panels(len(curves)) if effect.no_interaction else canvas.one_axes(None)
    if len(panels := np.ravel(ax)) < len(curves):
        raise ValueError(
            f"ax holds {len(panels)} Axes, but the effect of {name!r} differs between "
            f"{len(curves)} strata. Pass one for each."
        )
    for curve, panel in zip(curves, panels, strict=False):
        curve.draw(panel)
    return ax


def default_ages(model: ModelView, among: FloatArray | None = None) -> FloatArray:
    """The first, middle and last of the ages that have enough cases and follow-up."""
    offered = model.fitted & (True if among is None else np.isin(model.labels, among))
    sound = offered & model.estimates.in_band() & ~model.unsupported
    ages = np.sort(model.labels[sound if sound.any() else offered])
    return ages[np.linspace(0, len(ages) - 1, min(len(ages), _N_AGES)).round().astype(int)]


@dataclass(frozen=True)
class DoseResponse:
    """The curves of one stratum."""

    words: Wording
    name: str
    stratum: str
    values: FloatArray
    reference: float
    ages: FloatArray
    level: float
    odds_ratios: FloatArray  # values by ages by (odds ratio, lower, upper)
    limits: tuple[float, float]  # of the vertical axis, which all the strata share

    def draw(self, ax: Any) -> None:
        entries = []
        for at, age in enumerate(self.ages):
            ratio, lower, upper = self.odds_ratios[:, at].T
            style = canvas.line_style(at) if len(self.values) > FEW_VALUES + 1 else canvas.style(at)
            canvas.band(ax, self.values, lower, upper, style["color"])
            is_drawn = np.isfinite(ratio[self.values != self.reference]).any()
            label = f"By {self.words.at(age)}" + ("" if is_drawn else ": no estimate")
            entries.append((ax.plot(self.values, ratio, **style)[0], label))
        ax.axhline(1, **canvas.GUIDE)
        ax.plot(self.reference, 1, "o", color="0.2", markersize=4)
        ax.set(yscale="log", ylim=self.limits)
        canvas.plain_log_ticks(ax.yaxis)
        ax.set_xlabel(canvas.wrapped(self.words.column(self.name), 40), parse_math=False)
        ax.set_ylabel(
            f"Odds ratio against {self.reference:.10g}\n({canvas.percent(self.level)} CI)"
        )
        ax.set_title(canvas.wrapped(self.stratum, 40), parse_math=False, fontsize="medium")
        canvas.legend(ax, entries, fontsize="small")


def dose_responses(
    effects: Effects, effect: Effect, ages: Any, reference: Any = None, level: float = 0.95
) -> list[DoseResponse]:
    """One for each stratum."""
    if reference is None:
        reference = effect.reference
    elif (
        isinstance(reference, bool)
        or not isinstance(reference, Real)
        or not np.isfinite(float(reference))
    ):
        raise ValueError(f"reference must be one value of {effect.name!r}, not {reference!r}.")
    low, *_, high = effects.covariates.probes(effect.name)
    if not low <= reference <= high:
        raise ValueError(
            f"reference is {reference:g}, but {effect.name!r} runs from {low:g} to {high:g} in X, "
            "so every odds ratio would be an extrapolation. Choose a value in that range."
        )
    (ages, fit), curves = effects.model.coefficients(ages), []
    for stratum in effect.strata:
        values = _values(effects.covariates, effect.name, stratum, reference)
        points = [Value("", one) for one in values.tolist()]
        comparisons = effects.compare(effect.name, points, reference, [stratum])
        ratios = odds_ratios_of(effects.model, comparisons, ages, fit, level)
        ratios[~(np.isfinite(ratios) & (ratios > 0)).all(axis=2)] = np.nan
        curves.append((stratum.label, values, ratios))
    limits = _limits(np.concatenate([ratios for *_, ratios in curves]))
    return [
        DoseResponse(effects.words, effect.name, label, values, reference, ages, level, own, limits)
        for label, values, own in curves
    ]


def _values(covariates: Covariates, name: str, stratum: Stratum, reference: float) -> FloatArray:
    members = stratum.members & np.isfinite(covariates.numbers(name))
    members = members if members.any() else np.isfinite(covariates.numbers(name))
    tail = np.clip((_FEWEST_BEYOND + 0.5) / covariates.counts[members].sum(), _TAIL, 0.25)
    low, high = covariates.percentiles(name, [tail, 1 - tail], members)
    values = np.array(covariates.probes(name))
    if len(values) > FEW_VALUES:
        if low == high:  # nearly all have one value, such as a dose of 0
            others = covariates.numbers(name) != low
            low, _, high = sorted([low, *covariates.percentiles(name, [0.25, 0.75], others)])
        values = np.linspace(low, high, _N_POINTS)
    values = np.union1d(values, [reference])
    return values[(low <= values) & (values <= high)]


def _limits(ratios: FloatArray) -> tuple[float, float]:
    """All the curves, and their bands as far as these do not flatten them."""
    logs = np.log(np.vstack([ratios.reshape(-1, 3), np.ones(3)]))
    (low, lower, _), (high, _, upper) = np.nanmin(logs, axis=0), np.nanmax(logs, axis=0)
    room = max((high - low) / 4, 0.7)
    low, high = max(lower, low - room), min(upper, high + room)
    margin = 0.05 * (high - low) or 0.5
    return float(np.exp(low - margin)), float(np.exp(high + margin))
