"""The checks of each approach's assumptions, which give findings.

First come those of risks from entry (A, B, DR, the classifier and scores): entry ages and weights.
Then those of risks from a common starting age (LT): who is at risk, and how they entered.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import chdtrc

from agelogit._approaches._checks_of_times import cases_at_entry, coarse_time_findings
from agelogit._approaches._interface import AnyDiagnostics, Diagnostics, TruncationDiagnostics
from agelogit._approaches._ipcw_weights import POSITIVITY_THRESHOLD, AgeWeights, diagnose
from agelogit._approaches._left_truncation_models import PseudoOutcomes
from agelogit._approaches._working_hazard import CauseHazard, Exposure
from agelogit._data import Cohort, Features, NumberAtRisk, RiskSet
from agelogit._findings import Finding, failure, merged
from agelogit._regression import Design, meat, standardised
from agelogit._utils import BoolArray, FloatArray, IntArray, row_blocks, thread_map

# These thresholds are rules of thumb. `benchmarks/defaults.py` counts how often they warn.
_FEW_AT_RISK = 20
_MANY_ENTRANTS, _SHARE_OF_ENTRANTS = 10, 0.05
_WIDE_ENTRY = 0.24  # the entry age's standard deviation, over a mean length of follow-up
_FEWEST_ROWS, _MOST_ROWS = 100, 5000
_MEAN_WEIGHT_SLACK, _MEAN_WEIGHT_Z, _FEWEST_WEIGHTS = 0.05, 2.5, 30
_LARGE_WEIGHT, _LARGE_SHARE = 10, 0.05  # a weight is large above both; the share is of the risk set
# So are these, for LT, and `benchmarks/left_truncation.py` counts how often they warn.
_ENTRY_LEVEL = 0.005  # of the test of the time since entry: a sound analysis must hardly ever fail
_FEW_IN_GROUP, _UNSEEN_SHARE = 5, 0.05  # the share is of the ages from the start to t0
_FIXES = 0.85  # the share of an age's variance that columns must explain to nearly fix it
# A column follows the entry age if their correlation is surely above the first of these. That
# matters if it moves the log-odds by the second, per standard deviation of the entry age.
# `benchmarks/findings.py` counts how often that warns.
_LEAST_CORRELATION, _LEAST_SHIFT = 0.15, 0.05
_N_PROBES, _FEWEST_SEEN, _MOST_SEEN = 1000, 20, 20_000
_LATELY = 0.1  # of the mean follow-up
_LEAST_NEW = 0.02  # the share of a term's variance that X must leave, for it to be tested
_FEWEST_EXPECTED = 5.0  # the usual rule for a chi-squared test
_BLOCK = 4096


def entry_findings(
    cohort: Cohort, ages: FloatArray, risk_set: RiskSet = "entered"
) -> Iterator[Finding]:
    """What the entry ages and the times show before any fit."""
    entry = np.sort(cohort.outcome.entry)
    entered = np.searchsorted(entry, ages, side="right")
    just_entered = entered - np.searchsorted(entry, ages)
    crowded = (just_entered >= _MANY_ENTRANTS) & (just_entered > _SHARE_OF_ENTRANTS * entered)
    crowded &= ages > 0  # without entry ages, everyone enters at 0
    if crowded.any() and risk_set != "entered before":
        counts = dict(zip(ages[crowded], just_entered[crowded], strict=True))
        yield Finding.of("entry_at_analysis_age", counts, **_counts_by_age(counts))
    at_entry = cases_at_entry(cohort, cohort.outcome.time <= ages.max(), nearly=True)
    if at_entry and risk_set == "entered before":  # the risk set of the term for the time at risk
        yield Finding.of("cases_at_entry", (), **at_entry)
    if _entry_age_is_lacking(cohort, ages):
        values = {"earliest": entry[0], "latest": entry[-1], "at_entry": at_entry.get("count")}
        yield Finding.of("entry_age_not_modelled", **values)
    yield from coarse_time_findings(cohort, ages)


def _entry_age_is_lacking(cohort: Cohort, ages: FloatArray) -> bool:
    """Whether the time at risk differs widely between subjects, and X says nothing of it."""
    rows = slice(None, None, -(-len(cohort) // _MOST_ROWS))
    entry, values = cohort.outcome.entry[rows], cohort.features.values[rows]
    if entry.std() <= _WIDE_ENTRY * np.mean(cohort.outcome.time[rows] - entry):
        return False
    spans = (age - entry[entry < age] for age in ages)
    is_wide = any(
        len(one) >= _FEWEST_ROWS and one.std() > _WIDE_ENTRY * one.mean() for one in spans
    )
    return is_wide and _explained(entry, values)[0] < 0.5


def _explained(ages: FloatArray, values: FloatArray) -> tuple[float, FloatArray]:
    """The adjusted R^2 of ages on the columns and their squares, and each column's part in it."""
    if np.ptp(ages) == 0 or not values.size:
        return 0.0, np.zeros(values.shape[1])
    ones = np.ones(len(ages))
    linear = np.column_stack([standardised(column, ones)[0] for column in values.T])
    terms, target = np.hstack([linear, linear**2]), standardised(ages, ones)[0]
    terms -= terms.mean(axis=0)
    coef, _, rank, _ = np.linalg.lstsq(terms.T @ terms, target @ terms, rcond=1e-12)
    left = np.sum((target - terms @ coef) ** 2) / max(len(ages) - 1 - int(rank), 1)
    sizes = (terms * coef).reshape(len(ages), 2, -1).sum(axis=1).std(axis=0)
    return (1 - float(left) if 2 * rank < len(ages) else 0.0), sizes


def weight_findings(
    cohort: Cohort, weights: Sequence[AgeWeights], *, for_scores: bool = False
) -> list[Finding]:
    """For weights that serve a classifier, or a score, whose risk sets lack the unsupported."""
    rows = {one.status.age: diagnose(cohort, one) for one in weights}
    variances = {one.status.age: mean_weight_variance(cohort, one) for one in weights}
    if not for_scores:
        return list(ipcw_findings(rows, variances, is_robust=False))
    return [*_positivity("scores_positivity", rows), *_mean("scores_mean_weight", rows, variances)]


def ipcw_findings(
    rows: Mapping[float, Diagnostics],
    variances: Mapping[float, float],
    *,
    is_robust: bool,
    early_entrants: bool = False,
) -> Iterator[Finding]:
    """From the diagnostics of the fitted ages, and the variance of each age's mean weight."""
    yield from _positivity("positivity", rows, early_entrants=early_entrants or None)
    supported = {age: row for age, row in rows.items() if not row.unsupported}
    yield from _mean("mean_weight_dr" if is_robust else "mean_weight", supported, variances)
    if large := {
        age: row.largest_weight
        for age, row in supported.items()
        if row.largest_weight > max(_LARGE_WEIGHT, _LARGE_SHARE * row.at_risk)
    }:
        yield Finding.of("large_weights", large, largest=max(large.values()))
    if capped := {age: row.capped for age, row in rows.items() if row.capped}:
        yield Finding.of("capped_weights", capped, count=max(capped.values()))
    if few := [age for age, row in rows.items() if row.controls < _FEW_AT_RISK]:
        yield Finding.of("few_controls", few, enough=_FEW_AT_RISK)


def _positivity(code: str, rows: Mapping[float, Diagnostics], **values: Any) -> Iterator[Finding]:
    if counts := {age: row.unsupported for age, row in rows.items() if row.unsupported}:
        worst = max(counts, key=lambda age: counts[age] / rows[age].at_risk)
        values.update(worst_age=[worst], worst_count=counts[worst], **_counts_by_age(counts))
        values.update(worst_at_risk=rows[worst].at_risk, threshold=POSITIVITY_THRESHOLD)
        yield Finding.of(code, counts, **values)


def _mean(
    code: str, rows: Mapping[float, Diagnostics], variances: Mapping[float, float]
) -> Iterator[Finding]:
    """Under the true G the mean of W is 1, unless some at risk are unsupported."""
    if wrong := {
        age: row.mean_weight
        for age, row in rows.items()
        if abs(row.mean_weight - 1) > _MEAN_WEIGHT_SLACK
        and (row.mean_weight - 1) ** 2 > _MEAN_WEIGHT_Z**2 * variances[age]
    }:
        yield Finding.of(code, wrong, mean=max(wrong.values(), key=lambda mean: abs(mean - 1)))


def mean_weight_variance(cohort: Cohort, weights: AgeWeights) -> float:
    """The sampling variance of the mean of W over the risk set."""
    share = cohort.weight * weights.status.at_risk
    share /= share.sum()
    squares = share**2 / cohort.weight if cohort.is_frequency else share**2
    variance = squares @ (weights.values - share @ weights.values) ** 2
    return _bounded(float(variance), squares.sum(), int(np.count_nonzero(share)))


def _stored_mean_weight_variance(row: Diagnostics) -> float:
    """The same from Kish's effective size, which is exact without sampling weights."""
    variance = row.mean_weight**2 * (1 / row.effective_n - 1 / row.at_risk)
    return _bounded(variance, 1 / row.at_risk, row.at_risk)


def _bounded(variance: float, squared_shares: float, n_rows: int) -> float:
    """Too few rows allow no test. The bound keeps one huge weight from excusing itself."""
    return min(variance, 4 * squared_shares) if n_rows >= _FEWEST_WEIGHTS else np.inf


def _counts_by_age(counts: Mapping[float, int]) -> dict[str, Any]:
    """The count at the first age, and at the one later age or the most at several."""
    first, *later = sorted(counts)
    at_later = [counts[age] for age in later]
    rest = {"second" if len(later) == 1 else "most": max(at_later, default=None)}
    return {"first": first, "count": counts[first], "later": later, **rest}


def truncation_findings(
    rows: Mapping[float, TruncationDiagnostics],
    coverage: "Coverage | None" = None,
    groups: Mapping[float, Mapping[str, Any]] | None = None,
    entry_test: Mapping[str, Any] | None = None,
) -> Iterator[Finding]:
    """From the diagnostics of the fitted ages. A fit adds the details that those lack."""
    fewest = {age: row.fewest_at_risk for age, row in rows.items()}
    yield from _few_at_risk(fewest, coverage)
    if thin := [
        age for age, row in rows.items() if row.unsupported and fewest[age] >= _FEW_AT_RISK
    ]:
        first = min(thin)
        group = groups[first] if groups else {"size": rows[first].unsupported}
        yield Finding.of("group_not_at_risk", thin, first=first, **group)
    p_value = min((row.p_time_since_entry for row in rows.values()), default=np.nan)
    if p_value < _ENTRY_LEVEL:
        values = {"p_value": p_value, "level": _ENTRY_LEVEL, **(entry_test or {})}
        yield Finding.of("time_since_entry", **values)


def _few_at_risk(fewest: Mapping[float, int], coverage: "Coverage | None") -> Iterator[Finding]:
    if few := {age: count for age, count in fewest.items() if count < _FEW_AT_RISK}:
        after = coverage.fewest(min(few))[1] if coverage else None
        counts = {"count": few[min(few)], "fewest": min(few.values()), "enough": _FEW_AT_RISK}
        yield Finding.of("few_at_risk", few, after=after, **counts)


class Coverage:
    """How many are at risk at each age from a starting age on, and what a lack of them means."""

    def __init__(self, cohort: Cohort, start_age: float) -> None:
        entry, copies = np.maximum(cohort.outcome.entry, start_age), cohort.subjects_per_row
        self.start_age, self.at_risk = (
            start_age,
            NumberAtRisk.of(entry, cohort.outcome.time, copies),
        )

    def fewest(self, age: float) -> tuple[int, float]:
        """The smallest number at risk on the way to an age, and the age after which it holds."""
        return self.at_risk.fewest(self.start_age, age)

    def check(self, age: float) -> None:
        start, stop = self.at_risk.first_gap(self.start_age)
        if start < age and np.isinf(stop):
            raise failure("nobody_at_risk", [age], last_exit=start)
        if start < age:
            reached = start if start > self.start_age else None
            raise failure("nobody_at_risk", [age], gap_start=start, gap_end=stop, reached=reached)

    def findings(self, ages: FloatArray) -> Iterator[Finding]:
        return _few_at_risk({age: self.fewest(age)[0] for age in ages}, self)


def suggested_start_age(cohort: Cohort) -> str:
    """A sentence that offers the first round age at which a fair number are at risk."""
    first = float(cohort.outcome.entry.min())
    at_risk = Coverage(cohort, first).at_risk
    most = int(at_risk.counts.max())
    age = at_risk.filled_from(first, max(5 * _FEW_AT_RISK, most / 10))
    count, when_whole = at_risk.count(np.nextafter([age, np.ceil(age)], np.inf))
    if 2 * when_whole >= min(10 * _FEW_AT_RISK, most):
        age, count = np.ceil(age), when_whole
    return f"Try start_age={age:.12g}, where {count:,} are at risk; at the peak there are {most:,}."


def age_fixing_columns(cohort: Cohort, start_age: float, last_age: float) -> tuple[list[int], str]:
    """All the columns that say when a subject is seen, and the first age that they give away."""
    outcome, values, found = cohort.outcome, cohort.features.values, ""
    rest = np.arange(values.shape[1])
    for ages, rows, name in (
        (outcome.entry, outcome.entry > start_age, "entry age"),
        (outcome.time, outcome.censored & (outcome.time < last_age), "age at the end of follow-up"),
    ):
        if rows.sum() >= max(_FEWEST_SEEN, 0.05 * len(rows)):
            chosen = np.flatnonzero(rows)[:: -(-rows.sum() // _MOST_SEEN)]
            # The entry age itself can hide a birth year, so look again at what is left.
            while (fit := _explained(ages[chosen], values[chosen][:, rest]))[0] >= _FIXES:
                rest, found = rest[fit[1] <= fit[1].max() / 4], found or name
    return np.setdiff1d(np.arange(values.shape[1]), rest).tolist(), found


def trend_findings(
    cohort: Cohort, start_age: float, design: Design, coefficients: Mapping[float, FloatArray]
) -> Iterator[Finding]:
    """Terms that follow the entry age and bear on the risk. `coefficients` are standardised.

    Only entry after the starting age counts: what was measured before it is known at the start.
    """
    entry = np.maximum(cohort.outcome.entry, start_age)
    weight = cohort.weight / cohort.weight.sum()
    correlations = design.matrix @ (weight * standardised(entry, weight)[0])
    standard_error = np.sqrt(weight @ (weight / cohort.subjects_per_row))
    correlations *= np.abs(correlations) > _LEAST_CORRELATION + 2 * standard_error
    shifts = np.abs(np.array(list(coefficients.values())) * correlations).max(axis=0)
    if found := [at for at in np.argsort(-shifts) if shifts[at] >= _LEAST_SHIFT]:
        terms = [design.terms[at] for at in found]
        yield Finding.of(
            "column_follows_entry_age", terms=terms, correlation=correlations[found[0]]
        )


def thin_groups(cohort: Cohort, start_age: float, ages: FloatArray) -> list[dict[str, Any]]:
    """By age, the facts of the group that is hardly at risk for the longest, if that is long."""
    outcome, size = cohort.outcome, _N_PROBES + 1
    probes = np.linspace(start_age, outcome.time.max(), size)[1:]
    entered, left = (np.searchsorted(probes, at, "right") for at in (outcome.entry, outcome.time))
    reach = np.maximum(np.searchsorted(probes, ages, "right"), 1)
    found: list[dict[str, Any]] = [{} for _ in ages]
    longest, copies = np.full(len(ages), _UNSEEN_SHARE), cohort.subjects_per_row
    for group, members in _groups(cohort.features):
        each = members * copies
        counts = np.cumsum(np.bincount(entered, each, size) - np.bincount(left, each, size))
        shares = np.cumsum(counts < _FEW_IN_GROUP)[reach - 1] / reach
        for index in np.flatnonzero(shares > longest):
            longest[index], fewest = shares[index], round(counts[: reach[index]].min())
            facts = {"size": round(each.sum()), "share": shares[index], "fewest": fewest}
            found[index] = {**group, **facts, "start_age": start_age}
    return found


def _groups(features: Features) -> Iterator[tuple[dict[str, Any], BoolArray]]:
    """Both ends of each column, and the reference level of each factor.

    A factor shows as neighbouring two-valued columns, no two of which are high in the same row.
    """
    factors: list[tuple[list[str], BoolArray]] = []  # the dummies, and who has one of them
    in_run = False
    for label, column in zip(features.labels, features.values.T, strict=True):
        low, high = column.min(), column.max()
        if low == high:
            continue
        is_high = column == high
        if is_dummy := bool((is_high | (column == low)).all()):
            yield from (({"columns": [label], "value": one}, column == one) for one in (low, high))
            if in_run and not (factors[-1][1] & is_high).any():
                factors[-1] = [*factors[-1][0], label], factors[-1][1] | is_high
            else:
                factors.append(([label], is_high))
        else:
            low, high = np.quantile(column[:: -(-len(column) // _MOST_SEEN)], [0.25, 0.75])
            yield {"columns": [label], "upper": float(f"{low:.3g}")}, column <= low
            yield {"columns": [label], "lower": float(f"{high:.3g}")}, column >= high
        in_run = is_dummy
    for dummies, has_one in factors:
        if len(dummies) > 1 and not has_one.all():
            yield {"columns": dummies, "is_reference": True}, ~has_one


def entry_test(cohort: Cohort, models: PseudoOutcomes, n_jobs: int | None) -> dict[str, Any]:
    """Test that, given X, the hazard does not depend on the time since entry.

    It is a score test in the working hazard model of each cause, for two further terms: having
    entered only lately, and the entry age, which at a given age is the time since entry. The
    p-value is NaN where nothing can be tested, as when all enter at one age. `ratio` is the
    events seen up to `lately` after entry, over those that the model expects.
    """
    outcome = cohort.outcome
    lately = _LATELY * float(np.average(outcome.time - outcome.entry, weights=cohort.weight))
    if np.ptp(outcome.entry) == 0:
        return {"p_value": np.nan}
    settled = models.clock.after(outcome.entry + lately)
    entry = standardised(outcome.entry, cohort.weight)[0]
    tests = [
        _of_cause(cohort, models.hazard.exposure, cause, settled, entry, n_jobs)
        for cause in models.hazard.causes
    ]
    worst = int(np.argmin(np.nan_to_num([test[0] for test in tests], nan=np.inf)))
    p_value, ratio = tests[worst]
    return {
        "p_value": float(np.minimum(len(tests) * p_value, 1.0)),  # Bonferroni, over the causes
        "events": "competing events" if worst else "cases",
        "ratio": None if np.isnan(ratio) else ratio,
        "lately": lately,
    }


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

    both = meat(influence, 4, cohort, n_jobs)
    used = both.diagonal()[:2] > _LEAST_NEW * both.diagonal()[2:]
    used[0] &= max(expected[0].sum(), seen[0].sum()) >= _FEWEST_EXPECTED
    ratio = float(seen[0] @ weight / (expected[0] @ weight)) if used[0] else np.nan
    if not used.any():
        return np.nan, ratio
    total, covariance = (scores @ weight)[used], both[:2, :2][np.ix_(used, used)]
    return float(chdtrc(used.sum(), total @ np.linalg.pinv(covariance) @ total)), ratio


def findings_from_diagnostics(
    ages: FloatArray, diagnostics: Sequence[AnyDiagnostics], fitted: BoolArray, *, is_robust: bool
) -> list[Finding]:
    """For a model stored without findings, with the causes of failed ages. DR `is_robust`."""
    rows: dict[float, Any] = {}
    failed = []
    for age, row, is_fitted in zip(ages.tolist(), diagnostics, fitted, strict=True):
        if is_fitted:
            rows[age] = row
        elif code := _cause_of_failure(row):
            failed.append(Finding.of(code, [age]))
    if isinstance(diagnostics[0], TruncationDiagnostics):
        return [*merged(failed), *truncation_findings(rows)]
    variances = {age: _stored_mean_weight_variance(row) for age, row in rows.items()}
    return [*merged(failed), *ipcw_findings(rows, variances, is_robust=is_robust)]


def _cause_of_failure(row: AnyDiagnostics) -> str | None:
    if isinstance(row, TruncationDiagnostics):
        needed = {"nobody_at_risk": row.fewest_at_risk, "no_case": row.cases}
    else:
        needed = {"nobody_entered": row.at_risk, "no_case": row.cases, "no_control": row.controls}
    return next((code for code, count in needed.items() if count == 0), None)
