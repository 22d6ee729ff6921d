"""A saved model, as `predict` and `validate` take it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

from agelogit import load_model
from agelogit._cli._console import InputError, command_voice, library_call
from agelogit._cli._tables import Levels
from agelogit._estimators import LandmarksView, ModelView
from agelogit._findings import Finding


@dataclass(frozen=True)
class SavedModel:
    view: ModelView  # with several start ages, that of the first
    landmarks: LandmarksView | None

    @classmethod
    def at(cls, path: Path, findings: list[Finding]) -> Self:
        with library_call(command_voice(), findings):
            try:
                model = load_model(path)
            except OSError as error:
                fault = f"Cannot open {path}: {error.strerror}. Name the model.json."
                raise InputError(fault) from None
        landmarks = LandmarksView.of(model)
        return cls(
            next(iter(landmarks.views.values())) if landmarks else ModelView.of(model), landmarks
        )

    @property
    def _views(self) -> list[ModelView]:
        return list(self.landmarks.views.values()) if self.landmarks else [self.view]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Where nearly all of the cohort lay, at some start age."""
        ranges: dict[str, tuple[float, float]] = {}
        for view in self._views:
            for name, seen in view.ranges.items():
                if seen is not None:
                    low, high = ranges.get(name, (seen.low, seen.high))
                    ranges[name] = min(low, seen.low), max(high, seen.high)
        return ranges

    @property
    def columns(self) -> dict[str, Levels]:
        """Those that it reads, with the levels of each factor."""
        if (formula := self.view.formula) is None:  # a saved model has no other transformer
            return dict.fromkeys(self.view.feature_names)
        each = [view.formula.levels_ for view in self._views if view.formula is not None]
        return {
            name: list(dict.fromkeys(one for own in each for one in own.get(name, ()))) or None
            for name in formula.columns_
        }

    def as_input(self, X: pd.DataFrame) -> Any:
        """An array, for a model that was fitted on one."""
        view = self.view
        has_names = view.formula is not None or hasattr(view.estimator, "feature_names_in_")
        return X if has_names else X.to_numpy(float)
