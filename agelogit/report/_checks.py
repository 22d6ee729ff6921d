"""What a model's diagnostics and summary show to be wrong, in words for a clinician."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from agelogit._approaches import (
    ENTRY_LEVEL,
    FEW_AT_RISK,
    FEWEST_WEIGHTS,
    MEAN_WEIGHT_ERRORS,
    MEAN_WEIGHT_SLACK,
)
from agelogit._utils import joined, plural, some_ages
from agelogit.report._model import ModelParts
from agelogit.report._page import as_p, number
from agelogit.report._terms import stands_alone

# Rules of thumb, of which the fit says nothing.
_FEW_CASES, _CASES_PER_TERM = 10, 5
_HEAVY_WEIGHT, _HEAVY_SHARE = 10, 0.05
_WIDE_INTERVAL = 1000  # the upper limit over the lower


@dataclass(frozen=True)
class Finding:
    """The heading also tells which warnings and notes say the same."""

    heading: str
    text: str
    ages: tuple[float, ...] = ()  # at which no number should be taken at face value
    messages: tuple[str, ...] = ()  # the software's own words for it


def findings_of(model: ModelParts, clock: str) -> list[Finding]:
    checks = _Checks(model, clock)
    own = checks.from_entry() if model.estimates.origin.start_age is None else checks.from_start()
    return [*checks.solutions(), *own, *checks.precision(), *checks.settings()]


class _Checks:
    def __init__(self, model: ModelParts, clock: str) -> None:
        self._model, self._clock = model, clock
        self._all = model.estimates.diagnostics_table()
        self._is_fitted = model.estimates.coefficients.fitted
        self._table = self._all[self._is_fitted]

    def _at(self, ages: Any) -> str:
        return some_ages(ages, self._all.index, self._clock)

    def _doubt(self, heading: str, rows: pd.DataFrame, text: str) -> Finding:
        return Finding(heading, f"At {self._at(rows.index)}, {text}", tuple(rows.index))

    def _terms_at(self, flags: Any) -> str:
        """For flags as ages by terms."""
        estimates = self._model.estimates
        return joined(
            f"{term} (at {self._at(estimates.ages[column])})"
            for term, column in zip(estimates.terms, flags.T, strict=True)
            if column.any()
        )

    def solutions(self) -> Iterator[Finding]:
        table, fit = self._table, self._model.estimates.coefficients
        if len(failed := self._all[~self._is_fitted]):
            causes = failed.groupby([_cause_of_failure(row) for row in failed.itertuples()]).groups
            lines = [
                f"There is no result at {self._at(ages)}: {why}." for why, ages in causes.items()
            ]
            yield Finding("No result", " ".join(lines))
        if len(rows := table[~table["converged"]]):
            text = "the calculation stopped before it had an answer. Do not use the numbers there."
            yield self._doubt("No convergence", rows, text)
        if fit.separated.any():
            yield Finding(
                "Separation",
                f"There is no estimate for {self._terms_at(fit.separated)}: in some group either "
                "nobody or everybody is a case by then. This does not affect the other terms.",
            )

    def from_entry(self) -> Iterator[Finding]:
        table, is_robust = self._table, self._model.approach == "DR"
        if len(rows := table[table["unsupported"] > 0]):
            worst = rows.loc[(rows["unsupported"] / rows["at_risk"]).idxmax()]
            yield self._doubt(
                "Too little follow-up",
                rows,
                "some subjects could hardly have been followed for so long: "
                f"{worst['unsupported']:,} of {worst['at_risk']:,} at {self._at([worst.name])}. "
                "The results there are extrapolated, and can be far from the truth.",
            )
        if len(rows := table[_has_wrong_mean(table)]):
            worst = rows["mean_weight"].iloc[(rows["mean_weight"] - 1).abs().argmax()]
            effect = "rest on its model of the event alone" if is_robust else "are biased"
            yield self._doubt(
                "Weights far from 1",
                rows,
                "the weights that make up for lost follow-up do not add up: they should average "
                f"1, and reach {worst:.2f}. The method's results there {effect}.",
            )
        limit = np.maximum(_HEAVY_WEIGHT, _HEAVY_SHARE * table["at_risk"])
        if len(rows := table[(table["largest_weight"] > limit) & (table["unsupported"] == 0)]):
            yield self._doubt(
                "Very large weights",
                rows,
                f"one subject stands in for up to {rows['largest_weight'].max():,.0f} whose "
                "follow-up ended early. The results there can hang on a few people.",
            )
        if len(rows := table[table["capped"] > 0]):
            yield Finding(
                "Capped weights",
                f"At {self._at(rows.index)}, the weights of up to {rows['capped'].max():,} "
                "subjects were capped. That adds a bias which the intervals do not show.",
            )
        if len(rows := table[table["controls"] < FEW_AT_RISK]):
            yield self._doubt(
                "Few at risk",
                rows,
                f"fewer than {FEW_AT_RISK} subjects are known not to have had the event. The "
                "results there are unstable, and the intervals may be too narrow.",
            )

    def from_start(self) -> Iterator[Finding]:
        table, clock = self._table, self._clock
        if len(rows := table[table["fewest_at_risk"] < FEW_AT_RISK]):
            yield self._doubt(
                "Few at risk",
                rows,
                f"the risk builds on a stretch in which as few as {rows['fewest_at_risk'].min()} "
                "were under observation. Single events move the results a long way, and the "
                "intervals may be too narrow.",
            )
        if len(rows := table[(table["unsupported"] > 0) & ~table.index.isin(rows.index)]):
            yield self._doubt(
                "A group is hardly seen",
                rows,
                f"the results are partly extrapolated: a group of {rows['unsupported'].iloc[0]:,} "
                f"subjects has almost nobody under observation at some of the {clock}s up to "
                "then. The intervals may be too narrow.",
            )
        if (p_value := table["p_time_since_entry"].min()) < ENTRY_LEVEL:
            yield Finding(
                "The time since entry matters",
                f"The method assumes that those who enter the cohort at some {clock} are like "
                f"those already in it. The data say otherwise ({as_p(p_value)}), as they do just "
                "after a diagnosis or among healthy volunteers. The results can be biased at "
                f"every {clock}.",
            )

    def precision(self) -> Iterator[Finding]:
        table, estimates = self._table, self._model.estimates
        n_terms, fit = len(estimates.terms) - 1, estimates.coefficients
        needed = max(_FEW_CASES, _CASES_PER_TERM * n_terms)
        # A spline's ages share their cases.
        cases = table["cases"].clip(table["cases"].max() * self._model.is_spline)
        if len(rows := table[cases < needed]):
            yield self._doubt(
                "Few cases",
                rows,
                f"there are fewer than {needed} cases, which is few for a model with {n_terms} "
                f"{plural('term', n_terms)}. The odds ratios there can be exaggerated, and their "
                "intervals unreliable.",
            )
        is_wide = (2 * 1.96 * fit.se > math.log(_WIDE_INTERVAL)) & stands_alone(self._model)
        if is_wide.any():
            yield Finding(
                "Very wide intervals",
                f"The interval spans a factor of over {_WIDE_INTERVAL:,} for "
                f"{self._terms_at(is_wide)}. The data say next to nothing about such a term, "
                "unless its unit is far larger than the differences between subjects.",
            )
        if len(rows := table[table["failed_replicates"] > 0]):
            yield Finding(
                "Failed bootstrap replicates",
                f"At {self._at(rows.index)}, up to {rows['failed_replicates'].max():,} of the "
                "resampled cohorts gave no result. The intervals there may be too narrow.",
            )

    def settings(self) -> Iterator[Finding]:
        estimator, pooling = self._model.estimator, self._model.estimates.pooling
        if not getattr(estimator, "risk_set", True):
            yield Finding(
                "Late entrants count as non-cases",
                "Those who enter the cohort after an age were kept in its analysis, though they "
                "could not be cases by then. That biases the results at early ages.",
            )
        if estimator.penalty > 0:
            yield Finding(
                "Shrunken estimates",
                f"A penalty of {number(estimator.penalty)} pulls the odds ratios towards 1. The "
                "intervals do not allow for that.",
            )
        if pooling is not None:
            needed = math.ceil(100 * np.nan_to_num(pooling.missing_information).max())
            if pooling.n_imputations < needed:
                yield Finding(
                    "Too few imputations",
                    f"Missing values were filled in {pooling.n_imputations} times, where {needed} "
                    "are advisable. The intervals may be too narrow.",
                )


def _cause_of_failure(row: Any) -> str:
    if getattr(row, "fewest_at_risk", 1) == 0:
        return "for some of the way there, nobody is under observation"
    if row.at_risk == 0:
        return "nobody has entered the cohort by then"
    if row.cases == 0:
        return "there is no case by then"
    if getattr(row, "controls", 1) == 0:
        return "nobody is followed that far without the event"
    if row.failed_replicates:
        return "most of the bootstrap's resampled cohorts gave none"
    return "the model could not be fitted to the data there"


def _has_wrong_mean(table: pd.DataFrame) -> pd.Series:
    """The fit's own rule, with the variance of the mean taken from Kish's size."""
    mean, size = table["mean_weight"], table["at_risk"]
    variance = (mean**2 * (1 / table["effective_n"] - 1 / size)).clip(0, 4 / size)
    is_far = (mean - 1).abs() > np.maximum(MEAN_WEIGHT_SLACK, MEAN_WEIGHT_ERRORS * variance**0.5)
    return is_far & (size >= FEWEST_WEIGHTS) & (table["unsupported"] == 0)
