"""The doubly robust approach: response Y* and weight h, with both nuisance models fitted once."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from agelogit._approach import ExtraInfluence, load_on_weight
from agelogit._design import Design
from agelogit._equations import Equation
from agelogit._parallel import row_blocks, thread_map
from agelogit._robust._cells import Cells
from agelogit._robust._sums import Sums
from agelogit._robust._working import PiecewiseHazard, WorkingModel, fit_working_model
from agelogit._solver import separated_rows
from agelogit._typing import BoolArray, FloatArray, IntArray
from agelogit._weights import Weighting, Weights, check_finite
from agelogit.censoring._base import Loads

Result = TypeVar("Result")

_MODEL_BLOCK = 8192  # rows per call of a nuisance model
_SUM_BLOCK = 1024  # rows whose sums fit in the processor's cache


class AugmentedEquations:
    """See `Equations`. Nothing is fitted for ages before which nobody is censored."""

    def __init__(
        self,
        outcome_model: Any,
        efficient: bool,
        weighting: Weighting,
        design: Design,
        n_jobs: int | None,
    ) -> None:
        self._weighting, self._design, self._n_jobs = weighting, design, n_jobs
        cohort, ages = weighting.cohort, weighting.ages
        self._model: WorkingModel | None = None
        if ages.max() <= weighting.modelled_after or not cohort.outcome.event.any():
            return
        self._cells = Cells.of(cohort.outcome)
        self._stops = self._cells.up_to(ages)
        self._model = fit_working_model(outcome_model, cohort, self._cells, n_jobs)
        self._only_block: list[tuple[slice, Sums]] | None = None
        self._pinned = list(thread_map(self._separated, ages.tolist(), n_jobs))
        self._augmentation = np.empty((len(ages), len(cohort)))
        size = 2 * len(design.terms) - 1
        normal_equations = np.zeros((len(ages), size, size + 1))

        def add_up(rows: slice, sums: Sums) -> FloatArray | float:
            self._augmentation[:, rows] = sums.augmentation()
            return self._normal_equations(rows, sums.log_efficiency()) if efficient else 0.0

        for part in self._over_blocks(add_up):
            normal_equations += part
        self._log_h = np.array([_least_squares(one) for one in normal_equations])

    @property
    def attributes(self) -> dict[str, Any]:
        return {"outcome_model_": None if self._model is None else self._model.exposed}

    def at(self, index: int, weights: Weights) -> Equation:
        status = weights.status
        response = status.is_case * weights.values
        if not weights.is_modelled:
            return Equation(response, status.at_risk * 1.0)
        response += self._augmentation[index] * status.at_risk
        check_finite(np.abs(response), status.age)
        no_case, no_control = self._pinned[index]
        response[no_case], response[no_control] = 0.0, 1.0
        return Equation(response, self._h(index, slice(None)))

    def _separated(self, age: float) -> tuple[IntArray, IntArray]:
        """The rows of groups with no case, and with no control.

        Their Y* is noise from the working model, and would pass for a finite effect.
        """
        cohort = self._weighting.cohort
        status = cohort.outcome.status(age, self._weighting.risk_set)
        return separated_rows(self._design, status.is_case * 1.0, status.is_known * cohort.weight)

    def _at_risk(self, index: int, rows: slice) -> BoolArray:
        entered = self._weighting.cohort.outcome.entry[rows] <= self._weighting.ages[index]
        return entered | (not self._weighting.risk_set)

    def _normal_equations(self, rows: slice, log_efficiency: FloatArray) -> FloatArray:
        """Of log h~ on the model's columns and their squares: h may depend on nothing else."""
        x, weight = self._design.matrix[:, rows], self._weighting.cohort.weight[rows]
        both = np.vstack([x, x[1:] ** 2, weight])
        result = np.empty((len(log_efficiency), len(both) - 1, len(both)))
        for index, target in enumerate(log_efficiency):
            both[-1] = target
            result[index] = (both[:-1] * (weight * self._at_risk(index, rows))) @ both.T
        return result

    def _h(self, index: int, rows: slice) -> FloatArray:
        x, coef = self._design.matrix[:, rows], self._log_h[index]
        log_h = coef[: len(x)] @ x + np.einsum("t,tn,tn->n", coef[len(x) :], x[1:], x[1:])
        # Like h~, which it smooths, h lies in (0, 1]: a quadratic must not run off at an outlier.
        return np.exp(np.clip(log_h, -20.0, 0.0)) * self._at_risk(index, rows)

    def _free(self, index: int, rows: slice) -> FloatArray:
        """h, but 0 where Y* was set by separation."""
        weight = self._h(index, rows)
        for pinned in self._pinned[index]:
            start, stop = np.searchsorted(pinned, [rows.start, rows.stop])
            weight[pinned[start:stop] - rows.start] = 0.0
        return weight

    def _over_blocks(self, function: Callable[[slice, Sums], Result]) -> Iterator[Result]:
        """In row order. A small cohort's blocks are kept, and a large one's made again."""
        spans = row_blocks(len(self._weighting.cohort), _MODEL_BLOCK)
        for span in spans:
            blocks = self._only_block or self._blocks(span)
            if len(spans) == 1:
                self._only_block = blocks
            yield from thread_map(lambda block: function(*block), blocks, self._n_jobs)
            del blocks  # before the next ones are made

    def _blocks(self, span: slice) -> list[tuple[slice, Sums]]:
        weighting, stops, model = self._weighting, self._stops, self._model
        assert weighting.model is not None and model is not None  # noqa: PT018
        cohort, outcome = weighting.cohort, weighting.cohort.outcome
        (survival,) = weighting.model._survival(
            cohort.features.take(span), outcome.entry[span], [stops.edges[None]]
        )
        survival[:, 0] = 1.0
        # Where G = 0 matters, the result is too large for `check_finite`.
        least = 1e-200 if weighting.max_weight is None else 1 / weighting.max_weight
        censored = outcome.take(span).censored

        def block(part: slice) -> tuple[slice, Sums]:
            rows = slice(span.start + part.start, span.start + part.stop)
            at_edges, at_age, at_exit = (
                np.divide(1.0, np.maximum(values, least), order="C")
                for values in (survival[part].T, weighting.at_age[:, rows], weighting.at_exit[rows])
            )
            curves, exit_weight = model.curves(rows, stops), at_exit * ~censored[part]
            return rows, Sums(
                self._cells, stops, curves, at_edges, at_age, exit_weight, outcome.time[rows]
            )

        # Other libraries' models need not be safe in threads, and are quicker on many rows.
        if isinstance(model, PiecewiseHazard):
            return list(thread_map(block, row_blocks(len(survival), _SUM_BLOCK), self._n_jobs))
        return [block(slice(0, len(survival)))]

    def loads(self, index: int, weights: Weights, risk: FloatArray) -> Loads:
        cap = self._weighting.max_weight or np.inf

        def parts(rows: slice, sums: Sums) -> tuple[FloatArray, FloatArray]:
            (on_edges, at_exit), h = sums.by_inverse(index), self._free(index, rows)
            on_exit = weights.values[rows] * (weights.status.is_case[rows] - at_exit)
            return (on_edges * h * (sums.inverse < cap * (1 - 1e-12))).T, on_exit * h

        on_edges, on_exit = map(np.concatenate, zip(*self._over_blocks(parts), strict=True))
        return [
            (self._stops.edges[None], on_edges),
            load_on_weight(self._weighting, weights, on_exit),
        ]

    def extra_influence(self, indexes: list[int]) -> ExtraInfluence | None:
        """Through the default working model's parameters.

        The term vanishes under the true G and good follow-up. Where follow-up is poor, the
        estimate leans on the working model, and the errors are too small without it.
        """
        model, weighting = self._model, self._weighting
        if not isinstance(model, PiecewiseHazard):
            return None
        bases = [cause.basis[model.rate_cells(self._stops)] for cause in model.causes]
        modelled = weighting.ages > weighting.modelled_after

        def slopes(rows: slice, sums: Sums) -> FloatArray:
            x = self._design.matrix[:, rows] * weighting.cohort.weight[rows]
            terms = model.exposure.terms(rows)
            derivatives = sums.derivatives(model.hazards(rows, self._stops), bases)
            by_age = []
            for index in indexes:
                pairs = zip(model.causes, derivatives, strict=True)
                moves = np.vstack([cause.by_parameter(by[index], terms) for cause, by in pairs])
                by_age.append(moves @ (x * (self._free(index, rows) * modelled[index])).T)
            return np.hstack(by_age)

        total: Any = sum(self._over_blocks(slopes))
        ends = np.cumsum([len(cause.information) for cause in model.causes])[:-1]
        pairs = zip(model.causes, np.split(total, ends), strict=True)
        effects = np.vstack([np.linalg.solve(cause.information, part) for cause, part in pairs]).T

        def influence(rows: slice | IntArray) -> FloatArray:
            scores = np.vstack([cause.scores(rows) for cause in model.causes])
            return (effects @ scores).reshape(len(indexes), len(self._design.terms), -1)

        return influence


def _least_squares(normal_equations: FloatArray) -> FloatArray:
    """The shortest solution: the square of a two-valued column repeats the column."""
    gram, moments = normal_equations[:, :-1], normal_equations[:, -1]
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    return np.linalg.lstsq(gram / scale / scale[:, None], moments / scale, rcond=1e-10)[0] / scale
