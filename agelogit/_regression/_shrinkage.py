"""Borrow strength across ages: shrink each slope's curve towards a constant, as the data allow.

Every age keeps its intercept. A slope is a constant plus polynomials in age, whose prior has one
scale, tau, for each term. The ages' equations are linearised and combined by generalised least
squares under that prior, and tau is averaged over. The manual's page on smoothing has the formulas.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import block_diag, cho_factor, cho_solve
from scipy.special import softmax

from agelogit._regression._design import Design
from agelogit._regression._solver import Objective, Shrinkage, Solution, Summand, solve
from agelogit._utils import FloatArray, IntArray, subsample, thread_map

# The prior. These were chosen before any simulation, and not tuned.
_DEGREE = 5
_RISK_SHARE = 0.75  # of the polynomials' axis; the rest follows the rank of the age
_TAU_SCALE = 0.15  # of its half-Cauchy prior, in log-odds for each standard deviation of a column
_TAUS = np.geomspace(0.01, 0.9, 12)
_LOG_PRIOR = np.log(_TAUS / (1 + (_TAUS / _TAU_SCALE) ** 2))  # of cells equally wide in log tau
# Numerical settings. Results hardly change with a nugget from 0.001 to 0.1.
_NUGGET = 0.01  # without it, two ages with no case between them would be perfectly correlated
_MOST_ROWS = 8192  # for the working covariance, which only weights the ages
_REWEIGHTED_ROUNDS = 2
_SETTLED = 0.05  # a last move, in standard errors
_LONGEST = 2.0  # a move in any subject's log-odds over which the linearisation holds
_MOST_SWEEPS = 50


class CohortSize(NamedTuple):
    """What the weights alone do not say about the information in a cohort."""

    n_cases: float
    unit_weight: float  # sum s^2 / sum s for sampling weights, and 1 for frequencies
    meat: Callable[[Summand, FloatArray], FloatArray]  # the sandwich's, at one age's coefficients


def solve_shrunken(
    summands: Sequence[Summand],
    ranks: IntArray,
    constant: Sequence[int],
    size: CohortSize,
    *,
    penalty: float,
    max_iter: int,
    n_jobs: int | None,
) -> Solution:
    """`ranks` gives the order of the ages. The terms at the positions `constant` do not vary.

    The solution's bread turns the scores of all ages into the change of the coefficients.
    """
    summands, n_terms = [summands[at] for at in np.argsort(ranks)], len(summands[0].design.terms)
    ages = [Objective([one], np.eye(n_terms)[None], penalty) for one in summands]
    prior = _Prior.of(ages, constant, size.n_cases)
    # A stable start, which takes the ages as independent and so needs a stronger prior.
    strength = size.unit_weight * (len(ages) + 1) / 2
    strong = strength * prior.precision
    start = solve(summands, prior.maps, penalty=penalty, tol=1e-2, prior=strong, n_jobs=n_jobs)
    coef, stacked = start.coef, prior.maps.reshape(start.coef.size, -1)
    for n_iter in range(1, max_iter + 1):
        points = list(
            thread_map(lambda pair: pair[0](pair[1]), [*zip(ages, coef, strict=True)], n_jobs)
        )
        information = np.array([point.information for point in points])
        if n_iter == 1:
            working = _WorkingCovariance.of(summands, coef, information, size)
        if n_iter <= _REWEIGHTED_ROUNDS:
            factor = cho_factor(working.at(coef, information))
        slope = (information @ prior.maps).reshape(stacked.shape)
        combine = cho_solve(factor, slope).T  # from the ages' scores to the parameters'
        linearised = [point.gradient + point.information @ point.params for point in points]
        precision, score = combine @ slope, combine @ np.ravel(linearised)
        prior, between = prior.averaged(precision, score)
        posterior = np.linalg.inv(precision + prior.precision)
        step = prior.maps @ (posterior @ score) - coef
        se = np.sqrt(np.sum((stacked @ posterior) * stacked, axis=1))
        converged = n_iter >= _REWEIGHTED_ROUNDS and np.all(np.abs(step.ravel()) <= _SETTLED * se)
        length = max(age.largest(own, _LONGEST) for age, own in zip(ages, step, strict=True))
        coef = coef + step * (_LONGEST / max(length, _LONGEST))
        if converged:
            break
    bias = posterior @ prior.precision @ posterior + between
    cells = np.arange(coef.size).reshape(coef.shape)[ranks].ravel()  # in the caller's order
    stacked, combine = stacked[cells], combine[:, cells]
    # Censoring and clusters inflate the terms' variances unequally, which only the sandwich knows.
    without_inflation = min(1.0, size.unit_weight / working.dispersion.mean())
    shrinkage = Shrinkage(
        stacked @ bias @ stacked.T,
        without_inflation * stacked @ posterior @ precision @ posterior @ stacked.T,
        prior.effective_df(posterior @ precision),
    )
    bread, separated = stacked @ posterior @ combine, np.zeros((*coef.shape, 0))
    return Solution(coef[ranks], bread, separated, start.mean, n_iter, bool(converged), shrinkage)


def shrunken_covariance(
    sampling: FloatArray, shrinkage: Shrinkage, to_raw: FloatArray
) -> FloatArray:
    """The sampling covariance on the caller's scale, plus the expected square of the bias.

    The sandwich counts the cases that were seen, and so takes a group with none for certain. So in
    each direction the larger is used of it and the covariance that the fitted risks imply.
    """
    values, axes = np.linalg.eigh(shrinkage.expected)
    is_free = values > 1e-10 * values[-1]
    axes, root = axes[:, is_free], np.sqrt(values[is_free])
    whiten = np.linalg.solve(to_raw.T, axes / root)
    ratios, directions = np.linalg.eigh(whiten.T @ sampling @ whiten)
    lacking = (axes * root) @ directions * np.sqrt(np.maximum(1 - ratios, 0.0))
    added = to_raw @ (lacking @ lacking.T + shrinkage.bias) @ to_raw.T
    return sampling + (added + added.T) / 2


@dataclass(frozen=True)
class _Prior:
    """A normal prior on the intercepts, the constant parts, and each varying term's polynomials."""

    maps: FloatArray  # (ages, terms, parameters)
    precision: FloatArray
    varying: IntArray  # the terms that have polynomials
    curves: IntArray  # (varying terms, degrees): the positions of their parameters

    @classmethod
    def of(cls, ages: Sequence[Objective], constant: Sequence[int], n_cases: float) -> Self:
        design = ages[0].summands[0].design
        n_ages, n_terms = len(ages), len(design.terms)
        # More cases resolve finer detail, so that a large cohort's curves tend to the grid's.
        degree = min(max(_DEGREE, int(n_cases**0.25)), n_ages - 1)
        varying = np.array([at for at in range(1, n_terms) if degree and at not in constant], int)
        n_levels = 1 if 0 in constant else n_ages
        slopes = n_levels + np.arange(n_terms - 1)
        n_fixed = n_levels + len(slopes)
        curves = n_fixed + np.arange(len(varying) * degree).reshape(len(varying), degree)

        covariance = _covariance_of_columns([age.summands[0] for age in ages])
        risks = np.array([age.totals[0][0] / age.masses[0] for age in ages])
        polynomials = legvander(2 * _axis(risks) - 1, degree)[:, 1:] / np.arange(1, degree + 1)
        maps = np.zeros((n_ages, n_terms, n_fixed + curves.size))
        maps[:, 0, :n_levels] = 1.0 if 0 in constant else np.eye(n_ages)
        maps[:, np.arange(1, n_terms), slopes] = 1.0
        for term, own in zip(varying, curves, strict=True):
            maps[:, term, own] = polynomials / (np.sqrt(covariance[term - 1, term - 1]) or 1.0)
        if 0 in constant:  # the intercept of the caller's columns must stay, not the centred one
            maps[:, 0, n_fixed:] = -design.to_raw[0, 1:] @ maps[:, 1:, n_fixed:]

        # The constant parts are N(0, S^-1). That is flat where columns are collinear, so the solver
        # still finds those, and it is the same for any coding of a factor or a polynomial.
        precision = block_diag(
            np.zeros((n_levels, n_levels)), covariance, np.eye(curves.size) / _TAU_SCALE**2
        )
        return cls(maps, precision.reshape(maps.shape[2], -1), varying, curves)

    def averaged(self, precision: FloatArray, score: FloatArray) -> tuple[Self, FloatArray]:
        """The normal prior that shrinks each curve as the average over its tau does.

        Each term's tau is weighted by its marginal likelihood, given the other terms' priors, until
        those settle. Also returns the variance of the estimates over the taus.
        """
        prior, between = self.precision.copy(), np.zeros(precision.shape)
        if not self.curves.size:
            return self, between
        blocks = self.curves[:, :, None], self.curves[:, None, :]
        for _ in range(_MOST_SWEEPS):
            posterior, old = np.linalg.inv(precision + prior), prior[blocks]
            marginal = np.linalg.inv(posterior[blocks])
            # What the data alone say about each curve, along axes on which it is independent.
            known, axes = np.linalg.eigh(marginal - old)
            known = np.maximum(known, 0.0)  # rounding can leave an exact 0 just below it
            evidence = np.einsum("jmk,jmn,jn->jk", axes, marginal, (posterior @ score)[self.curves])
            variance = 1 / (known[:, None] + _TAUS[:, None] ** -2)  # (terms, taus, axes)
            fit = evidence[:, None] ** 2 * variance + np.log(variance / _TAUS[:, None] ** 2)
            weight = softmax(_LOG_PRIOR + fit.sum(axis=2) / 2, axis=1)
            mean = np.einsum("jt,jtk->jk", weight, variance)
            prior[blocks] = np.einsum("jmk,jk,jnk->jmn", axes, 1 / mean - known, axes)
            if np.allclose(np.einsum("jmm->j", prior[blocks]), np.einsum("jmm->j", old), rtol=1e-3):
                break
        moves = np.einsum("jmk,jtk->jmt", axes, (variance - mean[:, None]) * evidence[:, None])
        # The other parameters follow a curve by their regression on it.
        moves = posterior[self.curves].mT @ marginal @ (moves * np.sqrt(weight)[:, None])
        return replace(self, precision=prior), np.tensordot(moves, moves, ([0, 2], [0, 2]))

    def effective_df(self, kept: FloatArray) -> FloatArray:
        """By term: 1 for a constant, plus the share of each polynomial that survives shrinkage."""
        df = np.ones(self.maps.shape[1])
        df[0] = self.maps.shape[2] - self.curves.size - (len(df) - 1)
        df[self.varying] += kept.diagonal()[self.curves].sum(axis=1)
        return df


def _axis(risks: FloatArray) -> FloatArray:
    """From 0 to 1. Effects change, and can be seen to, mostly where the risk builds up."""
    height = np.sqrt(np.maximum.accumulate(risks)) - np.sqrt(risks[0])
    rank = np.linspace(0, 1, len(risks))
    return _RISK_SHARE * (height / height[-1] if height[-1] else rank) + (1 - _RISK_SHARE) * rank


def _covariance_of_columns(summands: Sequence[Summand]) -> FloatArray:
    """Among those who take part at an age, pooled over the ages."""
    grams = np.array([design.gram(weight) for design, _, weight in summands])
    centred = grams[:, 1:, 1:] - grams[:, 1:, :1] * grams[:, :1, 1:] / grams[:, :1, :1]
    return centred.sum(axis=0) / grams[:, 0, 0].sum()


@dataclass(frozen=True)
class _WorkingCovariance:
    """The covariance of the ages' scores that the fitted risks imply.

    It only weights the ages. The sandwich would do that too, but it is noisy where cases are few
    and correlated with the scores, which biases the early ages.
    """

    designs: list[Design]
    weights: FloatArray  # (ages, rows)
    dispersion: FloatArray  # by age: the sandwich over H^-1, from censoring, weights and clusters

    @classmethod
    def of(
        cls,
        summands: Sequence[Summand],
        coef: FloatArray,
        information: FloatArray,
        size: CohortSize,
    ) -> Self:
        dispersion, influence = [], np.zeros(len(summands[0].weight))
        for summand, own, trace in zip(
            summands, coef, np.einsum("aii->a", information), strict=True
        ):
            dispersion.append(np.trace(size.meat(summand, own)) / trace)
            if len(influence) > _MOST_ROWS:
                risk, x = summand.design.risk(own), summand.design.matrix
                influence += (
                    summand.weight * risk * (1 - risk) * np.einsum("tn,tn->n", x, x) / trace
                )
        rows, factor = subsample(influence, _MOST_ROWS)
        weights = np.array([one.weight[rows] * factor for one in summands])
        return cls([one.design.take(rows) for one in summands], weights, np.array(dispersion))

    def at(self, coef: FloatArray, information: FloatArray) -> FloatArray:
        """One subject's residuals at ages a <= b have the covariance p_a (1 - p_b)."""
        (n_ages, n_terms), x = coef.shape, np.array([one.matrix for one in self.designs])
        odds = np.exp(np.minimum(np.einsum("at,atn->an", coef, x), 30.0))
        # Odds that never fall, and are 0 before entry, keep the matrix positive definite.
        gathered = np.maximum.accumulate(self.dispersion[:, None] * odds * (self.weights > 0))
        x *= (np.sqrt(self.weights) / (1 + odds))[:, None]
        total = np.zeros((coef.size, coef.size))
        for age in range(n_ages):
            own, later = slice(age * n_terms, (age + 1) * n_terms), slice(age * n_terms, None)
            total[own, later] = (x[age] * gathered[age]) @ x[age:].reshape(-1, x.shape[2]).T
            total[later, own] = total[own, later].T
            # A column may be constant among those who have entered, so that H is singular.
            regular = information[age] + 1e-8 * np.trace(information[age]) * np.eye(n_terms)
            total[own, own] += _NUGGET * self.dispersion[age] * regular
        return total
