"""Build a model's columns from a formula, and turn a fitted formula into data."""

from agelogit._formula._evaluation import FormulaError
from agelogit._formula._expressions import (
    MAX_LEVELS,
    MAX_NESTING,
    OF_MANY,
    OF_ONE,
    OF_TWO,
    Expression,
    columns_read,
)
from agelogit._formula._factors import columns_in
from agelogit._formula._meanings import check_text
from agelogit._formula._publishing import recipe_of
from agelogit._formula._quoting import hide_quoted
from agelogit._formula._recipe import COLUMN_TYPES, Column, Recipe
from agelogit._formula._rewriting import LEARNING
from agelogit._formula._seen import Seen
from agelogit._formula._terms import (
    Term,
    Variable,
    comparable,
    learns,
    ranges_of,
    terms_of,
    variables_of,
)
from agelogit._formula._transformer import Formula
from agelogit._formula._translation import Beyond
from agelogit._formula._use import FormulaUse
