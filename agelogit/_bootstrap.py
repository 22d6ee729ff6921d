"""The bootstrap: resample subjects or clusters, refit the nuisance models, solve again."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from agelogit._cohort import Cohort
from agelogit._design import Design
from agelogit._estimation import Layout, Problem, Recipe
from agelogit._parallel import job_map
from agelogit._solver import raw_runaway
from agelogit._typing import FloatArray, IntArray
from agelogit.exceptions import FitError


@dataclass(frozen=True)
class Replicator:
    """All that a worker needs for any replicate."""

    recipe: Recipe
    layout: Layout
    cohort: Cohort
    design: Design
    ages: FloatArray
    settled: dict[str, Any]

    @classmethod
    def of(cls, problem: Problem, indexes: list[int]) -> "Replicator":
        weighting = problem.weighting
        settled = {} if weighting.model is None else weighting.model._settled()
        ages = weighting.ages[indexes]
        return cls(problem.recipe, problem.layout, weighting.cohort, problem.design, ages, settled)

    def run(self, n_jobs: int | None, verbose: bool) -> tuple[FloatArray, list[str]]:
        """Coefficients by replicate, age and term, NaN where they failed, and the causes."""
        rng = check_random_state(self.recipe.random_state)
        root = np.random.SeedSequence(int(rng.randint(2**31 - 1)))
        results = job_map(
            Replicator.replicate,
            self,
            root.spawn(self.recipe.n_bootstrap),
            n_jobs=n_jobs,
            prefer="processes",
            progress="Bootstrap" if verbose else None,
        )
        return np.array([values for values, _ in results]), [why for _, why in results if why]

    def replicate(self, seed: np.random.SeedSequence) -> tuple[FloatArray, str]:
        cohort, rows = resample(self.cohort, np.random.default_rng(seed))
        design = self.design.take(rows)
        values, cause = np.full((len(self.ages), len(design.terms)), np.nan), ""
        try:
            problem = Problem.prepare(
                self.recipe, self.layout, cohort, design, self.ages, settled=self.settled
            )
        except FitError as error:
            return values, str(error)
        for group in self.layout.groups(len(self.ages)):
            fit, _ = problem.fit_group(group)
            if fit.solution is None or fit.failures or not fit.solution.converged:
                cause = next(iter(fit.failures.values()), "The solver did not converge.")
                continue
            separated = raw_runaway(design, fit.solution.runaway).any(axis=2)
            values[group] = np.where(separated, np.nan, fit.solution.coef @ design.to_raw.T)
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
    return replace(cohort, repeats=repeats).take(rows), rows


def replicate_covariance(replicates: FloatArray) -> FloatArray:
    """The covariance of the columns, each from the replicates in which it is not NaN."""
    present = ~np.isnan(replicates)
    counts = np.maximum(present.sum(axis=0), 2)
    deviations = np.where(present, replicates - np.nansum(replicates, axis=0) / counts, 0.0)
    deviations /= np.sqrt(counts - 1)
    return deviations.T @ deviations
