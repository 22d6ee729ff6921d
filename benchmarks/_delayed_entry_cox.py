"""Risks from cause-specific Cox models on the age scale: the usual analysis of an adult cohort."""

from collections.abc import Sequence

import numpy as np


def cox_risks(x: np.ndarray, y: np.ndarray, start_age: float, ages: Sequence[float]) -> np.ndarray:
    """Subjects by ages, from the starting age on. Event ages must be untied."""
    entry = np.maximum(y["entry"], start_age)
    seen = y["time"] > entry
    causes = [y[name][seen] for name in ("event", "competing") if name in y.dtype.names]
    steps = np.linspace(start_age, max(ages), 301)
    hazards = []
    for happened in causes:
        coef, times, jumps = _fit(x[seen], entry[seen], y["time"][seen], happened)
        hazards.append(np.outer(np.exp(x @ coef), np.histogram(times, steps, weights=jumps)[0]))
    total = np.sum(hazards, axis=0)
    drops = -np.diff(np.exp(-np.cumsum(total, axis=1)), prepend=1)
    incidence = np.cumsum(drops * hazards[0] / np.maximum(total, 1e-300), axis=1)
    return incidence[:, np.searchsorted(steps, np.array(ages) - 1e-9) - 1]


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
    for _ in range(8):
        risk = np.exp(x @ coef)
        jumps = 1 / at_risk_sum(risk)
        means = np.array([at_risk_sum(risk * column) * jumps for column in x.T])
        gathered = np.append(0.0, np.cumsum(jumps))
        expected = risk * (gathered[last] - gathered[first])
        information = (x.T * expected) @ x - means @ means.T
        coef += np.linalg.solve(information, (happened - expected) @ x)
    return coef, times, jumps
