"""A test of left truncation's main assumption: given X, the time since entry says nothing.

It is a score test in the working hazard model of each cause, for two further terms: having
entered only lately, and the entry age, which at a given age is the time since entry.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from agelogit._approaches._hazard import CauseHazard, Exposure
from agelogit._approaches._pseudo_outcomes import PseudoOutcomes
from agelogit._data import Cohort
from agelogit._regression import meat, standardised
from agelogit._utils import FloatArray, IntArray, row_blocks, thread_map

_LATELY = 0.1  # of the mean follow-up
_LEAST_NEW = 0.02  # the share of a term's variance that X must leave, for it to be tested
_FEWEST_EXPECTED = 5.0
_BLOCK = 4096


class EntryTest(NamedTuple):
    p_value: float  # NaN where nothing can be tested, as when all enter at one age
    lately: float  # how long after entry counts as lately
    ratio: float  # the events seen in that time, over those that the model expects
    is_competing: bool = False  # whether those are the competing events, which tested worse


def entry_test(cohort: Cohort, models: PseudoOutcomes, n_jobs: int | None) -> EntryTest:
    outcome = cohort.outcome
    lately = _LATELY * float(np.average(outcome.time - outcome.entry, weights=cohort.weight))
    if np.ptp(outcome.entry) == 0:
        return EntryTest(np.nan, lately, np.nan)
    settled = models.clock.after(outcome.entry + lately)
    entry = standardised(outcome.entry, cohort.weight)[0]
    tests = [
        _of_cause(cohort, models.hazard.exposure, cause, settled, entry, n_jobs)
        for cause in models.hazard.causes
    ]
    worst = int(np.argmin(np.nan_to_num([test[0] for test in tests], nan=np.inf)))
    p_value, ratio = tests[worst]
    return EntryTest(float(np.minimum(len(tests) * p_value, 1.0)), lately, ratio, worst > 0)


def _of_cause(
    cohort: Cohort,
    exposure: Exposure,
    cause: CauseHazard,
    settled: FloatArray,
    entry: FloatArray,
    n_jobs: int | None,
) -> tuple[float, float]:
    edges, time, weight = exposure.edges, exposure.cohort.outcome.time, cohort.weight
    seen = np.array([time <= settled, entry])
    expected = np.empty(seen.shape)

    def through_model(rows: slice) -> FloatArray:
        """How the two expected sums move with the model's parameters."""
        terms, until = exposure.terms(rows), np.minimum(time[rows], settled[rows])
        events, in_cells = cause.counts(rows, terms)
        early = exposure.between(rows, edges[:-1], edges[1:], until)
        np.divide(early, exposure.observed(rows), out=early, where=early > 0)
        parts = in_cells * early, in_cells * entry[rows]
        seen[:, rows] *= events
        expected[:, rows] = [part.sum(axis=0) for part in parts]
        return np.array(
            [cause.by_parameter(cause.basis.T @ one, terms) @ weight[rows] for one in parts]
        )

    slopes = np.sum(list(thread_map(through_model, row_blocks(len(time), _BLOCK), n_jobs)), axis=0)
    carried, scores = np.linalg.solve(cause.information, slopes.T).T, seen - expected

    def influence(rows: slice | IntArray) -> FloatArray:
        return np.vstack([scores[:, rows] - carried @ cause.scores(rows), scores[:, rows]])

    options: dict[str, Any] = {"cluster": cohort.cluster, "is_frequency": cohort.is_frequency}
    both = meat(influence, 4, cohort.sample_weight, n_jobs=n_jobs, **options)
    used = both.diagonal()[:2] > _LEAST_NEW * both.diagonal()[2:]
    used[0] &= max(expected[0].sum(), seen[0].sum()) >= _FEWEST_EXPECTED
    ratio = float(seen[0] @ weight / (expected[0] @ weight)) if used[0] else np.nan
    if not used.any():
        return np.nan, ratio
    total, covariance = (scores @ weight)[used], both[:2, :2][np.ix_(used, used)]
    return float(chdtrc(used.sum(), total @ np.linalg.pinv(covariance) @ total)), ratio
