import numpy as np
import pytest

from agelogit._data import Range, range_of


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.arange(1.0, 101), Range(5, 96)),
        (
            [-900, -800, -700, -600, *np.linspace(50.3, 99.3, 50), 200, 300, 400, 500],
            Range(50, 100),
        ),
        ([0.37] * 5 + [480] * 5, Range(0.3, 480)),
        ([-0.0123] * 5 + [-0.0011] * 5, Range(-0.0125, -0.001)),
        ([7.3] * 10, Range(7.2, 7.4)),
        ([0] * 9000 + [1], Range(0, 1, is_binary=True)),
        ([0] * 9001 + [2], Range(0, 0)),
        (np.arange(9.0), None),
        ([-np.inf] * 5 + [3] * 5, None),
    ],
)
def test_it_is_the_fifth_value_from_each_end_rounded_outward(values, expected):
    assert range_of(np.array(values, dtype=float)) == expected


@pytest.mark.parametrize("order", [np.sort, np.flip, np.asarray])
def test_a_long_column_gives_what_its_ends_alone_give(order):
    values = order(np.random.default_rng(0).standard_cauchy(50_000))
    ends = np.sort(values)[[*range(5), *range(-5, 0)]]
    found = range_of(values)
    assert found == range_of(ends)
    assert found.low <= ends[4] < ends[5] <= found.high


def test_the_typical_value_is_a_rounded_median_and_so_nobodys_own():
    values = np.random.default_rng(0).lognormal(size=501)
    assert range_of(values).typical == round(np.median(values), 1)
    assert range_of(1000 * values).typical == round(1000 * np.median(values), -2)
    assert range_of(np.repeat([0.0, 1.0, 2.0], [20, 1, 21])).typical == 1
    assert range_of(np.repeat([0.0, 1.0], [20, 21])).typical == 1
