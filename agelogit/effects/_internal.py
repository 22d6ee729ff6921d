"""What the report and the figures share with the effects."""

from agelogit.effects._covariates import FEW_VALUES, Covariates, Value
from agelogit.effects._exposure import exposure_levels, exposure_position
from agelogit.effects._risks import risks_and_comparison
from agelogit.effects._unadjusted import can_be_refitted, unadjusted
from agelogit.effects._variable_tests import p_constant, p_no_effect
from agelogit.effects._variables import Comparison, Effect, Effects, Stratum, odds_ratios_of
