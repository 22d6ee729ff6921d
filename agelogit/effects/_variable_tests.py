"""One p-value over all of a model's ages, for a hypothesis about a whole variable."""

from collections.abc import Sequence

import numpy as np

from agelogit._fit import Estimates
from agelogit._regression import effect_tests
from agelogit._utils import FloatArray
from agelogit.effects._contrasts import wald_test

_MOST_SIMULATED = 400  # ages times contrasts; the simulation's time grows with the square of it


def p_no_effect(estimates: Estimates, contrasts: FloatArray) -> float:
    """That these are 0 at every age: `test_effects` for one, and else `joint_test`'s least."""
    if len(contrasts) == 1 and len(estimates.ages) > 1:
        return _effect_tests(estimates, contrasts[0], None)[0]
    fit, band = estimates.coefficients.of_contrasts(contrasts), estimates.in_band()
    is_simulated = len(estimates.ages) > 1 and fit.values.size <= _MOST_SIMULATED
    p_values = wald_test(fit, 0.95, band if is_simulated else None)[1][band]
    if not len(known := p_values[np.isfinite(p_values)]):
        return np.nan
    return float(known.min() if is_simulated else min(known.min() * len(known), 1))  # Bonferroni


def p_constant(
    estimates: Estimates, contrasts: Sequence[FloatArray], cases: Sequence[FloatArray | None]
) -> float:
    """That no contrast changes with age. For one, that is `test_effects`.

    Several are each compared between the first age and the last, and combined by Simes' method.
    With every age, the least of many p-values is too small, since few cases fall between two.
    For a contrast of two groups, `cases` has those of the level and the reference, by age.
    """
    if np.linalg.matrix_rank(contrasts) == 1:
        return _effect_tests(estimates, contrasts[0], cases[0])[1]
    pairs = zip(contrasts, cases, strict=True)
    tests = [_effect_tests(estimates, *pair, at_ends=True)[1] for pair in pairs]
    if not len(known := np.sort([one for one in tests if np.isfinite(one)])):
        return np.nan
    return float(np.min(known * len(known) / np.arange(1, len(known) + 1)))


def _effect_tests(
    estimates: Estimates, contrast: FloatArray, cases: FloatArray | None, at_ends: bool = False
) -> tuple[float, float]:
    """The fit keeps the skewness of single terms. That of two groups follows from their cases."""
    taken, used, skewness = estimates.in_band(), np.flatnonzero(contrast), None
    if len(used) == 1 and estimates.skewness is not None:
        skewness = estimates.skewness[:, used] / contrast[used]
    elif cases is not None:  # formula 12, where a case's influence is 1 over its group's cases
        level, reference = cases
        skewness = ((reference - level) / np.maximum(reference + level, 1))[:, None]
    fit = estimates.coefficients.of_contrasts(contrast[None])
    if at_ends and len(ages := estimates.ages[taken & (fit.se[:, 0] > 0)]):
        taken = np.isin(estimates.ages, [ages.min(), ages.max()])
    return effect_tests(fit.take(taken), 0, None if skewness is None else skewness[taken])
