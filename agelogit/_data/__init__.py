"""Read and check X and y into a cohort, and say who is at risk, a case or censored."""

from agelogit._data._cohort import (
    Cohort,
    check_length,
    check_same_index,
    read_cohort,
    warn_about_clusters,
)
from agelogit._data._columns import as_column, refuse_rows
from agelogit._data._features import Features, check_columns, fingerprints, positions, read_features
from agelogit._data._frames import in_pandas
from agelogit._data._leakage import outcome_columns
from agelogit._data._origin import TimeOrigin
from agelogit._data._outcome import Outcome, RiskSet, Status
from agelogit._data._outcome_reading import make_outcome, read_outcome
from agelogit._data._ranges import Range, range_of
from agelogit._data._risk_sets import NumberAtRisk, RiskSets
