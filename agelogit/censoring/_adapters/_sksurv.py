"""scikit-survival's estimators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from agelogit._data import Features
from agelogit._utils import FloatArray
from agelogit.censoring._adapters._cox import (
    Baseline,
    CoxInfluence,
    check_not_saturated,
    fit_slope,
    tie_sizes,
    warn_of_heavy_ties,
)
from agelogit.censoring._adapters._foreign import (
    CustomModel,
    ForeignModel,
    ForeignSample,
    comes_from,
    read_one_curve,
)
from agelogit.censoring._base import Durations, Linearization

# Log hazards with a smaller standard deviation have next to nothing to lose by shrinking
# (a rule of thumb).
_FLAT = 0.1


class SksurvModel(CustomModel):
    """G from a Cox-type model's predictor, else from its curves, else from its risk score."""

    @property
    def takes_weights(self) -> bool:
        # These have the argument. The SVM applies it to pairs of rows, boosting's Cox loss leaves
        # it out of the risk sets, and componentwise boosting departs from the long data too.
        misuses = (
            self._is("NaiveSurvivalSVM")
            or self._is("ComponentwiseGradientBoostingSurvivalAnalysis")
            or (self._is("GradientBoostingSurvivalAnalysis") and self.model.loss == "coxph")
        )
        return super().takes_weights and not misuses

    def target(self, sample: ForeignSample) -> Any:
        y = sample.structured()
        if getattr(self.model, "loss", None) == "ipcwls":
            # That loss refuses a time below 1. The unit of time is nothing to a risk score.
            y["time"] /= min(sample.time.min(), 1.0)
        return y

    def _learn(self, sample: ForeignSample, durations: Durations) -> None:
        if self._is_plain_cox and tie_sizes(durations).max() > 1:
            self.fitted_.set_params(ties="efron")  # Breslow's rule shrinks the coefficients
        super()._learn(sample, durations)
        self.baseline_ = None
        is_cox = predicts_log_hazard(self.fitted_)
        if not is_cox and self._predicts_curves(sample.features):
            return
        score = self._score(durations.features)
        self.slope_ = 1.0 if is_cox else fit_slope(durations, score)
        self.baseline_ = Baseline.of(durations, self.slope_ * score)
        if self._is("CoxPHSurvivalAnalysis") and not np.any(self.fitted_.alpha):
            check_not_saturated(durations, score)
        has_efron = getattr(_predictor(self.fitted_), "ties", None) == "efron"
        if is_cox and not has_efron and score.std() > _FLAT:
            warn_of_heavy_ties("ties_by_breslow", self.model, durations)

    def _read(self, features: Features, queries: Sequence[FloatArray]) -> list[FloatArray]:
        if self.baseline_ is None:
            return super()._read(features, queries)
        return self.baseline_.survival(self.slope_ * self._score(features), queries)

    def _cox_linearization(self, durations: Durations) -> Linearization | None:
        if not self._is_plain_cox:
            return None
        cox = self.fitted_
        ridge = np.broadcast_to(cox.alpha, cox.coef_.shape)
        columns = durations.features.values
        return CoxInfluence(durations, columns, cox.coef_, ridge, efron=cox.ties == "efron")

    def _is(self, name: str) -> bool:
        return comes_from(self.model, "sksurv", name)

    @property
    def _is_plain_cox(self) -> bool:
        """A subclass may fit other columns, or the same ones in another way."""
        return type(self.model).__name__ == "CoxPHSurvivalAnalysis"

    def _predicts_curves(self, features: Features) -> bool:
        """Having the method is not enough: low_memory and most losses turn it off."""
        predict = getattr(self.fitted_, "predict_survival_function", None)
        if predict is None:
            return False
        if predict.__module__.startswith("sksurv."):
            try:
                predict(features.take(slice(1)).as_table())
            except (NotImplementedError, ValueError):
                return False
        return True

    def _score(self, features: Features) -> FloatArray:
        score = np.asarray(self.fitted_.predict(features.as_table()), dtype=float)
        # These predict a time, whose logarithm is what they model.
        predicts_time = (
            self._is("IPCRidge")
            or getattr(self.fitted_, "rank_ratio", 1) < 1
            or getattr(self.fitted_, "loss", None) in ("squared", "ipcwls")
        )
        return (np.log(score) if predicts_time else score).reshape(len(features))


def adapt_sksurv(model: Any, role: str) -> ForeignModel:
    parts = model.get_params().values() if hasattr(model, "get_params") else ()
    if any(comes_from(part, "sksurv", "EnsembleSelection") for part in (model, *parts)):
        raise TypeError(
            f"The {role} is or holds an EnsembleSelection, which predicts ranks among the rows "
            "that it is given, so a subject's curve would depend on the others. Use "
            "EnsembleSelectionRegressor, Stacking or one of the base estimators."
        )
    return SksurvModel(model)


def _predictor(fitted: Any) -> Any:
    """The model whose predictions a stack, a scoring wrapper or a pipeline passes on."""
    if isinstance(fitted, Pipeline):
        return _predictor(fitted.steps[-1][1])
    if type(fitted).__module__.startswith(("sksurv.meta.", "sksurv.metrics")):
        for name in ("final_estimator_", "estimator_"):
            if hasattr(fitted, name):
                return _predictor(getattr(fitted, name))
    return fitted


def predicts_log_hazard(fitted: Any) -> bool:
    """Whether the model's curves are those of its `predict` and Breslow's baseline."""
    model = _predictor(fitted)
    curves = getattr(model, "predict_survival_function", None)
    if curves is None or not curves.__module__.startswith("sksurv."):
        return False
    linear = ("CoxPHSurvivalAnalysis", "CoxnetSurvivalAnalysis")
    is_linear = any(comes_from(model, "sksurv", name) for name in linear)
    return is_linear or getattr(model, "loss", None) == "coxph"


class SksurvMarginal(ForeignModel):
    """The Kaplan-Meier estimators, which take no columns."""

    def _learn(self, sample: ForeignSample, durations: Durations) -> None:
        y = sample.structured()
        if comes_from(self.model, "sksurv", "CensoringDistributionEstimator"):
            y["event"] = ~y["event"]
            # It lets its events leave first at a tie, but those still tied here are at risk.
            y["time"][y["event"]] *= 1 + 1e-12 * durations.ties_at_risk
        self.fitted_.fit(y)

    def _read(self, features: Features, queries: Sequence[FloatArray]) -> list[FloatArray]:
        return read_one_curve(self.fitted_.unique_time_, self.fitted_.prob_, len(features), queries)
