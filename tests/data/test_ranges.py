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
