"""Wald's test that several terms are all 0."""

import ast
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from agelogit._estimators import ModelView
from agelogit._findings import warn
from agelogit._formula import Formula, Term, columns_in, hide_quoted, terms_of
from agelogit._regression import over_all_ages
from agelogit._utils import listed
from agelogit.effects._curves import check_intervals

_SINGULAR = 1e-12  # an eigenvalue of a correlation matrix that is 0 but for rounding
_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")
_LEVEL = re.compile(r"\[.*?\](?=:|$)", re.DOTALL)


def joint_test(
    model: Any, terms: Any, *, level: float = 0.95, simultaneous: bool = False
) -> pd.DataFrame:
    """Test at each age that a whole factor, spline or set of interactions has no effect.

    It is Wald's chi-square test, b' V^-1 b for these terms' coefficients b and their covariance V.
    It needs a fair number of cases for each term, and is NaN at an age where one is separated.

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
    covariance, df = fit.covariance[:, chosen][..., chosen], len(chosen)
    # At each age, a matrix that turns the terms into independent standard normal variables.
    whiten = np.full((len(estimates.ages), df, df), np.nan)
    usable = fit.usable[:, chosen].all(axis=1)
    for age in np.flatnonzero(usable & (fit.se[:, chosen] > 0).all(axis=1)):
        se = fit.se[age, chosen]
        values, vectors = np.linalg.eigh(covariance[age, :, age] / se / se[:, None])
        if values[0] > _SINGULAR:
            whiten[age] = (vectors / np.sqrt(values)) @ vectors.T / se
    statistic = np.sum(np.einsum("ast,at->as", whiten, fit.values[:, chosen]) ** 2, axis=1)
    if (singular := usable & np.isnan(statistic)).any():
        warn("singular_joint_test", estimates.ages[singular])
    critical, p_value = float(chdtri(df, 1 - level)), chdtrc(df, statistic)
    if simultaneous:
        joint = np.einsum("ais,asbt,bjt->aibj", whiten, covariance, whiten, optimize=True)
        size = len(whiten) * df
        root, p_value = over_all_ages(np.sqrt(statistic), joint.reshape(size, size), level, df)
        critical = root**2
    columns = {"statistic": statistic, "df": df, "p_value": p_value}
    table = pd.DataFrame(columns, index=pd.Index(estimates.ages, name="age"))
    table.attrs.update(terms=[estimates.terms[at] for at in chosen], critical_value=critical)
    return table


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
    known, formulas = view.estimates.terms, [s for s in view.transformers if isinstance(s, Formula)]
    stated = {term.name: term for formula in formulas for term in terms_of(formula)}
    terms = [stated.get(name) or term_from_name(name) for name in known]
    spellings = [_spellings(term) for term in terms]
    if (entry := view.origin.entry_column) is not None:  # the time at risk is the last term
        name = view.feature_names[entry]
        spellings[-1] |= _spellings(stated.get(name) or term_from_name(name))
    chosen = [at for at, own in enumerate(spellings) if _is_made_of(wanted, own)]
    if wanted in known and not any(wanted in term.variables for term in stated.values()):
        groups = {factor.group for factor in terms[known.index(wanted)].factors}
        chosen = [at for at, own in enumerate(spellings) if groups <= own]
        if wanted.endswith("]"):  # one level, such as race[black], and not its whole factor
            return [known.index(wanted)]
    if not chosen and wanted in view.layers[-1].last._labelled.terms:  # "x0", behind a transformer
        return [view.layers[-1].last._labelled.terms.index(wanted)]
    if not chosen:
        raise ValueError(f"No term uses {wanted!r}. The terms are {listed(known, 40)}. List some.")
    # PolynomialFeatures writes `age^2` and `age dose`, which may as well be columns' names.
    others = [name for at, name in enumerate(known) if at not in chosen]
    alike = [name for name in others if f" {wanted} " in f" {name.replace('^', ' ')} "]
    if alike and view.transformers and not formulas:
        warn("incomplete_joint_test", variable=wanted, terms=alike)
    return chosen


def _spellings(term: Term) -> set[str]:
    """What a user may call the variables and factors of a term."""
    return {*term.variables, *(factor.group for factor in term.factors)}


def _is_made_of(wanted: str, names: set[str]) -> bool:
    """Whether it is one of the names, or several with colons between. A name may hold a colon."""
    rests = (wanted[len(name) + 1 :] for name in names if wanted.startswith(f"{name}:"))
    return wanted in names or any(_is_made_of(rest, names) for rest in rests)


def term_from_name(name: str) -> Term:
    """A column that a formula may have made, of which only the name is left."""
    parts, rest = [], name
    while rest:
        end, depth = len(rest), 0
        for at, letter in enumerate(_QUOTED.sub(lambda match: "_" * len(match[0]), rest)):
            if letter in ":[" and depth == 0:
                end = at
                break
            depth += (letter == "(") - (letter == ")")
        group, level = rest[:end], _LEVEL.match(rest, end)
        variables, end = [group], level.end() if level else end
        if re.fullmatch(r"[\w.]+\(.*\)", group):  # only a call is surely code
            with suppress(SyntaxError):
                tree = ast.parse(hide_quoted(group), mode="eval")
                variables = columns_in(tree, re.findall(r"\w+", group))
        parts.append(Term(rest[:end], "number", tuple(variables), group))
        rest = rest[end + 1 :]
    variables = [one for part in parts for one in part.variables]
    return Term(name, "interaction", tuple(variables), name, parts=tuple(parts))
