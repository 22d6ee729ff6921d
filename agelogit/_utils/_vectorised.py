"""Compiled pieces that use the processor's vector units, which NumPy's exp mostly does not."""

import numpy as np

from agelogit._utils._compiling import Kernel, kernel_part
from agelogit._utils._typing import FloatArray

ROWS_IN_CACHE = 256  # of a dozen terms, in the first-level cache


@kernel_part
def vector_exp(x: float) -> float:
    """exp(x) = 2^k exp(r), with r by its Taylor series. x is held within -708 to 709."""
    x = min(max(x, -708.0), 709.0)
    k = np.rint(x * 1.4426950408889634)
    r, series = x - k * 0.6931471805599453, 1 / 479001600
    series = ((series * r + 1 / 39916800) * r + 1 / 3628800) * r + 1 / 362880
    series = (((series * r + 1 / 40320) * r + 1 / 5040) * r + 1 / 720) * r + 1 / 120
    series = ((((series * r + 1 / 24) * r + 1 / 6) * r + 1 / 2) * r + 1) * r + 1
    return series * np.int64((np.int64(np.int32(k)) + 1023) << 52).view(np.float64)


@Kernel
def _exp_of_all(values: FloatArray, lowest: float, highest: float) -> None:
    for at in range(len(values)):
        values[at] = vector_exp(min(max(values[at], lowest), highest))


def exp_in_place(
    values: FloatArray, lowest: float = -np.inf, highest: float = np.inf
) -> FloatArray:
    """Of a new, contiguous array of doubles, each first held within the bounds."""
    _exp_of_all(values.reshape(-1), float(lowest), float(highest))
    return values


@kernel_part
def combine(x: FloatArray, start: int, coef: FloatArray, out: FloatArray) -> None:
    """out = coef' x, for as many columns of x from `start` on as `out` is long."""
    for at in range(len(out)):
        out[at] = 0.0
    for term in range(len(coef)):
        row, factor = x[term, start:], coef[term]
        for at in range(len(out)):
            out[at] += factor * row[at]


@kernel_part
def add_moments(
    x: FloatArray,
    start: int,
    first: FloatArray,
    second: FloatArray,
    totals: FloatArray,
    gram: FloatArray,
) -> None:
    """Add  sum first x  to `totals`, and  sum second x x'  to `gram`."""
    for a in range(len(totals)):
        own, total = x[a, start:], 0.0
        for at in range(len(first)):
            total += first[at] * own[at]
        totals[a] += total
    # Two rows by four columns of `gram` share their loads. Past its edge, the last is done again.
    last = len(totals) - 1
    for a in range(0, last + 1, 2):
        upper, lower = x[a, start:], x[min(a + 1, last), start:]
        for b in range(0, a + 1, 4):
            x0, x1 = x[b, start:], x[min(b + 1, last), start:]
            x2, x3 = x[min(b + 2, last), start:], x[min(b + 3, last), start:]
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = 0.0
            for at in range(len(second)):
                s, t = second[at] * upper[at], second[at] * lower[at]
                s0, s1, s2, s3 = s0 + s * x0[at], s1 + s * x1[at], s2 + s * x2[at], s3 + s * x3[at]
                t0, t1, t2, t3 = t0 + t * x0[at], t1 + t * x1[at], t2 + t * x2[at], t3 + t * x3[at]
            for place, found in enumerate((s0, s1, s2, s3, t0, t1, t2, t3)):
                if b + place % 4 <= a + place // 4 <= last:
                    gram[a + place // 4, b + place % 4] += found
    for a in range(len(totals)):
        for b in range(a):
            gram[b, a] = gram[a, b]
