"""The doubly robust approach: response Y* and weight h, with both nuisance models fitted once."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from agelogit._approaches._cells import Cells
from agelogit._approaches._doubly_robust_sums import CensoringSums
from agelogit._approaches._interface import WorkingInfluence
from agelogit._approaches._precision import PrecisionWeights
from agelogit._approaches._weighted import FittedWeighted, WeightedApproach, WeightedEquation
from agelogit._approaches._weights import (
    AgeWeights,
    CohortWeights,
    by_age_and_subject,
    check_finite,
)
from agelogit._approaches._working_models import PiecewiseHazard, WorkingModel, fit_working_model
from agelogit._regression import Design, separated_rows
from agelogit._utils import BoolArray, FloatArray, IntArray, row_blocks, thread_map
from agelogit.censoring import CensoringForest, KaplanMeier
from agelogit.censoring._internal import Loads

Result = TypeVar("Result")

_MODEL_BLOCK = 8192  # rows per call of a nuisance model
_SUM_BLOCK = 4096  # fewer rows make threads wait for the GIL, and more overflow the cache


class FittedDR(FittedWeighted):
    """r = Y* and w = h. Nothing is fitted for ages before which nobody is censored."""

    def __init__(
        self,
        outcome_model: Any,
        efficient: bool,
        approach: WeightedApproach,
        weighting: CohortWeights,
        design: Design,
        n_jobs: int | None,
    ) -> None:
        super().__init__(approach, weighting, design, n_jobs)
        cohort, ages = weighting.cohort, weighting.ages
        self._model: WorkingModel | None = None
        if ages.max() <= weighting.modelled_after or not cohort.outcome.event.any():
            return
        self._cells = Cells.of(cohort.outcome)
        self._stops = self._cells.up_to(ages)
        self._model = fit_working_model(outcome_model, cohort, self._cells, n_jobs)
        self._kept: dict[int, CensoringSums] = {}
        self._augmentation = by_age_and_subject(len(ages), len(cohort))
        self._weight = PrecisionWeights(design, cohort.weight, ages, self._at_risk)
        self._weight.pin(list(thread_map(self._separated, ages.tolist(), n_jobs)))

        def log_raw(step: int) -> Iterator[tuple[slice, FloatArray]]:
            return self._over_blocks(lambda rows, sums: (rows, sums.log_raw_precision()), step)

        def augment(rows: slice, sums: CensoringSums) -> None:
            self._augmentation[:, rows] = sums.augmentation()

        self._weight.fit(log_raw if efficient else None)
        list(self._over_blocks(augment))

    @property
    def attributes(self) -> dict[str, Any]:
        exposed = None if self._model is None else self._model.exposed
        return super().attributes | {"outcome_model_": exposed}

    def response_and_weight(self, index: int, weights: AgeWeights) -> tuple[FloatArray, FloatArray]:
        """Formulas 4 and 7."""
        status = weights.status
        response = status.is_case * weights.values
        if not weights.is_modelled:
            return response, status.at_risk * 1.0
        response += self._augmentation[index] * status.at_risk
        check_finite(np.abs(response), status.age)
        return self._weight.pinned(index, response), self._weight.at(index)

    def _separated(self, age: float) -> tuple[IntArray, IntArray]:
        cohort = self.weighting.cohort
        status = cohort.outcome.status(age, self.weighting.risk_set)
        known = status.is_known * cohort.weight
        return separated_rows(self.design.at(age), status.is_case, known)

    def _at_risk(self, age: float, rows: slice) -> BoolArray:
        return self.weighting.cohort.outcome.at_risk(age, self.weighting.risk_set, rows)

    def _over_blocks(
        self, function: Callable[[slice, CensoringSums], Result], step: int = 1
    ) -> Iterator[Result]:
        """For every step-th row, in order. Only a small cohort's sums are kept."""
        n_rows = len(self.weighting.cohort)
        # Other libraries' models need not be safe in threads, and are quicker on many rows.
        is_own = isinstance(self._model, PiecewiseHazard) and isinstance(
            self.weighting.model, CensoringForest | KaplanMeier
        )

        def result(rows: slice) -> Result:
            sums = self._kept.get(rows.start) or self._sums(rows)
            if n_rows <= _MODEL_BLOCK:
                self._kept[rows.start] = sums
            return function(rows, sums)

        blocks = row_blocks(n_rows, _SUM_BLOCK if is_own else _MODEL_BLOCK, step)
        return thread_map(result, blocks, self.n_jobs if is_own else None)

    def _sums(self, rows: slice) -> CensoringSums:
        weighting, stops, model = self.weighting, self._stops, self._model
        assert weighting.model is not None and model is not None  # noqa: PT018
        outcome, features = (
            weighting.cohort.outcome.take(rows),
            weighting.cohort.features.take(rows),
        )
        (survival,) = weighting.model._survival(features, outcome.entry, [stops.edges[None]])
        survival[:, 0] = 1.0
        # Where G = 0 matters, the result is too large for `check_finite`.
        least = 1e-200 if weighting.max_weight is None else 1 / weighting.max_weight
        at_edges, at_age, at_exit = (
            np.divide(1.0, np.maximum(values, least, dtype=float), order="C")
            for values in (survival.T, weighting.at_age[:, rows], weighting.at_exit[rows])
        )
        curves, exit_weight = model.curves(rows, stops), at_exit * ~outcome.censored
        time = np.array(outcome.time)
        return CensoringSums(self._cells, stops, curves, at_edges, at_age, exit_weight, time)

    def loads(self, equation: WeightedEquation, risk: FloatArray) -> Loads:
        """Formula 8."""
        index, weights = equation.index, equation.censoring
        cap = self.weighting.max_weight or np.inf

        def parts(rows: slice, sums: CensoringSums) -> tuple[FloatArray, FloatArray]:
            (on_edges, at_exit), h = sums.terms_by_inverse(index), self._weight.free(index, rows)
            on_exit = weights.values[rows] * (weights.status.is_case[rows] - at_exit)
            return (on_edges * h * (sums.inverse < cap * (1 - 1e-12))).T, on_exit * h

        on_edges, on_exit = map(np.concatenate, zip(*self._over_blocks(parts), strict=True))
        return [
            (self._stops.edges[None], on_edges),
            self.load_on_weight(weights, on_exit),
        ]

    def through_working_model(self, indexes: list[int]) -> WorkingInfluence | None:
        """Formula 10: through the default working model's parameters.

        The term vanishes under the true G and good follow-up. Where follow-up is poor, the
        estimate leans on the working model, and the errors are too small without it.
        """
        model, weighting = self._model, self.weighting
        if not isinstance(model, PiecewiseHazard):
            return None
        bases, modelled = model.bases(self._stops), weighting.ages > weighting.modelled_after

        def slopes(rows: slice, sums: CensoringSums) -> FloatArray:
            derivatives = sums.hazard_derivatives(model.hazards(rows, self._stops), bases)
            loads = self._weight.loads(indexes, rows)
            loads[~modelled[indexes]] = 0.0
            return model.slopes(rows, derivatives, indexes, loads)

        return model.influence(sum(self._over_blocks(slopes)), len(indexes))
