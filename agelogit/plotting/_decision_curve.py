"""Net benefit against the risk at which one would treat."""

from typing import Any

import numpy as np

from agelogit._regression import normal_quantile
from agelogit._scoring import (
    check_thresholds,
    measure_net_benefit,
    read_scored_cohort,
    standard_errors,
)
from agelogit._utils import FloatArray
from agelogit.plotting import _canvas as canvas
from agelogit.plotting._series import Series, name_the_age, read_series

_LAST_THRESHOLD = 0.9  # beyond it, a single false positive swings the curve


def plot_decision_curve(
    model: Any,
    X: Any,
    y: Any,
    *,
    ages: Any = None,
    thresholds: Any = None,
    censoring_model: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    weight_type: str = "sampling",
    start_age: float | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Plot `metrics.net_benefit` with pointwise intervals, beside treating all and nobody.

    A competing event makes a control: treating that subject gains nothing. The axis stops a
    little below 0, where a model is worse than treating nobody.

    Parameters
    ----------
    model : fitted model, array of risks, or a dict of them
        Any estimator of this package, or a pipeline or search around one. An array, such as
        out-of-fold risks, has a column for each age. The keys of a dict label the curves.
    X : table of shape (n, p)
        As ``model.predict`` takes it. Use rows that the model was not fitted on.
    y : outcome
    ages : float, optional
        The one age to draw. By default the models' last.
    thresholds : sequence of float, optional
        By default 50, up to the 99th percentile of the risks or 0.9.
    censoring_model : survival estimator, optional
        A copy is fitted once, on `X` and `y`. By default `CensoringForest`.
    sample_weight, cluster, weight_type, start_age, level
        As in `metrics.evaluate`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from agelogit import AgeSpecificLogisticA
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.plotting import plot_decision_curve
    >>> train, test = (make_cohort("1.2", 500, random_state=seed) for seed in (0, 1))  # synthetic
    >>> model = AgeSpecificLogisticA(30, censoring_model=train.censoring).fit(train.X, train.y)
    >>> plot_decision_curve(model, test.X, test.y, censoring_model=test.censoring).get_xlabel()
    'Risk at which to treat'
    """
    critical = normal_quantile(level)
    cuts = None if thresholds is None else np.sort(check_thresholds(thresholds))
    cohort = read_scored_cohort(X, y, sample_weight, cluster, weight_type)
    shared = {"censoring_model": censoring_model, "sample_weight": sample_weight}
    series = read_series(model, X, y, cohort, ages=ages, most_ages=1, start_age=start_age, **shared)
    if len({one.scored.age for one in series}) > 1:
        raise ValueError("A decision curve is for one age. Choose it, as in ages=35.")
    cuts = _default_thresholds(series) if cuts is None else cuts
    ax, entries, top = canvas.one_axes(ax), [], 0.0
    for number, one in enumerate(series):
        value, se = np.empty((2, len(cuts)))
        for at, cut in enumerate(cuts):
            benefit = measure_net_benefit(one.scored, cohort.weight, one.risk, cut)
            value[at], se[at] = benefit.value, standard_errors([benefit], cohort)[0]
        style, margin = canvas.line_style(number), critical * np.nan_to_num(se)
        entries.append((ax.plot(cuts, value, **style)[0], one.label))
        canvas.band(ax, cuts, value - margin, value + margin, style["color"])
        top = max(top, np.max(value + margin))
    scored, everyone = series[0].scored, np.ones(len(cohort))
    of_all = [measure_net_benefit(scored, cohort.weight, everyone, cut).value for cut in cuts]
    entries.append((ax.plot(cuts, of_all, color="0.3", linewidth=1)[0], "treat all"))
    entries.append((ax.axhline(0, linestyle="--", **canvas.GUIDE), "treat nobody"))
    if (top := max(top, *of_all)) > 0:
        ax.set_ylim(-0.15 * top, 1.05 * top)
    ax.set(xlabel="Risk at which to treat", ylabel=f"Net benefit ({canvas.percent(level)} CI)")
    name_the_age(ax, series)
    canvas.legend(ax, entries, fontsize="small", loc="upper right")
    return ax


def _default_thresholds(series: list[Series]) -> FloatArray:
    highest = max(float(np.quantile(one.risk[one.scored.at_risk], 0.99)) for one in series)
    return np.linspace(0, min(highest, _LAST_THRESHOLD), 50)
