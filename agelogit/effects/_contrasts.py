"""What no one coefficient answers: odds ratios between subjects, and joint tests of terms."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, fdtri

from agelogit._data import check_same_index
from agelogit._estimators import ModelView, row_labels
from agelogit._findings import warn
from agelogit._formula import Formula, Term, term_from_name
from agelogit._regression import Coefficients, ModelRows, over_all_ages, wald_p_value
from agelogit._utils import BoolArray, FloatArray, check_memory, listed
from agelogit.effects._curves import Intervals, check_intervals
from agelogit.effects._exposure import refuse_whole_column_steps

_SINGULAR = 1e-12  # an eigenvalue of a correlation matrix that is 0 but for rounding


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
        Both are NaN at ages with too few cases, which are left out as in `test_effects`.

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
    intervals = Intervals(level, fit.dof, view.estimates.in_band() if simultaneous else None)
    logs = intervals.wald(estimate, se)
    if simultaneous:
        contrasts = np.stack([rows.at(age) - base.at(age) for age in range(len(ages))], axis=1)
        for row, x in enumerate(contrasts):
            covariance = np.einsum("as,asbt,bt->ab", x, fit.covariance, x)
            for name, values in intervals.wald(estimate[:, row], se[:, row], covariance).items():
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


def joint_test(
    model: Any, terms: Any, *, level: float = 0.95, simultaneous: bool = False
) -> pd.DataFrame:
    """Test at each age that a whole factor, spline or set of interactions has no effect.

    It is Wald's chi-square test, b' V^-1 b for these terms' coefficients b and their covariance V.
    It needs a fair number of cases for each term, and is NaN at an age where one is separated.
    With ``variance="jackknife"``, the statistic over `df` is referred to the F distribution, with
    one denominator degree of freedom fewer than there are clusters.

    Parameters
    ----------
    model : fitted model
        Any estimator of this package, or a pipeline or search around one.
    terms : str or list of str
        A string is a formula's variable, and stands for all the terms that use it; ``"a:b"``
        stands for those that use both. In a list, a name of `summary` is that term alone, and
        any other is a variable.
    level : float, default=0.95
        For ``attrs["critical_value"]``, the statistic at which `p_value` is 1 - `level`.
    simultaneous : bool, default=False
        True adjusts the p-values for all the ages, so that the least tests "no effect at any".
        Ages with too few cases are left out, as in `test_effects`, and their p-values are NaN.

    Returns
    -------
    DataFrame
        By `age`: `statistic`, `df` and `p_value`. ``attrs["terms"]`` lists what was tested.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from agelogit import AgeSpecificLogisticLT, Formula
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.effects import joint_test
    >>> cohort = make_cohort("biobank", 2000, random_state=0)  # synthetic
    >>> model = make_pipeline(Formula("z1 * z2"), AgeSpecificLogisticLT(70, start_age=50))
    >>> joint_test(model.fit(cohort.X, cohort.y), "z2").attrs["terms"]
    ['z2', 'z1:z2']
    """
    check_intervals(level, simultaneous)
    view = ModelView.of(model)
    estimates = view.estimates
    chosen, fit = _chosen_terms(view, terms), estimates.coefficients
    contrasts = np.eye(len(estimates.terms))[chosen]
    own, band = fit.of_contrasts(contrasts), estimates.in_band() if simultaneous else None
    statistic, p_value, critical = wald_test(own, level, band)
    if (singular := own.usable.all(axis=1) & np.isnan(statistic)).any():
        warn("singular_joint_test", estimates.ages[singular])
    columns = {"statistic": statistic, "df": len(chosen), "p_value": p_value}
    table = pd.DataFrame(columns, index=pd.Index(estimates.ages, name="age"))
    table.attrs.update(terms=[estimates.terms[at] for at in chosen], critical_value=critical)
    return table


def wald_test(
    fit: Coefficients, level: float, band: BoolArray | None
) -> tuple[FloatArray, FloatArray, float]:
    """That all terms are 0: by age the statistic and p-value, and then the critical value."""
    (n_ages, df), covariance, se = fit.values.shape, fit.covariance, fit.se
    # At each age, a matrix that turns the terms into independent standard normal variables.
    whiten = np.full((n_ages, df, df), np.nan)
    for age in np.flatnonzero((se > 0).all(axis=1)):
        values, vectors = np.linalg.eigh(covariance[age, :, age] / se[age] / se[age, :, None])
        if values[0] > _SINGULAR and df <= fit.dof:
            whiten[age] = (vectors / np.sqrt(values)) @ vectors.T / se[age]
    statistic = np.sum(np.einsum("ast,at->as", whiten, fit.values) ** 2, axis=1)
    if band is None:
        dof = fit.dof
        critical = df * fdtri(df, dof, level) if np.isfinite(dof) else chdtri(df, 1 - level)
        return statistic, wald_p_value(statistic, df, dof), float(critical)
    joint = np.einsum("ais,asbt,bjt->aibj", whiten, covariance, whiten, optimize=True)
    z = np.where(band, np.sqrt(statistic), np.nan)
    root, p_value = over_all_ages(z, joint.reshape(n_ages * df, -1), level, df, fit.dof)
    return statistic, p_value, root**2


def _chosen_terms(view: ModelView, terms: Any) -> list[int]:
    """Positions among the model's terms."""
    if isinstance(terms, str):
        return _terms_using(view, terms)
    names, known = list(terms), view.estimates.terms
    if not names or len(set(names)) < len(names):
        raise ValueError(f"terms is {names!r}. List at least one term, and each once.")
    parts = [[known.index(one)] if one in known else _terms_using(view, str(one)) for one in names]
    return list(dict.fromkeys(at for part in parts for at in part))


def _terms_using(view: ModelView, wanted: str) -> list[int]:
    """Those that use a variable, or all of "a:b". Failing that, the term of this name."""
    known, own_names = view.estimates.terms, view.own_terms
    has_formula = any(isinstance(step, Formula) for step in view.transformers)
    # Without a formula, the columns may still be those that one made.
    terms = view.terms if has_formula else [term_from_name(name) for name in known]
    spellings = [_spellings(term) for term in terms]
    if (entry := view.origin.entry_column) is not None and not has_formula:
        spellings[-1] |= _spellings(term_from_name(view.feature_names[entry]))
    chosen = [at for at, own in enumerate(spellings) if _is_made_of(wanted, own)]
    if wanted in known and not (has_formula and any(wanted in term.variables for term in terms)):
        groups = {factor.group for factor in terms[known.index(wanted)].factors}
        chosen = [at for at, own in enumerate(spellings) if groups <= own]
        if wanted.endswith("]"):  # one level, such as race[black], and not its whole factor
            return [known.index(wanted)]
    if not chosen and wanted in own_names:  # "x0", behind a transformer
        return [own_names.index(wanted)]
    if not chosen:
        raise ValueError(f"No term uses {wanted!r}. The terms are {listed(known, 40)}. List some.")
    # PolynomialFeatures writes `age^2` and `age dose`, which may as well be columns' names.
    others = [name for at, name in enumerate(known) if at not in chosen]
    alike = [name for name in others if f" {wanted} " in f" {name.replace('^', ' ')} "]
    if alike and view.transformers and not view.is_formula_alone:
        warn("incomplete_joint_test", variable=wanted, terms=alike)
    return chosen


def _spellings(term: Term) -> set[str]:
    """What a user may call the variables and factors of a term."""
    return {*term.variables, *(factor.group for factor in term.factors)}


def _is_made_of(wanted: str, names: set[str]) -> bool:
    """Whether it is one of the names, or several with colons between. A name may hold a colon."""
    rests = (wanted[len(name) + 1 :] for name in names if wanted.startswith(f"{name}:"))
    return wanted in names or any(_is_made_of(rest, names) for rest in rests)
