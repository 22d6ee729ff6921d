"""What saving, the pages and the command know of a fitted `AgeLandmarks`."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from agelogit._data import Labels
from agelogit._estimators._landmark_rows import Landmark, LandmarkRows
from agelogit._estimators._landmarks import AgeLandmarks, landmarks_in
from agelogit._estimators._pipelines import PipelineParts
from agelogit._estimators._view import ModelView
from agelogit._estimators._wording import Wording, checked_labels
from agelogit._utils import FloatArray


@dataclass(frozen=True, eq=False)
class LandmarksView:
    """Each start age has an ordinary model, with its own `ModelView` and `Wording`."""

    model: AgeLandmarks

    @classmethod
    def of(cls, model: Any) -> Self | None:
        """None for any other model."""
        if (found := landmarks_in(model)) is None:
            return None
        check_is_fitted(found)
        return cls(found)

    @classmethod
    def from_parts(
        cls, fits: Mapping[float, Landmark], ages: Any, horizon: Any, columns: Mapping[str, str]
    ) -> Self:
        """As a file holds them. The first model gives the settings of all."""
        template = clone(next(fit.model for fit in fits.values() if fit.model is not None))
        across = PipelineParts.of(template).last
        across.ages = ages
        PipelineParts.of(across.estimator).last.start_age = None
        model = AgeLandmarks(template, list(fits), horizon=horizon)
        model._visit_columns = columns  # noqa: SLF001
        return cls(model._store(fits))

    @property
    def fits(self) -> Mapping[float, Landmark]:
        """In the caller's order, also for the start ages that could not be fitted."""
        return self.model._fits  # noqa: SLF001

    @property
    def visit_columns(self) -> Mapping[str, str]:
        """Those of `subject` and `measured_at`, if the fit was given their names."""
        return self.model._visit_columns  # noqa: SLF001

    @property
    def has_visits(self) -> bool:
        return self.model._has_visits  # noqa: SLF001

    @cached_property
    def views(self) -> dict[float, ModelView]:
        """From the youngest start age up."""
        return {age: ModelView.of(self.model.models_[age]) for age in sorted(self.model.models_)}

    def words(self, labels: Any = None, X: Any = None) -> dict[float, Wording]:
        """A label is checked against all the models, since a level may be absent from some."""
        views = list(self.views.values())
        is_age = any(view.origin.is_age for view in views)
        shared = None if labels is None else checked_labels(views, labels, X)
        return {
            age: Wording(
                shared or view.own_estimates.saved_labels or Labels(),
                replace(view.origin, is_age=is_age),
                view,
                tuple(self.model.ages_.tolist()),
            )
            for age, view in self.views.items()
        }

    def rows(
        self, X: Any, y: Any, subject: Any, measured_at: Any, sample_weight: Any, cluster: Any
    ) -> LandmarkRows:
        return self.model._scored_rows(X, y, subject, measured_at, sample_weight, cluster)  # noqa: SLF001

    @property
    def ages_by_start_age(self) -> dict[float, list[float]]:
        return self.model._ages_by_start_age()  # noqa: SLF001

    def intervals(self, X: Any, current_age: Any) -> dict[str, FloatArray]:
        """As `ModelView.intervals`, by all the ages."""
        return self.model._intervals(X, current_age, 0.95)  # noqa: SLF001

    def start_ages_of(self, current_age: FloatArray) -> FloatArray:
        """Refuses an age that is none."""
        return self.model._current_ages(current_age, len(current_age))  # noqa: SLF001

    def holding(self, models: Mapping[float, Any]) -> AgeLandmarks:
        """A copy with these in the place of some start ages' models."""
        fits = {
            age: replace(fit, model=models.get(age, fit.model)) for age, fit in self.fits.items()
        }
        return copy.copy(self.model)._store(fits)
