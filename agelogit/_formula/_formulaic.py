"""Every use of what formulaic does not document: its tokens, its state and its structure.

tests/formula/test_formulaic.py has a test for each, and pyproject.toml bounds its version.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from agelogit._utils import FloatArray


def code_as_typed(text: str) -> list[str]:
    """The pieces of Python code in a formula, with the brackets that its factors have lost."""
    from formulaic.parser.algos import tokenize

    return [token.token for token in tokenize(text) if token.kind is token.Kind.PYTHON]


def code_factors(text: str) -> list[Any]:
    """The factors that are Python code, without multiplying the terms out."""
    from formulaic.parser import DefaultFormulaParser

    tokens = DefaultFormulaParser().get_tokens(text)
    return [token.to_factor() for token in tokens if token.kind is token.Kind.PYTHON]


def categorical(
    data: Any, contrasts: Any, levels: Any, spans_intercept: bool, spell: Callable[..., pd.Series]
) -> Any:
    """formulaic's C(), where the values first go through `spell(values, known_levels)`."""
    from formulaic import FactorValues
    from formulaic.transforms import encode_contrasts

    def encoder(values: Any, reduced_rank: bool, encoder_state: Any, **context: Any) -> Any:
        known = encoder_state.get("categories", ()) if levels is None else levels
        values = spell(pd.Series(getattr(values, "__wrapped__", values)), known)
        state = {"_state": encoder_state, "_spec": context["model_spec"]}
        return encode_contrasts(
            values, contrasts, levels=levels, reduced_rank=reduced_rank, **state
        )

    return FactorValues(data, kind="categorical", spans_intercept=spans_intercept, encoder=encoder)


def products(spec: Any) -> Iterator[tuple[list[tuple[Any, bool]], float]]:
    """The blocks of columns after the intercept's, each as its factors and a constant multiplier.

    A factor comes with whether it is reduced, that is, coded without its reference level.
    """
    for _, scoped_terms, _ in spec.structure[1:]:
        for scoped in scoped_terms:
            yield [(one.factor.factor, one.reduced) for one in scoped.factors], float(scoped.scale)


@dataclass(frozen=True)
class Learnt:
    """What one call of a function such as `scale` or `bs` has learnt from the training data."""

    state: Mapping[str, Any]

    @property
    def centre_and_scale(self) -> tuple[Any, Any]:
        return self.state.get("center"), self.state.get("scale")

    @property
    def recurrence(self) -> tuple[Any, Any]:
        """The shifts and squared norms that define orthogonal polynomials."""
        return self.state["alpha"], self.state["norms2"]

    @property
    def bounds(self) -> tuple[float, float]:
        return float(self.state["lower_bound"]), float(self.state["upper_bound"])

    @property
    def knots(self) -> FloatArray:
        """The distinct ones, with the bounds."""
        return np.unique(self.state["knots"]).astype(float)

    def basis(self, function: Any, options: Mapping[str, Any], x: FloatArray) -> FloatArray:
        """Values by columns."""
        columns = function(x, **options, _state=copy.deepcopy(self.state))
        return np.column_stack(list(columns.values()))
