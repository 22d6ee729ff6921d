"""The findings of a model that was stored without them, as far as its diagnostics show them."""

from collections.abc import Sequence
from typing import Any

from agelogit._approaches._checks_from_entry import ipcw_findings, stored_mean_weight_variance
from agelogit._approaches._checks_from_start_age import truncation_findings
from agelogit._approaches._interface import AnyDiagnostics, TruncationDiagnostics
from agelogit._findings import Finding, merged
from agelogit._utils import BoolArray, FloatArray


def findings_from_diagnostics(
    ages: FloatArray, diagnostics: Sequence[AnyDiagnostics], fitted: BoolArray, *, is_robust: bool
) -> list[Finding]:
    """With the cause of each failed age that its counts explain. `is_robust` is true for DR."""
    rows: dict[float, Any] = {}
    failed = []
    for age, row, is_fitted in zip(ages.tolist(), diagnostics, fitted, strict=True):
        if is_fitted:
            rows[age] = row
        elif code := _cause_of_failure(row):
            failed.append(Finding.of(code, [age]))
    if isinstance(diagnostics[0], TruncationDiagnostics):
        return [*merged(failed), *truncation_findings(rows)]
    variances = {age: stored_mean_weight_variance(row) for age, row in rows.items()}
    return [*merged(failed), *ipcw_findings(rows, variances, is_robust=is_robust)]


def _cause_of_failure(row: AnyDiagnostics) -> str | None:
    if isinstance(row, TruncationDiagnostics):
        needed = {"nobody_at_risk": row.fewest_at_risk, "no_case": row.cases}
    else:
        needed = {"nobody_entered": row.at_risk, "no_case": row.cases, "no_control": row.controls}
    return next((code for code, count in needed.items() if count == 0), None)
