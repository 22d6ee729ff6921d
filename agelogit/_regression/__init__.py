"""The design, solver, sandwich, splines, LOESS and bands: arrays in, frozen results out."""

from agelogit._regression._bands import effect_tests, over_all_ages, simultaneous_band
from agelogit._regression._coefficients import Coefficients, ModelRows, normal_quantile
from agelogit._regression._design import TIME_TERM, Design, standardised, term_names
from agelogit._regression._fragility import AtRoot, leading_terms
from agelogit._regression._loess import loess_operator
from agelogit._regression._monotone import non_decreasing
from agelogit._regression._newton import Point, line_search, newton_step
from agelogit._regression._objective import Summand
from agelogit._regression._sandwich import meat
from agelogit._regression._separation import separated_rows
from agelogit._regression._solver import Solution, raw_runaway, solve
from agelogit._regression._spline_basis import natural_spline
