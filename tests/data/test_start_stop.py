"""Start-stop rows are refused, and clusters of different subjects are not."""

import numpy as np
import pytest

from agelogit import make_outcome
from agelogit._data._cohort import read_cohort
from tests.oracles import A, blank, with_km


def split(n, n_split, rounded, event_at_cut=False):
    """The first subjects have two rows each, and the rows are shuffled."""
    rng = np.random.default_rng(0)
    entry, cut, end = rounded(np.cumsum(rng.uniform(1, 15, (3, n)), axis=0))
    cut[n_split:] = entry[n_split:]
    y = make_outcome(
        np.append(cut[:n_split], end),
        np.append(np.full(n_split, event_at_cut), rng.random(n) < 0.4),
        entry=np.append(entry[:n_split], cut),
    )
    order = rng.permutation(len(y))
    return y[order], np.append(np.arange(n_split), np.arange(n))[order]


@pytest.mark.parametrize("rounded", [np.asarray, np.round])
@pytest.mark.parametrize("n_split", [4, 300])
@pytest.mark.parametrize("recurrent", [False, True])
def test_rows_of_one_subject_are_refused(rounded, n_split, recurrent):
    y, subject = split(300, n_split, rounded, recurrent)
    with pytest.raises(ValueError, match=rf"start-stop.* {n_split} row.*one row per subject"):
        with_km(A, 20).fit(blank(y), y, cluster=subject)


def test_they_are_found_within_families_too():
    y, subject = split(2000, 2000, np.asarray)
    with pytest.raises(ValueError, match="start-stop"):
        read_cohort(None, y, cluster=subject // 4)


def test_a_cut_at_one_age_for_all_is_found_and_rows_count_as_the_caller_s():
    y = make_outcome([3] + [5, 9] * 40, [0] + [0, 1] * 40, entry=[0] + [0, 5] * 40)
    with pytest.raises(ValueError, match=r"40 row\(s\), first in row 2\."):
        read_cohort(None, y, [0] + [1] * 80, (np.arange(81) + 1) // 2)


@pytest.mark.parametrize("size", [2, 5, 100])
@pytest.mark.parametrize("spread", [0, 2, 20])
@pytest.mark.parametrize("longest", [1, 3, 15])
@pytest.mark.parametrize("per_year", [1, 12])
def test_relatives_who_meet_by_chance_are_accepted(size, spread, longest, per_year):
    rng = np.random.default_rng(0)
    for n_clusters in (3, 30, 300):
        family = np.repeat(np.arange(n_clusters), size)
        start = rng.integers(40 * per_year, size=n_clusters)[family]
        entry = start + rng.integers(spread * per_year + 1, size=len(family))
        end = entry + rng.integers(1, longest * per_year + 1, len(family))
        y = make_outcome(end / per_year, rng.random(len(end)) < 0.3, entry=entry / per_year)
        assert len(read_cohort(None, y, cluster=family)) == len(y)
