"""Risks from cause-specific Cox models on the age scale: the usual analysis of an adult cohort."""

from collections.abc import Sequence

import numpy as np


def cox_risks(
    x: np.ndarray,
    y: np.ndarray,
    start_age: float,
    ages: Sequence[float],
    new: np.ndarray | None = None,
    new_entry: np.ndarray | None = None,
) -> np.ndarray:
    """Subjects by ages, from the starting age on, or from each `new_entry`. Ties are Breslow's."""
    entry = np.maximum(y["entry"], start_age) if "entry" in y.dtype.names else np.zeros(len(y))
    seen, centre = y["time"] > entry, x.mean(axis=0)
    steps = np.union1d(np.linspace(start_age, max(ages), 301), ages)
    new, hazards = x if new is None else new, []
    for happened in causes_of(y):
        coef, times, jumps = _fit(x[seen] - centre, entry[seen], y["time"][seen], happened[seen])
        baseline = np.diff(np.append(0, jumps.cumsum())[np.searchsorted(times, steps, "right")])
        hazards.append(np.outer(np.exp((new - centre) @ coef), baseline))
        if new_entry is not None:
            hazards[-1] *= np.clip((steps[1:] - new_entry[:, None]) / np.diff(steps), 0, 1)
    return incidence(hazards)[:, np.searchsorted(steps, ages) - 1]


def causes_of(y: np.ndarray) -> list[np.ndarray]:
    """Who has the event, and who a competing one if anybody does."""
    return [y[name] for name in ("event", "competing") if name in y.dtype.names and y[name].any()]


def incidence(hazards: Sequence[np.ndarray]) -> np.ndarray:
    """Of the first cause, from each cause's hazards as subjects by steps."""
    total = np.sum(hazards, axis=0)
    drops = -np.diff(np.exp(-np.cumsum(total, axis=1)), prepend=1)
    return np.cumsum(drops * hazards[0] / np.maximum(total, 1e-300), axis=1)


def _fit(
    x: np.ndarray, entry: np.ndarray, time: np.ndarray, happened: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients, and Breslow's jumps with their ages."""
    times = np.sort(time[happened])
    first, last = (np.searchsorted(times, ages, side="right") for ages in (entry, time))

    def at_risk_sum(values: np.ndarray) -> np.ndarray:
        size = len(times) + 1
        return np.cumsum(np.bincount(first, values, size) - np.bincount(last, values, size))[:-1]

    coef = np.zeros(x.shape[1])
    for _ in range(30):
        risk = np.exp(x @ coef)
        jumps = 1 / at_risk_sum(risk)
        means = np.array([at_risk_sum(risk * column) * jumps for column in x.T])
        gathered = np.append(0.0, np.cumsum(jumps))
        expected = risk * (gathered[last] - gathered[first])
        information = (x.T * expected) @ x - means @ means.T
        step = np.linalg.lstsq(information, (happened - expected) @ x)[0]
        if (length := np.abs(x @ step).max()) < 1e-6:
            break
        coef += step * min(1, 3 / length)
    return coef, times, jumps
