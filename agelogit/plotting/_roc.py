"""ROC curves, weighted for censoring."""

from typing import Any

import numpy as np

from agelogit._regression import normal_quantile
from agelogit._scoring import limits, measure_auc, read_scored_cohort, roc_points, standard_errors
from agelogit.plotting import _canvas as canvas
from agelogit.plotting._series import name_the_age, read_series


def plot_roc(
    model: Any,
    X: Any,
    y: Any,
    *,
    ages: Any = None,
    censoring_model: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    weight_type: str = "sampling",
    start_age: float | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Plot sensitivity against one minus specificity, with the AUC and its interval.

    A competing event makes a control, as in `metrics.roc_auc`. From a starting age a subject
    can count negatively, so the curve may step back or leave the square a little.

    Parameters
    ----------
    model : fitted model, array of risks, or a dict of them
        Any estimator of this package, or a pipeline or search around one. An array, such as
        out-of-fold risks, has a column for each age. The keys of a dict label the curves.
    X : table of shape (n, p)
        As ``model.predict`` takes it. Use rows that the model was not fitted on.
    y : outcome
    ages : sequence of float, optional
        One curve each. By default some of the fitted ages, evenly spread, for up to four curves.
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
    >>> from agelogit.plotting import plot_roc
    >>> train, test = (make_cohort("1.2", 500, random_state=seed) for seed in (0, 1))  # synthetic
    >>> model = AgeSpecificLogisticA(30, censoring_model=train.censoring).fit(train.X, train.y)
    >>> plot_roc(model, test.X, test.y, censoring_model=test.censoring).get_xlabel()
    '1 - specificity'
    """
    critical = normal_quantile(level)
    cohort = read_scored_cohort(X, y, sample_weight, cluster, weight_type)
    shared = {"censoring_model": censoring_model, "sample_weight": sample_weight}
    series = read_series(model, X, y, cohort, ages=ages, start_age=start_age, **shared)
    curves = []
    for one in series:
        auc = measure_auc(one.scored, cohort.weight, one.risk)
        if np.isnan(auc.value):
            raise ValueError(
                f"These rows hold no case or no control {one.when}. Choose another age."
            )
        lower, upper = limits(auc, critical * standard_errors([auc], cohort)[0])
        label = f"{one.label}: AUC {auc.value:.3f}"
        label += "" if np.isnan(lower) else f" ({lower:.3f} to {upper:.3f})"
        curves.append((roc_points(one.scored, cohort.weight, one.risk), label))
    ax = canvas.one_axes(ax, 4.8, 4.8)
    entries = [
        (ax.plot(*points, **canvas.line_style(number))[0], label)
        for number, (points, label) in enumerate(curves)
    ]
    ax.plot([0, 1], [0, 1], **canvas.GUIDE)
    ax.set(xlabel="1 - specificity", ylabel="Sensitivity", aspect=1)
    ax.margins(0.02)
    name_the_age(ax, series)
    canvas.legend(ax, entries, fontsize="small", loc="lower right")
    return ax
