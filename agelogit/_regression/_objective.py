"""The concave function whose gradient is the estimating equation (formula 2 of the manual).

It is  sum w (r eta - log(1 + exp eta)),  also where r lies outside [0, 1], summed over one age
or several. The coefficients at each age are `maps[age] @ params`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyevd

from agelogit._regression._design import Design
from agelogit._regression._newton import Point
from agelogit._utils import (
    ROWS_IN_CACHE,
    FloatArray,
    Kernel,
    add_moments,
    combine,
    vector_exp,
)

EXTREME = 15.0  # log-odds past which a subject tells nothing more
MOVING = 1e-2  # a change in log-odds that a converging fit no longer makes
_SINGULAR = 1e-12  # an eigenvalue of a correlation matrix


class Summand(NamedTuple):
    """One age's part of the sum. All ages' designs have the same terms on the same scale."""

    design: Design
    response: FloatArray
    weight: FloatArray  # it includes the sample weight


class Objective:
    def __init__(self, summands: Sequence[Summand], maps: FloatArray, penalty: float) -> None:
        self.summands, self.maps, self.penalty = summands, maps, penalty
        self.masses = [weight.sum() for _, _, weight in summands]
        self.totals = [
            design.matrix @ (response * weight) for design, response, weight in summands
        ]  # sum w r x, which does not change with the parameters
        self.ridge = np.zeros((maps.shape[2], maps.shape[2]))
        if penalty:
            for mass, to_age in zip(self.masses, maps, strict=True):
                self.ridge += penalty * mass * to_age[1:].T @ to_age[1:]

    def __call__(self, params: FloatArray) -> Point:
        """The gradient  sum w x (r - p),  and  H = sum w p (1 - p) x x',  with the penalty's."""
        gradient, information = -self.ridge @ params, self.ridge.copy()
        for summand, total, to_age in zip(self.summands, self.totals, self.maps, strict=True):
            score, curvature = total.copy(), np.zeros((len(total), len(total)))
            _add_logistic(summand.design.matrix, summand.weight, to_age @ params, score, curvature)
            gradient += score @ to_age
            information += to_age.T @ curvature @ to_age
        return Point(params, gradient, information)

    def log_odds(self, params: FloatArray) -> Iterator[FloatArray]:
        """For each age, eta: 0 where the weight is 0."""
        for (design, _, weight), coef in zip(self.summands, self.maps @ params, strict=True):
            yield (coef @ design.matrix) * (weight > 0)

    def largest(self, params: FloatArray, matters_above: float) -> float:
        """The largest absolute log-odds, or a cheap bound on it if that is small enough."""
        pairs = zip(np.abs(self.maps @ params), self.summands, strict=True)
        bound = max(size @ summand.design.reach for size, summand in pairs)
        if bound <= matters_above:
            return bound
        return max(max(values.max(), -values.min()) for values in self.log_odds(params))

    def is_unbounded_along(self, direction: FloatArray) -> bool:
        """Formula 3: whether the function keeps rising far out, which proves there is no root."""
        rise = sum(
            total @ coef for total, coef in zip(self.totals, self.maps @ direction, strict=True)
        )
        size = 0.0
        for values, summand in zip(self.log_odds(direction), self.summands, strict=True):
            rise -= summand.weight @ np.maximum(values, 0.0)
            size += float(summand.weight @ np.abs(values))
        return bool(rise > 1e-9 * size)

    def runaway(self, params: FloatArray, step: FloatArray) -> FloatArray:
        """The directions on which only subjects whose log-odds run off have any bearing."""
        settled, everyone = np.zeros((2, len(params), len(params)))
        states = zip(
            self.summands, self.log_odds(params), self.log_odds(step), self.maps, strict=True
        )
        for (design, _, weight), now, change, to_age in states:
            stays = (weight > 0) & (np.abs(now) < EXTREME) & (np.abs(change) < MOVING)
            settled += to_age.T @ design.gram(stays * 1.0) @ to_age
            everyone += to_age.T @ design.gram((weight > 0) * 1.0) @ to_age
        return null_space(settled, everyone.diagonal())


@Kernel
def _add_logistic(
    x: FloatArray, weight: FloatArray, coef: FloatArray, score: FloatArray, curvature: FloatArray
) -> None:
    """Take  sum w p x  from the score, and add  sum w p (1 - p) x x'  to the curvature."""
    room = np.empty((2, ROWS_IN_CACHE))
    for start in range(0, len(weight), ROWS_IN_CACHE):
        own = weight[start : start + ROWS_IN_CACHE]
        first, second = room[0, : len(own)], room[1, : len(own)]
        combine(x, start, coef, first)
        for at in range(len(own)):
            risk = 1 / (1 + vector_exp(-first[at]))
            first[at], second[at] = -own[at] * risk, own[at] * risk * (1 - risk)
        add_moments(x, start, first, second, score, curvature)


def null_space(gram: FloatArray, diagonal: FloatArray) -> FloatArray:
    """Unit directions in which a Gram matrix vanishes, judged on the scale of `diagonal`."""
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors, _ = dsyevd(gram / root / root[:, None])
    if values[0] >= _SINGULAR:
        return vectors[:, :0]
    directions = vectors[:, values < _SINGULAR] / root[:, None]
    return directions / np.linalg.norm(directions, axis=0)
