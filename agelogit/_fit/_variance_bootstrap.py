"""The bootstrap: resample subjects or clusters, refit the nuisance models, solve again."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from agelogit._approaches import AgeEquation
from agelogit._data import Cohort
from agelogit._fit._estimates import Estimates
from agelogit._fit._point_estimates import PointSettings, PreparedFit, SolvedAges
from agelogit._fit._variance import VarianceResult
from agelogit._regression import AtRoot, Coefficients, Design, raw_runaway
from agelogit._utils import FloatArray, IntArray, counts_by_age, job_map, warn
from agelogit.exceptions import FitError


@dataclass(frozen=True)
class BootstrapVariance:
    """A `Variance`: the covariance of the replicates' coefficients."""

    n_replicates: int
    random_state: Any

    def n_floats(self, n_subjects: int, n_ages: int, n_terms: int, penalty: float) -> int:
        return 3 * self.n_replicates * n_ages * n_terms

    def keeper(self, prepared: PreparedFit) -> Callable[[AgeEquation, AtRoot], None]:
        return _keep_nothing

    def estimate(
        self,
        prepared: PreparedFit,
        groups: Sequence[SolvedAges],
        kept: Sequence[None],
        n_jobs: int | None,
        verbose: bool,
    ) -> VarianceResult:
        solved = [index for group in groups for index in group.solved]
        replicates, causes = self._run(_Replicator.of(prepared, solved), n_jobs, verbose)
        coefficients = prepared.coefficients(groups)
        lost = np.isnan(replicates) & coefficients.usable[solved]
        n_lost = dict(zip(solved, lost.any(axis=2).sum(axis=0).tolist(), strict=True))
        failures = {
            index: _failure(count, self.n_replicates, causes)
            for index, count in n_lost.items()
            if 2 * count > self.n_replicates
        }
        covariance = _replicate_covariance(replicates.reshape(len(replicates), -1))
        coefficients = _without_separated_terms(coefficients).with_covariance(covariance)
        return VarianceResult(coefficients, failures, n_lost)

    def _run(
        self, replicator: "_Replicator", n_jobs: int | None, verbose: bool
    ) -> tuple[FloatArray, list[str]]:
        """Coefficients by replicate, age and term, NaN where they failed, and the causes."""
        rng = check_random_state(self.random_state)
        root = np.random.SeedSequence(int(rng.randint(2**31 - 1)))
        results = job_map(
            _Replicator.replicate,
            replicator,
            root.spawn(self.n_replicates),
            n_jobs=n_jobs,
            prefer="processes",
            progress="Bootstrap" if verbose else None,
        )
        return np.array([values for values, _ in results]), [why for _, why in results if why]

    def warn_about(self, estimates: Estimates) -> None:
        ages, fitted = estimates.ages, estimates.coefficients.fitted
        lost = np.array([row.failed_replicates for row in estimates.diagnostics]) * fitted
        if lost.any():
            what = f"of {self.n_replicates} bootstrap replicates failed or were separated at"
            warn(
                f"{counts_by_age(lost, ages, what)}. Errors there come from the rest, and may be "
                "too small."
            )


def _keep_nothing(equation: AgeEquation, root: AtRoot) -> None:
    return None


@dataclass(frozen=True)
class _Replicator:
    """All that a worker needs for any replicate."""

    settings: PointSettings
    cohort: Cohort
    design: Design
    ages: FloatArray

    @classmethod
    def of(cls, prepared: PreparedFit, indexes: list[int]) -> "_Replicator":
        settings = replace(prepared.settings, approach=prepared.approach.for_replicates())
        return cls(settings, prepared.cohort, prepared.design, prepared.ages[indexes])

    def replicate(self, seed: np.random.SeedSequence) -> tuple[FloatArray, str]:
        cohort, rows = resample(self.cohort, np.random.default_rng(seed))
        design = self.design.take(rows)
        values, cause = np.full((len(self.ages), len(design.terms)), np.nan), ""
        try:
            prepared = PreparedFit.of(self.settings, cohort, design, self.ages)
        except FitError as error:
            return values, str(error)
        for fit, _ in chain.from_iterable(map(prepared.solve_in_turn, prepared.runs)):
            if fit.solution is None or fit.failures or not fit.solution.converged:
                cause = next(iter(fit.failures.values()), "The solver did not converge.")
                continue
            separated = raw_runaway(design, fit.solution.runaway).any(axis=2)
            values[fit.solved] = np.where(separated, np.nan, fit.solution.coef @ design.to_raw.T)
            if separated.any():
                cause = cause or "A coefficient was separated: a group had no case or no control."
        return values, cause


def resample(cohort: Cohort, rng: np.random.Generator) -> tuple[Cohort, IntArray]:
    """The rows drawn at least once, each with the number of times that it was."""
    weight = cohort.sample_weight
    if cohort.cluster is None and cohort.is_frequency:
        # Each row stands for several subjects, and it is subjects that are drawn.
        repeats = rng.multinomial(round(weight.sum()), weight / weight.sum())
        cohort = replace(cohort, sample_weight=np.ones(len(cohort)))
    else:
        unit = np.arange(len(cohort)) if cohort.cluster is None else cohort.cluster
        n_units = int(unit.max()) + 1
        repeats = np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)[unit]
    rows = np.flatnonzero(repeats)
    # `only` would refuse a replicate that drew a single cluster.
    drawn = replace(cohort, repeats=repeats, cluster=None).only(repeats > 0)
    if cohort.cluster is not None:  # the forest draws them whole too
        drawn = replace(drawn, cluster=np.unique(cohort.cluster[rows], return_inverse=True)[1])
    return drawn, rows


def _replicate_covariance(replicates: FloatArray) -> FloatArray:
    """The covariance of the columns, each from the replicates in which it is not NaN."""
    present = ~np.isnan(replicates)
    counts = np.maximum(present.sum(axis=0), 2)
    deviations = np.where(present, replicates - np.nansum(replicates, axis=0) / counts, 0.0)
    deviations /= np.sqrt(counts - 1)
    return deviations.T @ deviations


def _failure(n_failed: int, n_replicates: int, causes: Sequence[str]) -> str:
    return (
        f"{n_failed} of {n_replicates} bootstrap replicates failed, so the rest would misstate "
        'the errors. Use variance="sandwich", another age or fewer covariates. '
        f"The commonest cause: {Counter(causes).most_common(1)[0][0]}"
    )


def _without_separated_terms(coefficients: Coefficients) -> Coefficients:
    """Replicates say nothing about a separated term, so no combination with it has an error."""
    ages, terms = np.nonzero(coefficients.separated)
    runaway = np.zeros((*coefficients.values.shape, len(ages)))
    runaway[ages, terms, np.arange(len(ages))] = 1.0
    return replace(coefficients, runaway=runaway)
