"""Two ways in which a root can be less sure than its Wald interval says."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agelogit._regression._design import Design
from agelogit._regression._objective import Summand
from agelogit._utils import FloatArray, row_blocks

_BLOCK = 8192


@dataclass(frozen=True)
class AtRoot:
    """One age's equation at its fitted coefficients, which are on the design's scale."""

    summand: Summand
    coef: FloatArray
    copies: FloatArray | None  # how many independent subjects each row is, if not one

    @cached_property
    def risk(self) -> FloatArray:
        return self.summand.design.risk(self.coef)

    @cached_property
    def _inverse(self) -> FloatArray:
        design, _, weight = self.summand
        information = design.gram(weight * self.risk * (1 - self.risk))
        return np.linalg.pinv(information, rcond=1e-12, hermitian=True)

    @cached_property
    def _influence(self) -> FloatArray:
        """For each term on the caller's scale: its subjects' summed squares, cubes, and largest."""
        design, response, weight = self.summand
        to_terms, residual = design.to_raw @ self._inverse, weight * (response - self.risk)
        second, third, largest = sums = np.zeros((3, len(to_terms)))
        for rows in row_blocks(len(residual), _BLOCK):
            influence = (to_terms @ design.matrix[:, rows]) * residual[rows]
            each = influence if self.copies is None else influence / self.copies[rows]
            np.maximum(largest, np.maximum(each.max(axis=1), -each.min(axis=1)), out=largest)
            influence = influence * each
            second += influence.sum(axis=1)
            third += np.einsum("tn,tn->t", influence, each)
        return sums

    def skewness(self) -> FloatArray:
        """Formula 12 of the manual, for each term.

        It is 1 for the log odds ratio of a group with few cases, -1 if it is the reference that
        has few, and near 0 where no side of the comparison is sparse.
        """
        second, third, _ = self._influence
        return np.divide(third, second**2, out=np.zeros(len(third)), where=second**2 > 0)

    def largest_influence(self) -> float:
        """The most that one subject moves any coefficient, in its standard errors."""
        second, _, largest = self._influence
        return float(np.max(largest / np.sqrt(np.where(second > 0, second, np.inf))))

    def margin_of_root(self) -> tuple[float, FloatArray]:
        """Formula 13: how many standard errors the root is from being lost, and in what direction.

        Only responses above 1 can take it away. The directions tried are the coefficients' own,
        and that in which they would move if those responses grew.
        """
        design, response, weight = self.summand
        excess = weight * np.maximum(response - 1, 0.0)
        margins = [(np.inf, self.coef)]
        for direction in (self.coef, self._inverse @ (design.matrix @ excess)):
            along = direction @ design.matrix
            above = np.maximum(along, 0.0)
            noise = excess * above
            spread = np.sqrt(noise @ (noise if self.copies is None else noise / self.copies))
            if spread > 0:
                margins.append((float(weight @ (above - response * along) / spread), direction))
        return min(margins, key=lambda pair: pair[0])


def leading_terms(design: Design, direction: FloatArray) -> list[str]:
    """The terms that a direction moves the most. It is (terms,), or (ages, terms)."""
    size = np.abs(np.atleast_2d(direction)).max(axis=0)[1:]
    return [design.terms[1 + at] for at in np.flatnonzero(size > 0.25 * size.max(initial=0.0))]
