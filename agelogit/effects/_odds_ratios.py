"""Odds ratios between subjects, for models in which no one coefficient is the answer."""

from typing import Any

import numpy as np
import pandas as pd

from agelogit._data import check_same_index
from agelogit._estimators import ModelView, row_labels
from agelogit._regression import ModelRows
from agelogit._utils import FloatArray, check_memory
from agelogit.effects._curves import check_intervals, wald
from agelogit.effects._exposure import refuse_whole_column_steps


def odds_ratios(
    model: Any, X: Any, reference: Any, *, level: float = 0.95, simultaneous: bool = False
) -> pd.DataFrame:
    """The odds ratio of each row of `X` against a reference, through interactions and splines.

    It is exp((x - x0)' beta), where x and x0 are the two rows' terms and beta the coefficients at
    an age. It is NaN where it rests on a separated term, and with `entry_column` until both rows
    have time at risk. It comes from the coefficients, so `monotone` does not change it.

    Parameters
    ----------
    model : fitted model
        Any estimator of this package, or a pipeline or search around one.
    X : table of shape (n, p)
        As `model.predict` takes it.
    reference : table of shape (1, p) or (n, p)
        One row for all, or each row's own, such as ``X.assign(treated=0)``.
    level : float, default=0.95
    simultaneous : bool, default=False
        True gives each row a simultaneous confidence band over the ages, and adjusts `p_value`.

    Returns
    -------
    DataFrame
        By `age` and `row`, the index of `X`: `odds_ratio`, `lower`, `upper` and `p_value`.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn.pipeline import make_pipeline
    >>> from agelogit import AgeSpecificLogisticLT, Formula
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.effects import odds_ratios
    >>> cohort = make_cohort("biobank", 2000, random_state=0)  # synthetic
    >>> model = make_pipeline(Formula("z1 * z2"), AgeSpecificLogisticLT(70, start_age=50))
    >>> rows = pd.DataFrame({"z1": 1, "z2": [-1, 1]}, index=["low", "high"])
    >>> table = odds_ratios(model.fit(cohort.X, cohort.y), rows, rows.assign(z1=0))
    >>> table.index.tolist()
    [(70.0, 'low'), (70.0, 'high')]
    """
    check_intervals(level, simultaneous)
    if np.ndim(reference) != 2 and not hasattr(reference, "columns"):
        raise ValueError(
            f"reference must be a table like X, not a {type(reference).__name__}. Pass one row, "
            "as X.iloc[[0]], or a row for each, as X.assign(treated=0)."
        )
    check_same_index(X=X, reference=reference)
    view = ModelView.of(model)
    ages, fit = view.ages, view.estimates.coefficients
    rows, base = view.rows(X, ages), view.rows(reference, ages)
    n_rows = len(rows.columns)
    if len(base.columns) not in (1, n_rows):
        raise ValueError(
            f"reference has {len(base.columns)} rows but X has {n_rows}. Give one row for all, "
            "or one for each."
        )
    refuse_whole_column_steps(view, X, reference)
    check_memory(
        n_rows * len(ages) * (12 + simultaneous * fit.values.shape[1]),
        f"Odds ratios at {len(ages):,} ages for {n_rows:,} rows",
        "Pass fewer rows at a time.",
    )
    estimate, se = np.full((2, len(ages), n_rows), np.nan)
    for age in np.flatnonzero(fit.fitted).tolist():
        contrast = rows.at(age) - base.at(age)
        se[age] = (
            fit.combination_se(age, contrast) + _nan_before(rows, age) + _nan_before(base, age)
        )
        estimate[age] = np.where(np.isnan(se[age]), np.nan, contrast @ fit.values[age])
    logs = wald(estimate, se, level)
    if simultaneous:
        contrasts = np.stack([rows.at(age) - base.at(age) for age in range(len(ages))], axis=1)
        for row, x in enumerate(contrasts):
            covariance = np.einsum("as,asbt,bt->ab", x, fit.covariance, x)
            for name, values in wald(estimate[:, row], se[:, row], level, covariance).items():
                logs[name][:, row] = values
    labels = [view.labels, row_labels(X, n_rows).to_flat_index()]
    with np.errstate(over="ignore"):
        columns = {name: np.exp(logs[name]).ravel() for name in ("estimate", "lower", "upper")}
    return pd.DataFrame(
        {"odds_ratio": columns.pop("estimate"), **columns, "p_value": logs["p_value"].ravel()},
        index=pd.MultiIndex.from_product(labels, names=["age", "row"]),
    )


def _nan_before(rows: ModelRows, age: int) -> FloatArray | float:
    """NaN for the rows with no time at risk, otherwise 0."""
    return 0.0 if rows.time_at_risk is None else np.where(rows.time_at_risk[:, age] > 0, 0, np.nan)
