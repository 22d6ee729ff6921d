"""Names that other folders still import."""

from collections.abc import Mapping, Sequence

import numpy as np

from agelogit._approaches import _checks_from_entry as checks
from agelogit._approaches._checks_from_start_age import Coverage
from agelogit._approaches._ipcw_weights import AgeWeights, _fittable_ages, diagnose
from agelogit._data import Cohort, Outcome
from agelogit._findings import Finding, announce
from agelogit._utils import FloatArray, counts_by_age, listed_ages, warn
from agelogit.exceptions import PositivityWarning, WeightWarning

ENTRY_LEVEL, FEWEST_WEIGHTS, MEAN_WEIGHT_ERRORS, MEAN_WEIGHT_SLACK = 0.005, 30, 2.5, 0.05


def warn_about_entrants(cohort: Cohort, ages: FloatArray) -> None:
    announce(checks.entry_findings(cohort, ages))


def warn_about_entry_column(cohort: Cohort, ages: FloatArray) -> None:
    pass


def warn_about_few(coverage: Coverage, ages: FloatArray) -> None:
    announce(coverage.findings(ages))


def fittable_ages(outcome: Outcome) -> str:
    return Finding.of("no_case", [0], **_fittable_ages(outcome)).message.partition(". ")[2]


def wrong_mean_weight(cohort: Cohort, weights: AgeWeights) -> float | None:
    found = checks.weight_findings(cohort, [weights])
    is_wrong = any(one.code == "mean_weight" for one in found)
    return diagnose(cohort, weights).mean_weight if is_wrong else None


def warn_about_weights(wrong_means: Mapping[float, float], biased: str, remedy: str) -> None:
    if wrong_means:
        worst = max(wrong_means.values(), key=lambda mean: abs(mean - 1))
        warn(
            f"The censoring weights should have a mean of 1, but it is as far off as {worst:.2f} "
            f"at age {listed_ages(wrong_means)}. The censoring model is wrong there, or follow-up "
            f"barely reaches that age, so {biased} biased. {remedy}",
            WeightWarning,
        )


def warn_about_positivity(ages: FloatArray, counts: Sequence[int], consequence: str) -> None:
    if np.any(counts):
        what = "subject(s) at risk have almost no chance of being followed to"
        warn(f"{counts_by_age(counts, ages, what)}. {consequence}", PositivityWarning)
