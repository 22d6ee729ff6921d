"""A saved model, as `predict` and `validate` take it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

from agelogit import load_model
from agelogit._cli._console import InputError, command_voice, library_call
from agelogit._cli._tables import Levels
from agelogit._estimators import ModelView
from agelogit._findings import Finding


@dataclass(frozen=True)
class SavedModel:
    view: ModelView

    @classmethod
    def at(cls, path: Path, findings: list[Finding]) -> Self:
        with library_call(command_voice(), findings):
            try:
                return cls(ModelView.of(load_model(path)))
            except OSError as error:
                fault = f"Cannot open {path}: {error.strerror}. Name the model.json."
                raise InputError(fault) from None

    @property
    def columns(self) -> dict[str, Levels]:
        """Those that it reads, with the levels of each factor."""
        if (formula := self.view.formula) is None:  # a saved model has no other transformer
            return dict.fromkeys(self.view.feature_names)
        return {name: formula.levels_.get(name) for name in formula.columns_}

    def as_input(self, X: pd.DataFrame) -> Any:
        """An array, for a model that was fitted on one."""
        view = self.view
        has_names = view.formula is not None or hasattr(view.estimator, "feature_names_in_")
        return X if has_names else X.to_numpy(float)
