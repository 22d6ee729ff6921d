"""Parallel work, checks on arguments, wording, files and type aliases. Nothing of cohorts."""

from agelogit._utils._arguments import (
    ages_as_given,
    as_fitted,
    check_age,
    check_ages,
    check_choice,
    check_count,
    check_in_range,
    check_level,
    check_memory,
    check_n_jobs,
    check_number,
    check_seed,
)
from agelogit._utils._compiling import Kernel, kernel_part
from agelogit._utils._messages import (
    Message,
    Voice,
    capitalised,
    exact_age,
    import_extra,
    joined,
    listed,
    listed_ages,
    message,
    plural,
    renumbered,
    some_ages,
    with_unit,
    worded,
)
from agelogit._utils._parallel import (
    ROWS_FOR_THREADS,
    job_map,
    n_threads,
    one_blas_thread,
    thread_map,
    workers_for_ages,
)
from agelogit._utils._rounding import denoised, differs, matched, noise, single_noise, tied, widened
from agelogit._utils._rows import row_blocks, subsample
from agelogit._utils._typing import BoolArray, FloatArray, IntArray, Rows
from agelogit._utils._vectorised import (
    ROWS_IN_CACHE,
    add_moments,
    combine,
    exp_in_place,
    vector_exp,
)
from agelogit._utils._writing import Content, PartlyWrittenError, write_all, write_whole
