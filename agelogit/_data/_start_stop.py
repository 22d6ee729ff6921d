"""Tell start-stop rows of one subject from a cluster of different subjects.

In both, one row may begin at the age at which another ends. Among different subjects that is
chance, and common in whole years. So one such link proves nothing: their share decides.
"""

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from agelogit._data._outcome import Outcome
from agelogit._utils import BoolArray, FloatArray, IntArray

_BY_CHANCE = 1e-3  # a probability that counts as none
_MOST, _SOME = 2 / 3, 0.1


def continuing_rows(outcome: Outcome, cluster: IntArray) -> BoolArray:
    """The rows that carry on another row of their cluster; none if chance explains them."""
    found = np.zeros(len(outcome), dtype=bool)
    rows = np.flatnonzero(outcome.entry < outcome.time)
    if not len(rows) or outcome.entry[rows].max() < outcome.time[rows].min():
        return found
    rows = rows[np.lexsort((outcome.entry[rows], cluster[rows]))]
    group, later = cluster[rows], np.append(False, np.diff(cluster[rows]) == 0)
    codes, ages = pd.factorize(np.append(outcome.entry[rows], outcome.time[rows]))
    start, stop = codes.reshape(2, -1)
    # The chance that a subject drawn from the whole cohort exits at this row's entry age.
    chance = np.bincount(stop, minlength=len(ages))[start] / len(rows)

    # Clusters that are subjects: their rows follow each other without overlap.
    links = later & (start == np.roll(stop, 1))
    if not _beyond_chance(links[later], chance[later], _MOST):
        # Clusters of several split subjects show only where ages are too fine to meet by chance.
        chance = np.minimum(chance * (np.bincount(group)[group] - 1), 1)
        if not later.any() or chance[later].mean() > 10 * _BY_CHANCE:
            return found
        ends = (group * len(ages) + stop)[outcome.censored[rows]]
        links = pd.Index(group * len(ages) + start).isin(ends)
        if not _beyond_chance(links[later], chance[later], _SOME):
            return found
    found[rows[links]] = True
    return found


def _beyond_chance(links: BoolArray, chance: FloatArray, share: float) -> bool:
    n_links = int(links.sum())
    if n_links <= share * len(links):
        return False
    return bool(bdtrc(n_links - 1, len(links), chance.mean()) < _BY_CHANCE)
