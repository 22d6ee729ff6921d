"""A checked outcome, and who is at risk, a case or censored at an age."""

import zlib
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from agelogit._utils import BoolArray, FloatArray, Rows, matched

#: Who takes part at an age. With a term for the time at risk, that time must be above 0.
RiskSet: TypeAlias = Literal["entered", "entered before", "all"]


@dataclass(frozen=True)
class Status:
    """The cohort at one age. Nobody outside the risk set is a case or has a known status."""

    age: float
    at_risk: BoolArray
    is_case: BoolArray
    is_known: BoolArray

    @property
    def is_control(self) -> BoolArray:
        return self.is_known & ~self.is_case

    @property
    def is_censored(self) -> BoolArray:
        return self.at_risk & ~self.is_known


@dataclass(frozen=True)
class Outcome:
    """One contiguous array per field. `entry` is 0 and `competing` is False where not given."""

    time: FloatArray
    event: BoolArray
    entry: FloatArray
    competing: BoolArray
    censor_time: FloatArray | None = None

    def __len__(self) -> int:
        return len(self.time)

    @property
    def censored(self) -> BoolArray:
        return ~(self.event | self.competing)

    def checksum(self) -> int:
        """By which a model knows the subjects that it was fitted on."""
        total = 0
        for field in (self.time, self.entry, self.event, self.competing):
            total = zlib.crc32(field.tobytes(), total)
        return total

    def take(self, rows: Rows) -> "Outcome":
        censor_time = None if self.censor_time is None else self.censor_time[rows]
        return Outcome(
            self.time[rows], self.event[rows], self.entry[rows], self.competing[rows], censor_time
        )

    def own_ages(self, ages: FloatArray) -> FloatArray:
        """Each age, or the cohort's number for it, where the two differ only by rounding noise."""
        if np.array_equal(ages, ages.round(4)):  # reading put all ages near these onto them
            return ages
        columns = [self.time, self.entry, *([] if self.censor_time is None else [self.censor_time])]
        return matched(ages, np.concatenate(columns))

    def at_risk(self, age: float, risk_set: RiskSet, rows: Rows = slice(None)) -> BoolArray:
        entry = self.entry[rows]
        return entry < age if risk_set == "entered before" else (entry <= age) | (risk_set == "all")

    def status(self, age: float, risk_set: RiskSet = "entered") -> Status:
        """At one instant entries come first, then events, then censorings."""
        at_risk = self.at_risk(age, risk_set)
        is_case = at_risk & self.event & (self.time <= age)
        is_known = at_risk & ((self.time >= age) | ~self.censored)
        return Status(age, at_risk, is_case, is_known)
