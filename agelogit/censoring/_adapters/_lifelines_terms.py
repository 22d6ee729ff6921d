"""Which columns a lifelines regression uses. Its `fit` takes them, so they come as attributes."""

from typing import Any

import numpy as np

from agelogit._data import Features
from agelogit.censoring._adapters._foreign import comes_from

_WITH_FORMULA = ("CoxPHFitter", "AalenAdditiveFitter")


def model_terms(fitter: Any, features: Features) -> dict[str, Any]:
    """Arguments for `fit`. The fitter, which must be our own copy, may be given intercepts."""
    formula, regressors = getattr(fitter, "formula", None), getattr(fitter, "regressors", None)
    options = {"formula": formula} if formula else {}
    if isinstance(regressors, dict):
        return options | {"regressors": regressors}
    # By parameter, what an earlier fit used: a list of columns, or a parsed formula.
    used = getattr(regressors, "mappings", {})
    if comes_from(fitter, "lifelines", "ParametericAFTRegressionFitter"):
        return _aft_terms(*used.values()) | options if used else options
    if any(comes_from(fitter, "lifelines", name) for name in _WITH_FORMULA):
        has_formula = not isinstance(used.get("beta_", []), list)
        return {"formula": _as_formula(used["beta_"])} | options if has_formula else options
    # Without an intercept, a parameter would be fixed where the columns are 0.
    has_constant = np.any((np.ptp(features.values, axis=0) == 0) & (features.values[0] != 0))
    if not has_constant and all(isinstance(terms, list) for terms in used.values()):
        fitter.fit_intercept = True
    if used:
        columns = _columns if fitter.fit_intercept else list
        options["regressors"] = {
            name: columns(terms) if isinstance(terms, list) else _as_formula(terms)
            for name, terms in used.items()
        }
    elif comes_from(fitter, "lifelines", "CRCSplineFitter"):  # it has no default
        spline = {f"gamma{knot}_": "1" for knot in range(fitter.n_baseline_knots)}
        options["regressors"] = {"beta_": list(features.labels), **spline}
    return options


def _aft_terms(primary: Any, ancillary: Any) -> dict[str, Any]:
    """A list for the primary parameter is the default: every column, whichever those are."""
    options = {} if isinstance(primary, list) else {"formula": _as_formula(primary)}
    if _as_formula(ancillary) != _as_formula(primary):
        options["ancillary"] = _as_formula(ancillary)
    return options


def _columns(terms: list[str]) -> list[str]:
    """Without the constant that lifelines adds by itself."""
    return [name for name in terms if name != "Intercept"]


def _as_formula(terms: Any) -> str:
    """Printing a parsed formula would drop its quoting, and its lack of an intercept."""
    if isinstance(terms, list):
        return " + ".join(["1", *(f"`{name}`" for name in _columns(terms))])
    quotes = {"lookup": "`{}`", "python": "{{{}}}", "literal": "{}"}
    written = [
        ":".join(quotes[factor.eval_method.value].format(factor.expr) for factor in term.factors)
        for term in terms.formula
    ]
    return " + ".join(written if "1" in written else ["0", *written])
