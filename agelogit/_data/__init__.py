"""Read and check X and y into a cohort, and say who is at risk, a case or censored."""

from agelogit._data._ages import OLDEST_AGE, ages_from_dates
from agelogit._data._cohort import (
    Cohort,
    check_for_fit,
    outcome_columns,
    read_cohort,
    warn_about_clusters,
    warn_about_repeated_rows,
)
from agelogit._data._columns import (
    as_column,
    check_length,
    check_same_index,
    imputation_columns,
    in_decimal,
    in_pandas,
    refuse_durations,
    refuse_rows,
    refuse_stacked_imputations,
)
from agelogit._data._features import (
    Features,
    Range,
    check_columns,
    check_is_table,
    fingerprints,
    listed_gaps,
    positions,
    range_of,
    read_features,
)
from agelogit._data._labels import (
    Labels,
    as_labels,
    check_labels,
    column_name,
    level_text,
    levels_in,
    matched_labels,
    matching_level,
)
from agelogit._data._origin import TimeOrigin
from agelogit._data._outcome import Outcome, RiskSet, Status, make_outcome, read_outcome
from agelogit._data._risk_sets import NumberAtRisk, RiskSets
from agelogit._data._visits import Visits
