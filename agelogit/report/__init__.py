"""Tables and pages to publish. The pages need the extra ``report``."""

from agelogit._data import Labels
from agelogit.report._calculator import write_calculator
from agelogit.report._odds_ratios import odds_ratio_table
from agelogit.report._report import write_report
from agelogit.report._validation_page import write_validation
from agelogit.report._variables import variable_table

__all__ = [
    "Labels",
    "odds_ratio_table",
    "variable_table",
    "write_calculator",
    "write_report",
    "write_validation",
]
