"""What every estimator shares: the scikit-learn protocol around its `Estimates`."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from agelogit._fit import Estimates
from agelogit._scoring import Scope, brier, mean_over_ages
from agelogit._utils import denoised


class Predictor(RegressorMixin, BaseEstimator, ABC):
    """A regressor to scikit-learn: a classifier's searches would try to stratify on `y`.

    Other modules may use its `_scope`, and its G as `_censoring`.
    """

    # Clusters have no other use, so with metadata routing on they need no request.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"cluster": True}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # `score` is at most 0, and no R^2
        return tags

    @property
    @abstractmethod
    def _scope(self) -> Scope:
        """The ages and the origin of the risks. It raises if the model is not fitted."""

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Minus the censoring-weighted Brier score, averaged over ages. Higher is better.

        The weights come from the default censoring model, or for LT from its working models,
        fitted on these rows. So all the candidates of a search are scored alike.

        Parameters
        ----------
        X : table of shape (n, p)
        y : outcome
        sample_weight : array of shape (n,), optional

        Returns
        -------
        float
        """
        risks = self.predict(X)
        by_age = risks.reshape(len(risks), -1)
        return -mean_over_ages(brier, self._scope, X, y, by_age, sample_weight=sample_weight)


class RiskModel(Predictor):
    """A predictor with coefficients.

    The internal interface has underscores only to keep it from users. Other modules may use
    these members and no others, which Ruff checks:

    - every model: `_fitted` and `_labelled`, its `Estimates`; `_scope`; `_store`, which makes it
      a fitted model; and `_censoring`, its G, which a model loaded from a file lacks;
    - a model at one age: `_fit_settings`, `_read_cohort` and `_model_rows`;
    - a model across ages: `_layout`, and for a spline `_df`.
    """

    _results: Estimates

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_results")

    @property
    def _fitted(self) -> Estimates:
        """With ages that can be compared with a cohort's. `_results` has them as given."""
        return replace(self._labelled, ages=denoised(self._results.ages))

    @property
    def _labelled(self) -> Estimates:
        """For tables, in which users look up the numbers that they gave."""
        check_is_fitted(self)
        return self._results

    @property
    def _scope(self) -> Scope:
        results = self._fitted
        return Scope(
            results.ages,
            results.coefficients.fitted,
            unsupported=np.array([row.unsupported > 0 for row in results.diagnostics]),
            is_across_ages=hasattr(self, "ages_"),
            is_age=results.origin.is_age,
            start_age=results.origin.start_age,
            checksum=results.checksum,
            is_weighted=results.sampling.is_weighted,
        )


def row_labels(X: Any, n_rows: int) -> pd.Index:
    """The caller's index if there is one, else positions."""
    return X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows)


def two_classes(risk: np.ndarray) -> np.ndarray:
    return np.stack([1 - risk, risk], axis=1)
