"""The design, solver, sandwich, splines, LOESS and bands: arrays in, frozen results out."""

from agelogit._regression._coefficients import (
    Coefficients,
    ModelRows,
    critical_value,
    effect_tests,
    normal_quantile,
    over_all_ages,
    simultaneous_band,
    two_sided_p,
    wald_p_value,
)
from agelogit._regression._curves import (
    loess_operator,
    log_interpolation,
    natural_spline,
    non_decreasing,
)
from agelogit._regression._design import TIME_TERM, Design, standardised, term_names
from agelogit._regression._influence import SolvedEquation, meat
from agelogit._regression._jackknife import Jackknife
from agelogit._regression._shrinkage import CohortSize, shrunken_covariance, solve_shrunken
from agelogit._regression._solver import (
    Point,
    Solution,
    Summand,
    leading_terms,
    maximise,
    newton_step,
    raw_runaway,
    separated_rows,
    solve,
)
