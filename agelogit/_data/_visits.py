"""A row for each visit: which of them stands for each subject at a start age."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from agelogit._data._columns import as_column, check_length, in_decimal, refuse_rows
from agelogit._data._origin import TimeOrigin
from agelogit._data._outcome import Outcome
from agelogit._findings import Finding
from agelogit._utils import FloatArray, IntArray, message, noise

_MOST_OUTSIDE = 0.5  # the share of visits before entry or after exit: a rule of thumb


@dataclass(frozen=True)
class Visits:
    """Without visits, each row is a subject whose columns are known from the start."""

    outcome: Outcome  # by row
    subject: pd.Series | None = None
    measured_at: FloatArray | None = None
    order: IntArray | None = None  # by subject, then by age

    @classmethod
    def of(cls, outcome: Outcome, subject: Any, measured_at: Any, **per_subject: Any) -> Self:
        """`per_subject` holds other arguments on which a subject's rows must agree."""
        if subject is None and measured_at is None:
            return cls(outcome)
        if subject is None or measured_at is None:
            text = "With a row for each visit, give both {arg.subject} and {arg.measured_at}."
            raise ValueError(message(text))
        labels, given = as_column("subject", subject), as_column("measured_at", measured_at)
        check_length("subject", len(labels), len(outcome))
        check_length("measured_at", len(given), len(outcome))
        refuse_rows(
            labels.isna().to_numpy(), "is missing", "Correct or drop those rows.", "subject"
        )
        ages = np.full(len(given), np.nan)
        if given.dtype.kind not in "mM":  # pandas would count the nanoseconds
            ages = pd.to_numeric(in_decimal(given), errors="coerce").to_numpy(
                float, na_value=np.nan
            )
        remedy = message("Give each measurement's age, on the clock of {arg.y}.")
        refuse_rows(~np.isfinite(ages), "is missing or not a number", remedy, "measured_at")
        order = np.lexsort((ages, pd.factorize(labels)[0]))
        _check_subjects(outcome, labels, ages, order, per_subject)
        return cls(outcome, labels, ages, order)

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """On another clock than the outcome's, a later measurement could pass for a known one."""
        if (ages := self.measured_at) is None:
            return ()
        before, after = (
            ages < self.outcome.entry - noise(ages),
            ages > self.outcome.time + noise(ages),
        )
        if np.mean(before | after) <= _MOST_OUTSIDE:
            return ()
        counts = {"before": before.sum(), "after": after.sum(), "count": len(ages)}
        return (Finding.of("visits_outside_follow_up", (), **counts),)

    def at(self, start_age: float) -> tuple[IntArray, dict[str, float]]:
        """One row for each subject under observation at this age, and figures on their visits.

        It is the last row measured by then. Subjects with none are left out, and counted.
        """
        is_observed = TimeOrigin(start_age, is_landmark=True).analysed(self.outcome)
        if self.subject is None or self.measured_at is None or self.order is None:
            return np.flatnonzero(is_observed), {}
        is_known = self.measured_at <= start_age + noise(np.array(start_age))
        known = self.order[(is_observed & is_known)[self.order]]
        rows = known[~self.subject.iloc[known].duplicated(keep="last").to_numpy()]
        # In an order that no later row can change, since the forest draws rows by position.
        rows = np.sort(rows)
        lags = pd.Series(start_age - self.measured_at[rows]).clip(lower=0)  # 0 but for rounding
        return rows, {
            "without_measurement": self.subject[is_observed].nunique() - len(rows),
            "median_time_since_measurement": lags.median(),
            "longest_time_since_measurement": lags.max(),
        }


def _check_subjects(
    outcome: Outcome,
    subject: pd.Series,
    ages: FloatArray,
    order: IntArray,
    per_subject: dict[str, Any],
) -> None:
    """Each row is set beside its subject's next."""
    rows, later = order[:-1], order[1:]
    codes = pd.factorize(subject)[0]
    is_same = codes[rows] == codes[later]

    def refuse(bad: Any, fault: str, **fields: Any) -> None:
        if (bad := is_same & bad).any():
            pair = sorted([int(rows[bad][0]), int(later[bad][0])])
            fields |= {"who": subject.iloc[pair[:1]].tolist()[0], "pair": pair}
            text = "Rows {pair[0]:row} and {pair[1]:row} of the subject {who!r} " + fault
            count = len(np.unique(codes[rows[bad]]))
            raise ValueError(
                message(text + " {count} subject(s) have such rows.", count=count, **fields)
            )

    fields = [
        outcome.time,
        outcome.entry,
        outcome.event,
        outcome.competing,
        outcome.censor_time,
    ]
    refuse(
        np.any([one[rows] != one[later] for one in fields if one is not None], axis=0),
        "disagree on the outcome. Repeat the subject's entry, exit and status in each row.",
    )
    for name, values in per_subject.items():
        if values is not None:
            own = pd.factorize(as_column(name, values))[0]
            refuse(own[rows] != own[later], "disagree on {name:arg}. Give one value.", name=name)
    refuse(
        ages[later] - ages[rows] <= noise(ages[rows]),
        "are measured at the same age. Keep one of them.",
    )
