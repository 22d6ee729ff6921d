"""Any censoring model, on the time since entry."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from agelogit._data import Features
from agelogit._utils import BoolArray, FloatArray, check_age, noise
from agelogit.censoring._adapters import adapt
from agelogit.censoring._base import CensoringModel, Durations, Linearization, Loads
from agelogit.censoring._kaplan_meier import KaplanMeier

# Subtracting entry ages leaves rounding noise, which would break ties at random.
_DECIMALS = 10


class GapTime(CensoringModel):
    """A censoring model on the clock C - V - offset, where V is the entry age.

    Follow-up that ends with the study depends on the time since entry, not on age. Around a
    Cox model this is the gap-time Cox model of Zhou, Hu, Xiong and Yuan (2026), arXiv:2603.23767.

    Parameters
    ----------
    estimator : survival estimator
        Any model that `censoring_model` takes.
    offset : float, default=0.0
        The time after entry in which nobody can be censored. A censoring there is an error,
        and an event there has G = 1.

    Attributes
    ----------
    estimator_ : survival estimator
        The fitted copy.

    Examples
    --------
    >>> import numpy as np
    >>> from agelogit import AgeSpecificLogisticA, make_outcome
    >>> from agelogit.censoring import GapTime, KaplanMeier
    >>> y = make_outcome([11, 13, 14, 15], [0, 1, 0, 0], entry=[10, 11, 10, 12])
    >>> model = AgeSpecificLogisticA(14, censoring_model=GapTime(KaplanMeier()), covariates=[])
    >>> model.fit(np.zeros((4, 1)), y).weights_.round(2)
    array([0.  , 1.33, 2.67, 1.33])
    """

    _model: CensoringModel
    _landmark: float | None = None

    def __init__(self, estimator: Any, offset: float = 0.0) -> None:
        self.estimator = estimator
        self.offset = offset

    def _fit(self, durations: Durations) -> Self:
        check_age("offset", self.offset)
        self._landmark = durations.landmark
        if self._landmark is not None and not isinstance(self.estimator, KaplanMeier):
            raise ValueError(
                "With a start_age, GapTime takes only KaplanMeier: subjects reach that age at "
                f"different times since entry, and {type(self.estimator).__name__} cannot allow "
                "for such delayed entry. Leave GapTime out, and make the entry age a column of X."
            )
        self._model = adapt(self.estimator, durations.role)._fit(self._on_clock(durations)[0])
        self.estimator_ = self._model._exposed
        return self

    def _gap(self, ages: FloatArray, entry: FloatArray) -> FloatArray:
        return np.round(ages - entry - check_age("offset", self.offset), _DECIMALS)

    def _start(self, entry: FloatArray) -> FloatArray:
        """When each row comes under observation on this clock: at 0, or just after a landmark."""
        if self._landmark is None:
            return np.zeros(len(entry))
        return self._gap(np.array(self._landmark), entry) + 10.0**-_DECIMALS / 2

    def _on_clock(self, durations: Durations) -> tuple[Durations, BoolArray]:
        gap, start = (
            self._gap(durations.time, durations.own_entry),
            self._start(durations.own_entry),
        )
        # Tying the cohort's ages may have moved either end by a few times its noise.
        gap[(gap < 0) & (gap > -4 * noise(durations.time))] = 0.0
        early = durations.observed & (gap < 0)
        if early.any():
            # Rounded down, so that the offset in the message does work.
            shortest = np.floor((gap[early].min() + self.offset) * 1e6 + 1e-5) / 1e6
            raise ValueError(
                f"GapTime's offset of {self.offset:g} says that nobody is censored so soon after "
                f"entry, but {early.sum()} row(s) are, first row {early.argmax()}. "
                f"Lower offset to {shortest:.12g} or less."
            )
        exposed = durations.observed | (gap >= 0 if durations.ties_at_risk else gap > 0)
        if isinstance(self.estimator, CensoringModel) or not exposed.any():
            # Our models know that a row which leaves before 0 was never at risk, and without it
            # they might lose a whole stratum. Other libraries would give it some follow-up.
            exposed, gap = np.ones(len(gap), dtype=bool), np.maximum(gap, -(10.0**-_DECIMALS))
        return replace(durations, time=gap, entry=start, first_entry=None).take(exposed), exposed

    def _survival(
        self, features: Features, entry: FloatArray, queries: Sequence[FloatArray]
    ) -> list[FloatArray]:
        gaps = [self._gap(query, entry[:, None]) for query in queries]
        results = self._model._survival(features, self._start(entry), gaps)
        for gap, survival in zip(gaps, results, strict=True):
            survival[gap <= 0] = 1.0
        return results

    def _settled(self) -> dict[str, Any]:
        chosen = self._model._settled()
        return {f"estimator__{key.removeprefix('model__')}": chosen[key] for key in chosen}

    def _linearize(self, durations: Durations) -> Linearization:
        on_clock, exposed = self._on_clock(durations)
        inner, entry = self._model._linearize(on_clock), durations.own_entry[:, None]

        def influence(loads: Loads, design: FloatArray) -> FloatArray:
            moved = [(self._gap(ages, entry)[exposed], load[exposed]) for ages, load in loads]
            result = np.zeros(design.shape)
            result[:, exposed] = inner(moved, design[:, exposed])
            return result

        return influence
