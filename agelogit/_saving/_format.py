"""The format: from a fitted model to plain data, and back."""

from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
from sklearn.base import clone

from agelogit._approaches import AnyDiagnostics, Diagnostics, TruncationDiagnostics
from agelogit._data import TimeOrigin
from agelogit._estimators import (
    AgeGrid,
    AgeSpecificLogisticA,
    AgeSpecificLogisticB,
    AgeSpecificLogisticDR,
    AgeSpecificLogisticLT,
    AgeSpline,
    ModelView,
    PipelineParts,
    Wording,
)
from agelogit._findings import CATALOGUE, Finding
from agelogit._fit import Estimates, FitOutput, Pooling, Recalibration, Sampling, model_terms
from agelogit._formula import Formula
from agelogit._regression import Coefficients
from agelogit._saving._fields import (
    Malformed,
    from_json,
    in_json,
    items,
    matrix,
    numbers,
    record,
    without_nan,
)
from agelogit._saving._formulas import (
    FormulaStep,
    plain_formula,
    plain_range,
    read_formula,
    read_range,
)
from agelogit._saving._labels import plain_labels, read_labels
from agelogit._saving._validations import plain_validation, read_validations
from agelogit._utils import FloatArray, Voice, check_ages, check_choice
from agelogit._version import __version__

FORMAT = "agelogit-model"
VERSION = 3

# These lists are the format. A parameter added to a class does not change what a version holds.
_SHARED = [
    "covariates",
    "variance",
    "n_bootstrap",
    "weight_type",
    "penalty",
    "max_iter",
    "tol",
    "random_state",
]
_FROM_ENTRY = [*_SHARED, "censoring_model", "entry_column", "start_age", "risk_set", "max_weight"]
_ESTIMATORS: dict[type, list[str]] = {
    AgeSpecificLogisticA: _FROM_ENTRY,
    AgeSpecificLogisticB: _FROM_ENTRY,
    AgeSpecificLogisticDR: [*_FROM_ENTRY, "outcome_model", "efficient"],
    AgeSpecificLogisticLT: [*_SHARED, "start_age", "efficient"],
}
_ACROSS: dict[type, list[str]] = {
    AgeGrid: ["monotone", "on_error"],
    AgeSpline: ["monotone", "on_error", "df", "constant"],
}
_FIELDS = [
    "format",
    "version",
    "agelogit_version",
    "estimator",
    "across_ages",
    "n_features",
    "feature_names",
    "columns",
    "terms",
    "ages",
    "coef",
    "covariance",
    "degrees_of_freedom",
    "runaway",
    "diagnostics",
    "skewness",
    "origin",
    "sampling",
    "has_competing",
    "had_entry_ages",
    "pooling",
    "recalibration",
    "validations",
    "ranges",
    "formula",
    "findings",
    "labels",
    "effective_df",
]


@dataclass(frozen=True)
class ModelNotSaved:
    """Stands for a nuisance model, so that a refit does not silently use the default one."""

    name: str


def to_document(model: Any, labels: Any = None) -> dict[str, Any]:
    view = savable(model)
    step, inner, results, across = _formula_step(view), view.estimator, view.own_estimates, None
    if view.is_across_ages:
        across = _settings(view.final, _ACROSS) | ({"df": view.df} if view.is_spline else {})
    fit, size = results.coefficients, results.coefficients.values.size
    names = getattr(inner, "feature_names_in_", None)
    ranges = results.ranges if step is None else None  # a formula has those of raw columns
    return {
        "format": FORMAT,
        "version": VERSION,
        "agelogit_version": __version__,
        "estimator": _settings(inner, _ESTIMATORS),
        "across_ages": across,
        "n_features": getattr(inner, "n_features_in_", 0),
        "feature_names": None if names is None else names.tolist(),
        "columns": list(results.columns),
        "terms": list(results.terms),
        "ages": results.ages.tolist(),
        "coef": without_nan(fit.values),
        "covariance": [
            row[: at + 1].tolist() for at, row in enumerate(fit.covariance.reshape(size, size))
        ],
        "degrees_of_freedom": fit.dof if np.isfinite(fit.dof) else None,
        "runaway": [one.tolist() for one in np.moveaxis(fit.runaway, 2, 0) if one.any()],
        "diagnostics": [
            {name: None if value != value else value for name, value in asdict(row).items()}
            for row in results.diagnostics
        ],
        "skewness": None if results.skewness is None else results.skewness.tolist(),
        "origin": asdict(results.origin),
        "sampling": asdict(results.sampling),
        "has_competing": results.has_competing,
        "had_entry_ages": results.had_entry_ages,
        "pooling": None if results.pooling is None else _plain_pooling(results.pooling),
        "recalibration": results.recalibration and _plain_recalibration(results.recalibration),
        "validations": list(map(plain_validation, results.validations)),
        "ranges": None if ranges is None else list(map(plain_range, ranges)),
        "formula": None if step is None else plain_formula(step),
        "findings": [plain_finding(one.public()) for one in results.findings or ()],
        "labels": plain_labels(Wording.of(view, labels).for_file()),
        "effective_df": None if results.effective_df is None else results.effective_df.tolist(),
    }


def savable(model: Any) -> ModelView:
    found = PipelineParts.of(model).last
    if hasattr(found, "predict") or hasattr(found, "refit"):
        view = ModelView.of(model)
        is_known = not view.is_across_ages or type(view.final) in _ACROSS
        if is_known and type(view.estimator) in _ESTIMATORS:
            return view
        found = view.estimator if is_known else view.final
    raise TypeError(
        "save_model(model, path) takes AgeSpecificLogisticA, B, DR or LT, AgeGrid or AgeSpline, "
        f"not {type(found).__name__}. It may have a Formula, be in an AgeLandmarks, or be the "
        "best_estimator_ of a search; pickle anything else."
    )


def _formula_step(view: ModelView) -> FormulaStep | None:
    if not view.transformers:
        return None
    if (kinds := list(map(type, view.transformers))) != [Formula]:
        raise TypeError(
            "A pipeline becomes data only if its one transformer is a Formula, but this has "
            f"{', '.join(kind.__name__ for kind in kinds)}. Write the transformation as a Formula. "
            "Or take the last step, pipeline[-1], which needs the transformed columns (for several "
            "ages, fit with the grid last), or pickle the whole."
        )
    parts = next(parts for parts in (*view.layers, view.by_age[0]) if parts.steps)
    ((name, given),), (formula,) = parts.steps, view.transformers
    return FormulaStep(formula, [name, parts.name], parts is view.by_age[0], formula is not given)


def plain_finding(finding: Finding) -> dict[str, Any]:
    return {"code": finding.code, "ages": list(finding.ages), "values": in_json(finding.values)}


def _plain_pooling(pooling: Pooling) -> dict[str, Any]:
    return {**asdict(pooling), "missing_information": without_nan(pooling.missing_information)}


def _plain_recalibration(own: Recalibration) -> dict[str, Any]:
    intercept, slope = without_nan(np.array([own.intercept, own.slope]))
    return {**asdict(own), "intercept": intercept, "slope": slope}


def _settings(model: Any, classes: dict[type, list[str]]) -> dict[str, Any]:
    settings: dict[str, Any] = {"class": type(model).__name__}
    for name in classes[type(model)]:
        value = getattr(model, name)
        if name.endswith("_model") and value is not None:
            value = value.name if isinstance(value, ModelNotSaved) else type(value).__name__
        elif isinstance(value, np.random.RandomState):
            value = None
        elif np.iterable(value) and not isinstance(value, str):
            value = [item.item() if isinstance(item, np.generic) else item for item in value]
        settings[name] = value.item() if isinstance(value, np.generic) else value
    return settings


def _upgraded(document: dict[str, Any]) -> dict[str, Any]:
    """A file of an earlier version, as the current one would hold its model."""
    if document["version"] == 1:
        absent = dict.fromkeys(["skewness", "has_competing", "pooling", "ranges", "formula"])
        document = {**absent, "origin": asdict(TimeOrigin()), **document}
        document.setdefault("sampling", asdict(Sampling()))
        if isinstance(document.get("estimator"), dict):
            document["estimator"] = {"entry_column": None, **document["estimator"]}
    if document["version"] <= 2:
        origin, is_known = document.get("origin"), document.get("has_competing") is not None
        had_entry_ages = origin.get("is_age") if is_known and isinstance(origin, dict) else None
        # Without findings of its own, a model gives those that its diagnostics show.
        absent = {"agelogit_version": "0.1.0", "had_entry_ages": had_entry_ages, "findings": None}
        absent |= dict.fromkeys(["degrees_of_freedom", "effective_df", "labels", "recalibration"])
        document = {**absent, "validations": [], **document}
        for name, added in ("origin", {"is_landmark": False}), ("estimator", {"start_age": None}):
            if isinstance(document.get(name), dict):
                document[name] = added | document[name]
    elif document.get("findings", ()) is None:
        raise Malformed('"findings" is not a list')
    return document


def from_document(document: dict[str, Any]) -> Any:
    document = _upgraded(document)
    record(document, "it", _FIELDS)
    items([document["agelogit_version"]], '"agelogit_version"', [str])
    if document["formula"] is None:
        return _model(document, None)
    step = read_formula(document["formula"])
    if step.formula.get_feature_names_out().tolist() != document["feature_names"]:
        raise Malformed('the formula\'s terms are not the "feature_names"')
    if step.is_inside and document["across_ages"] is None:
        raise Malformed('the formula "is_inside", but there is no "across_ages"')
    return _model(document, step) if step.is_inside else step.before(_model(document, None))


def _model(document: dict[str, Any], inside: FormulaStep | None) -> Any:
    estimator = _construct(document["estimator"], '"estimator"', _ESTIMATORS)
    results = _results(document, isinstance(estimator, AgeSpecificLogisticLT))
    estimator.n_features_in_ = document["n_features"]
    if document["feature_names"] is not None:
        estimator.feature_names_in_ = np.array(document["feature_names"], dtype=object)
    try:
        if len(results.ages) != len(set(results.ages)) or results.ages.min() < 0:
            check_ages(results.ages.tolist())  # a released grid may hold ages that differ by noise
        estimator._fit_settings()
        if document["across_ages"] is None:
            if len(results.ages) > 1:
                raise Malformed('it has several "ages" but no "across_ages"')
            return estimator.set_params(t0=float(results.ages[0]))._store(results)
        unfitted = type(estimator)(**estimator.get_params(deep=False))
        if inside is not None:
            estimator, unfitted = inside.before(estimator), clone(inside.before(unfitted))
        model = _construct(
            document["across_ages"], '"across_ages"', _ACROSS, unfitted, results.ages.tolist()
        )
        check_choice("monotone", model.monotone, (True, False))
        model._layout(int(results.coefficients.fitted.sum()), results.terms)
        return model._store(PipelineParts.of(estimator), FitOutput(results, [], {}))
    except (ValueError, TypeError, OverflowError) as error:
        raise Malformed(f"a setting is wrong ({str(error)[:200].rstrip('.')})") from None


def _construct(settings: Any, name: str, classes: dict[type, list[str]], *positional: Any) -> Any:
    """Only a class of the given ones is ever built, whatever the file names."""
    wanted = settings.get("class") if isinstance(settings, dict) else None
    for kind, names in classes.items():
        if kind.__name__ == wanted:
            record(settings, name, ["class", *names])
            arguments = {field: settings[field] for field in names}
            for field, value in arguments.items():
                values = value if isinstance(value, list) else [value]
                items(values, f'"{field}"', (str, int, float, bool, type(None)))
                if field.endswith("_model") and value is not None:
                    arguments[field] = ModelNotSaved(str(value))
            return kind(*positional, **arguments)
    raise Malformed(
        f"the class of {name} is none of {', '.join(kind.__name__ for kind in classes)}"
    )


def _label(document: dict[str, Any], column: int) -> str:
    names = document["feature_names"]
    return f"x{column}" if names is None else names[column]


def _results(document: dict[str, Any], is_truncated: bool) -> Estimates:
    n_features = document["n_features"]
    if type(n_features) is not int or n_features < 0:
        raise Malformed('"n_features" is not a count')
    if document["feature_names"] is not None:
        items(document["feature_names"], '"feature_names"', [str], n_features)
    columns = items(document["columns"], '"columns"', [int])
    if len(set(columns)) < len(columns) or not all(0 <= at < n_features for at in columns):
        raise Malformed(f'"columns" are not distinct positions among the {n_features} features')
    origin = _origin(document["origin"], n_features, is_truncated)
    terms = model_terms([_label(document, at) for at in columns], origin)
    if document["terms"] != list(terms):
        raise Malformed('"terms" do not match "columns" and "feature_names"')
    ages = numbers(document["ages"], '"ages"')
    shape = len(ages), len(terms)
    values = matrix(document["coef"], '"coef"', shape, gaps=True)
    missing = np.isnan(values)
    if missing.all() or (missing.any(axis=1) != missing.all(axis=1)).any():
        raise Malformed('"coef" has null for a part of an age, or for every age')
    directions = items(document["runaway"], '"runaway"', [list])
    runaway = np.array([matrix(one, '"runaway"', shape) for one in directions]).reshape(-1, *shape)
    covariance = _covariance(document["covariance"], values.size).reshape(shape + shape)
    rows = items(document["diagnostics"], '"diagnostics"', [dict], len(ages))
    coefficients = Coefficients(values, covariance, np.moveaxis(runaway, 0, 2), _dof(document))
    skewness = document["skewness"]
    skewness = None if skewness is None else matrix(skewness, '"skewness"', shape)
    kind = TruncationDiagnostics if is_truncated else Diagnostics
    diagnostics = tuple(_diagnostics(row, kind) for row in rows)
    pooling = None if document["pooling"] is None else _pooling(document["pooling"], shape)
    ranges = document["ranges"]
    if ranges is not None:
        ranges = tuple(map(read_range, items(ranges, '"ranges"', [dict, type(None)], n_features)))
    extras: dict[str, Any] = {
        "skewness": skewness,
        "origin": origin,
        "pooling": pooling,
        "recalibration": _recalibration(document["recalibration"], len(ages)),
        "validations": read_validations(document["validations"], ages),
        "ranges": ranges,
        "saved_labels": read_labels(document["labels"]),
    }
    flags = record(document["sampling"], '"sampling"', ["is_weighted", "is_clustered"])
    items(list(flags.values()), '"sampling"', [bool])
    extras["sampling"] = Sampling(**flags)
    for name in ("has_competing", "had_entry_ages"):
        (extras[name],) = items([document[name]], f'"{name}"', [bool, type(None)])
    across = document["across_ages"]
    is_shrunken = isinstance(across, dict) and across.get("df") == "auto"
    if is_shrunken or document["effective_df"] is not None:
        extras["effective_df"] = numbers(document["effective_df"], '"effective_df"', len(terms))
    if document["findings"] is not None:
        extras["findings"] = tuple(
            map(read_finding, items(document["findings"], '"findings"', [dict]))
        )
    return Estimates(ages, terms, tuple(columns), coefficients, diagnostics, **extras)


def _dof(document: dict[str, Any]) -> float:
    (dof,) = numbers([document["degrees_of_freedom"]], '"degrees_of_freedom"', gaps=True)
    if dof <= 0:
        raise Malformed('"degrees_of_freedom" is not positive')
    return np.inf if np.isnan(dof) else float(dof)


def read_finding(entry: dict[str, Any]) -> Finding:
    """It must fit its entry in the catalogue now, or a page would fail on it later."""
    record(entry, "a finding", ["code", "ages", "values"])
    (code,) = items([entry["code"]], 'the "code" of a finding', [str])
    name = f"the finding {code[:60]!r}"
    if code not in CATALOGUE:
        raise Malformed(f"{name} is unknown to agelogit {__version__}; a later one may know it")
    ages = numbers(entry["ages"], f'"ages" of {name}')
    try:
        finding = Finding.of(code, ages, **from_json(entry["values"])).public()
        for audience in ("python", "command", "reader"):
            finding.text(Voice(audience))
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError):
        raise Malformed(f"{name} lacks an age or a value, or has one of the wrong kind") from None
    return finding


def _pooling(value: Any, shape: tuple[int, int]) -> Pooling:
    count = record(value, '"pooling"', ["n_imputations", "missing_information"])["n_imputations"]
    if type(count) is not int or count < 2:
        raise Malformed('"n_imputations" is not a whole number, 2 or more')
    fractions = matrix(value["missing_information"], '"missing_information"', shape, gaps=True)
    if ((fractions < 0) | (fractions > 1)).any():
        raise Malformed('"missing_information" holds a number outside 0 to 1')
    return Pooling(count, fractions)


def _recalibration(value: Any, n_ages: int) -> Recalibration | None:
    if value is None:
        return None
    record(value, '"recalibration"', [field.name for field in fields(Recalibration)])
    (has_slope,) = items([value["has_slope"]], '"has_slope"', [bool])
    intercept, slope = (
        numbers(value[name], f'"{name}"', n_ages, gaps=True) for name in ("intercept", "slope")
    )
    totals = numbers(value["totals"], '"totals"', 3)
    return Recalibration(has_slope, intercept, slope, tuple(totals.tolist()))


def _covariance(value: Any, size: int) -> FloatArray:
    rows = items(value, '"covariance"', [list], size)
    triangle = [numbers(row, '"covariance"', at + 1) for at, row in enumerate(rows)]
    covariance = np.zeros((size, size))
    covariance[np.tril_indices(size)] = np.concatenate(triangle)
    covariance += np.tril(covariance, -1).T
    variance = covariance.diagonal()
    noise = 1e-9 * np.abs(variance).max()
    bound = np.sqrt(np.maximum(variance, 0) + noise)
    if (variance < -noise).any() or (np.abs(covariance) > 1.001 * bound * bound[:, None]).any():
        raise Malformed('"covariance" has a negative variance or a correlation above 1')
    return covariance


def _origin(value: Any, n_features: int, is_truncated: bool) -> TimeOrigin:
    origin = TimeOrigin(**record(value, '"origin"', [field.name for field in fields(TimeOrigin)]))
    items([origin.is_age, origin.is_landmark], '"is_age" or "is_landmark"', [bool])
    numbers([origin.start_age], '"start_age"', gaps=True)
    position = items([origin.entry_column], '"entry_column"', [int, type(None)])[0]
    if position is not None and (not origin.is_from_entry or not 0 <= position < n_features):
        raise Malformed('"entry_column" is not the position of a feature that this class can use')
    if is_truncated == origin.uses_ipcw or (origin.is_landmark and origin.is_from_entry):
        raise Malformed('"start_age" does not go with the class of "estimator"')
    return origin


def _diagnostics(row: dict[str, Any], kind: Any) -> AnyDiagnostics:
    name = 'an entry of "diagnostics"'
    types: dict[str, Any] = {field.name: field.type for field in fields(kind)}
    values = dict(record(row, name, types))
    for key, wanted in types.items():
        if wanted is not float:
            items([row[key]], name, [wanted])
        if wanted is not bool:
            values[key] = wanted(numbers([row[key]], name, gaps=wanted is float)[0])
    return kind(**values)
