"""Find columns of X that repeat the outcome, as when a whole data frame is passed.

A censoring model that sees them predicts censoring perfectly, so the weights fall to 1 and the
censored are in effect dropped.
"""

import numpy as np
from scipy.stats import rankdata

from agelogit._data._cohort import Cohort
from agelogit._utils import BoolArray, FloatArray

_ROWS_PER_GROUP = 200
_FEWEST_PER_GROUP = 10  # with fewer, a covariate can match the outcome by chance
_MOST_LABELS = 5
_SAME_ORDER = 0.999


def outcome_columns(cohort: Cohort) -> list[int]:
    """Those that order subjects as the exit age or the follow-up does, or say who is censored."""
    censored = cohort.outcome.censored
    groups = [np.flatnonzero(mask) for mask in (censored, ~censored)]
    if min(map(len, groups)) < _FEWEST_PER_GROUP:
        return []
    rows = np.concatenate([group[:: -(-len(group) // _ROWS_PER_GROUP)] for group in groups])
    outcome, values = cohort.outcome.take(rows), cohort.features.values[rows]
    ends = [outcome.time] if outcome.censor_time is None else [outcome.time, outcome.censor_time]
    times = [outcome.entry, *ends, *(np.round(end - outcome.entry, 9) for end in ends)]
    ranks = rankdata(np.column_stack([*times, values]), axis=0) - (len(rows) + 1) / 2
    ranks /= np.maximum(np.linalg.norm(ranks, axis=0), 1e-9)
    with_entry, *with_ends = ranks[:, : len(times)].T @ ranks[:, len(times) :]
    # Where follow-up is short, the entry age orders subjects as the exit age does.
    timing = np.max(with_ends, axis=0) > np.maximum(_SAME_ORDER, with_entry + 1e-9)
    return [
        at for at, column in enumerate(values.T) if timing[at] or _tells(column, outcome.censored)
    ]


def _tells(column: FloatArray, censored: BoolArray) -> bool:
    yes, no = set(column[censored].tolist()), set(column[~censored].tolist())
    return len(yes) + len(no) <= _MOST_LABELS and yes.isdisjoint(no)
