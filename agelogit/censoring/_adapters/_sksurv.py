"""scikit-survival's estimators."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from agelogit._data import Features
from agelogit._utils import FloatArray
from agelogit.censoring._adapters._cox import Baseline, check_not_saturated, fit_slope
from agelogit.censoring._adapters._cox_influence import CoxInfluence
from agelogit.censoring._adapters._curves import read_one_curve
from agelogit.censoring._adapters._custom import CustomModel
from agelogit.censoring._adapters._foreign import ForeignModel, comes_from
from agelogit.censoring._adapters._sample import ForeignSample
from agelogit.censoring._base import Durations, Linearization


class SksurvModel(CustomModel):
    """G from a Cox-type model's predictor, else from its curves, else from its risk score."""

    @property
    def takes_weights(self) -> bool:
        # That SVM has the argument, but applies it to pairs of rows.
        return super().takes_weights and not self._is("NaiveSurvivalSVM")

    def target(self, sample: ForeignSample) -> Any:
        y = sample.structured()
        if getattr(self.model, "loss", None) == "ipcwls":
            # That loss refuses a time below 1. The unit of time is nothing to a risk score.
            y["time"] /= min(sample.time.min(), 1.0)
        return y

    def _learn(self, sample: ForeignSample, durations: Durations) -> None:
        super()._learn(sample, durations)
        self.baseline_ = None
        is_cox = self._predicts_log_hazard()
        if not is_cox and self._predicts_curves(sample.features):
            return
        score = self._score(durations.features)
        self.slope_ = 1.0 if is_cox else fit_slope(durations, score)
        self.baseline_ = Baseline.of(durations, self.slope_ * score)
        if self._is("CoxPHSurvivalAnalysis") and not np.any(self.fitted_.alpha):
            check_not_saturated(durations, score)

    def _read(self, features: Features, queries: Sequence[FloatArray]) -> list[FloatArray]:
        if self.baseline_ is None:
            return super()._read(features, queries)
        return self.baseline_.survival(self.slope_ * self._score(features), queries)

    def _cox_linearization(self, durations: Durations) -> Linearization | None:
        cox = self.fitted_
        # A subclass may fit other columns, or the same ones in another way.
        if type(cox).__name__ != "CoxPHSurvivalAnalysis":
            return None
        ridge = np.broadcast_to(cox.alpha, cox.coef_.shape)
        columns = durations.features.values
        return CoxInfluence(durations, columns, cox.coef_, ridge, efron=cox.ties == "efron")

    def _is(self, name: str) -> bool:
        return comes_from(self.model, "sksurv", name)

    def _predicts_log_hazard(self) -> bool:
        curves = getattr(self.fitted_, "predict_survival_function", None)
        if curves is None or not curves.__module__.startswith("sksurv."):
            return False
        is_linear = self._is("CoxPHSurvivalAnalysis") or self._is("CoxnetSurvivalAnalysis")
        return is_linear or getattr(self.fitted_, "loss", None) == "coxph"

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
