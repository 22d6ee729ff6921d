"""lifelines' fitters."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agelogit._data import Features
from agelogit._findings import warn
from agelogit._utils import FloatArray, IntArray
from agelogit.censoring._adapters._cox import (
    Baseline,
    CoxInfluence,
    check_not_saturated,
    one_at_a_time,
    tie_sizes,
    warn_of_heavy_ties,
)
from agelogit.censoring._adapters._foreign import (
    ForeignModel,
    ForeignSample,
    comes_from,
    copies,
    read_at_times,
    read_in_chunks,
    read_one_curve,
    read_steps,
)
from agelogit.censoring._base import Durations, Linearization, for_rows

_TIME, _OBSERVED, _WEIGHT = "agelogit_time", "agelogit_observed", "agelogit_weight"
_WITH_FORMULA = ("CoxPHFitter", "AalenAdditiveFitter")


def adapt_lifelines(model: Any, role: str) -> ForeignModel:
    if comes_from(model, "lifelines", "UnivariateFitter"):
        return LifelinesMarginal(model)
    if comes_from(model, "lifelines", "AalenAdditiveFitter"):
        return LifelinesAdditive(model)
    if comes_from(model, "lifelines", "CoxPHFitter"):
        has_steps = model.baseline_estimation_method == "breslow"
        return LifelinesCox(model) if has_steps else LifelinesRegression(model)
    if comes_from(model, "lifelines", "ParametricRegressionFitter"):
        return LifelinesRegression(model)
    raise TypeError(
        f"The {role} {type(model).__name__} does not predict a survival curve from one row per "
        "subject. Use another of lifelines' fitters, such as CoxPHFitter."
    )


class LifelinesMarginal(ForeignModel):
    """The fitters that take no columns."""

    tie_sizes_: FloatArray | None = None  # None where the fitter's own steps stand

    @property
    def takes_weights(self) -> bool:
        # The first accepts weights and ignores them. The second's rule for ties needs counts.
        ignores = comes_from(self.model, "lifelines", "BreslowFlemingHarringtonFitter")
        return not (ignores or getattr(self.model, "nelson_aalen_smoothing", False))

    def _learn(self, sample: ForeignSample, durations: Durations) -> None:
        options: dict[str, Any] = {} if sample.weight is None else {"weights": sample.weight}
        if comes_from(self.model, "lifelines", "AalenJohansenFitter"):
            options["event_of_interest"] = 1
        if self._is_parametric:
            _warn_of_smoothing(self.model, sample, durations)
        if not getattr(self.model, "nelson_aalen_smoothing", True):
            self.tie_sizes_ = tie_sizes(durations)
        with _sorted_warnings():
            self.fitted_.fit(sample.time, sample.observed.astype(int), **options)

    @property
    def _is_parametric(self) -> bool:
        return comes_from(self.model, "lifelines", "ParametricUnivariateFitter")

    def _read(self, features: Features, queries: Sequence[FloatArray]) -> list[FloatArray]:
        if self._is_parametric:
            return [self._evaluate(ages) * np.ones((len(features), 1)) for ages in queries]
        if comes_from(self.model, "lifelines", "NelsonAalenFitter"):
            hazard = self.fitted_.cumulative_hazard_
            if self.tie_sizes_ is not None:
                hazard = hazard[self.fitted_.event_table["observed"] > 0].copy()
                hazard[:] = one_at_a_time(hazard.to_numpy().T, self.tie_sizes_).T
            curve = np.exp(-hazard)
        elif comes_from(self.model, "lifelines", "AalenJohansenFitter"):
            curve = 1 - self.fitted_.cumulative_density_
        elif comes_from(self.model, "lifelines", "KaplanMeierFitter"):
            # With fractional weights, rounding can make lifelines skip a last drop to 0.
            table = self.fitted_.event_table
            curve = self.fitted_.survival_function_.copy()
            curve[table["observed"] > table["at_risk"]] = 0.0
        else:
            curve = self.fitted_.survival_function_
        return read_one_curve(curve.index, curve.iloc[:, 0], len(features), queries)

    def _evaluate(self, ages: FloatArray) -> FloatArray:
        return self.fitted_.survival_function_at_times(ages.ravel()).to_numpy().reshape(ages.shape)


class LifelinesRegression(ForeignModel):
    """The parametric regressions, whose curves are continuous and known at every time."""

    takes_weights = True

    def _learn(self, sample: ForeignSample, durations: Durations) -> None:
        _warn_of_smoothing(self.model, sample, durations)
        self._fit_table(sample)

    def _fit_table(self, sample: ForeignSample) -> None:
        table = _table(sample.features).assign(**{_TIME: sample.time, _OBSERVED: sample.observed})
        options = _model_terms(self.fitted_, sample.features)
        if sample.weight is not None:
            table[_WEIGHT], options["weights_col"] = sample.weight, _WEIGHT
        with _sorted_warnings():
            self.fitted_.fit(table, duration_col=_TIME, event_col=_OBSERVED, **options)

    def _read(self, features: Features, queries: Sequence[FloatArray]) -> list[FloatArray]:
        return read_at_times(self._predict_at, features, queries)

    def _predict_at(self, features: Features, times: FloatArray) -> FloatArray:
        table = _table(features)
        curves = self.fitted_.predict_survival_function(table, times=times)
        return curves[table.index].to_numpy().T  # with strata, subjects come back in another order


class LifelinesAdditive(LifelinesRegression):
    """Aalen's model, whose curves can rise. Their running minimum is Lin and Ying's remedy."""

    tie_sizes_: FloatArray | None = None  # missing from the first release's pickles

    def _learn(self, sample: ForeignSample, durations: Durations) -> None:
        # lifelines lets a row leave the risk set only at an observed time, and keeps any other
        # for ever. So each row leaves at the last such time at which it was at risk.
        times = np.unique(sample.time[sample.observed])
        last = np.searchsorted(times, sample.time, side="right") - 1
        self._fit_table(replace(sample, time=times[last]).take(last >= 0))
        self.tie_sizes_ = tie_sizes(durations)[: len(self.fitted_.cumulative_hazards_)]

    def _read(self, features: Features, queries: Sequence[FloatArray]) -> list[FloatArray]:
        n_times = len(self.fitted_.cumulative_hazards_)
        return read_in_chunks(self._read_chunk, features, queries, n_times)

    def _read_chunk(self, features: Features, ages: FloatArray) -> FloatArray:
        curves = self.fitted_.predict_cumulative_hazard(_table(features))
        hazard = curves.to_numpy().T
        if self.tie_sizes_ is not None:
            hazard = one_at_a_time(hazard, self.tie_sizes_)
        rising = np.maximum.accumulate(np.maximum(hazard, 0.0), axis=1)
        if np.any(rising > hazard + 1e-9):
            warn("negative_hazard", role=self.role_, model=type(self.model).__name__)
        return read_steps(curves.index, np.exp(-rising), len(features), ages)


class LifelinesCox(LifelinesRegression):
    """G from the linear predictor and a baseline per stratum."""

    def _learn(self, sample: ForeignSample, durations: Durations) -> None:
        self._fit_table(sample)
        predictor, strata = self._predictor(durations.features), self._strata(durations.features)
        self.baselines_ = {
            label: Baseline.of(durations.take(rows), predictor[rows])
            for label, rows in strata.items()
        }
        if not np.any(self.fitted_.penalizer):
            check_not_saturated(durations, predictor, list(strata.values()))

    def _predictor(self, features: Features) -> FloatArray:
        return np.array(self.fitted_.predict_log_partial_hazard(_table(features)), dtype=float)

    def _strata(self, features: Features) -> dict[Any, IntArray]:
        if not self.fitted_.strata:
            return {None: np.arange(len(features))}
        return dict(_table(features).groupby(self.fitted_.strata).indices)

    def _read(self, features: Features, queries: Sequence[FloatArray]) -> list[FloatArray]:
        predictor = self._predictor(features)
        results: list[FloatArray] = [np.empty((len(features), ages.shape[1])) for ages in queries]
        for label, rows in self._strata(features).items():
            if label not in self.baselines_:
                raise ValueError(
                    f"It was fitted on no row with {self.fitted_.strata} equal to "
                    f"{np.asarray(label).tolist()}, so the strata are too fine"
                )
            own = [for_rows(ages, rows) for ages in queries]
            parts = self.baselines_[label].survival(predictor[rows], own)
            for result, part in zip(results, parts, strict=True):
                result[rows] = part
        return results

    def _cox_linearization(self, durations: Durations) -> Linearization | None:
        cox, features = self.fitted_, durations.features
        if cox.l1_ratio > 0 and np.any(cox.penalizer):
            return None
        columns = cox.regressors.transform_df(_table(features))["beta_"].to_numpy(dtype=float)
        # lifelines penalises the coefficients of standardised columns, in proportion to the rows.
        long = np.repeat(columns, copies(durations), axis=0)
        ridge = len(long) * cox.penalizer * long.var(axis=0, ddof=1)
        strata = list(self._strata(features).values())
        coef = cox.params_.to_numpy()
        return CoxInfluence(durations, columns, coef, ridge, efron=True, strata=strata)


def _table(features: Features) -> pd.DataFrame:
    return pd.DataFrame(features.values, columns=list(features.labels), copy=True)


@contextmanager
def _sorted_warnings() -> Iterator[None]:
    """Drop a warning about standard errors that go unused, and raise that of a fit given up."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"(?s).*weights are not integers")
        warnings.filterwarnings("error", "Newton-Raphson failed to converge")
        yield


def _warn_of_smoothing(model: Any, sample: ForeignSample, durations: Durations) -> None:
    """A parametric fit can hold no jump, and only it can tell that times of 0 were moved."""
    warn_of_heavy_ties("ties_in_smooth_model", model, durations)
    if count := np.sum(durations.observed & (durations.time == 0)):
        moved = {"count": count, "moved_to": sample.time[sample.observed].min()}
        warn("times_at_zero", role=durations.role, model=type(model).__name__, **moved)


def _model_terms(fitter: Any, features: Features) -> dict[str, Any]:
    """Which columns a regression uses, as arguments for `fit`; they come to us as attributes.

    The fitter, which must be our own copy, may be given intercepts.
    """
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
