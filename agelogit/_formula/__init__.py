"""Build a model's columns from a formula, say what they stand for, and export them as data.

`_parsing` and `_syntax` read a formula, `_evaluation` and `_checks` compute it, and `_export`
turns it into a `_recipe`. `_transformer` has the public class, and `_terms` describes its output.
"""

from agelogit._formula._checks import FormulaUse
from agelogit._formula._export import UnsupportedTermError, check_text, recipe_of
from agelogit._formula._recipe import (
    COLUMN_TYPES,
    MAX_LEVELS,
    MAX_NESTING,
    OF_MANY,
    OF_ONE,
    OF_TWO,
    Column,
    ColumnSummary,
    Expression,
    Recipe,
    columns_read,
    plain_level,
)
from agelogit._formula._renaming import with_plain_names
from agelogit._formula._terms import (
    Term,
    Variable,
    commonest_of,
    comparable,
    learns,
    ranges_of,
    term_from_name,
    terms_of,
    variables_of,
)
from agelogit._formula._transformer import Formula
from agelogit._formula._words import CodeWords, is_in_own_units
