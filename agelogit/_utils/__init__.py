"""Parallel work, checks on arguments, wording and type aliases. It knows nothing of cohorts."""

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
from agelogit._utils._messages import counts_by_age, import_extra, listed, listed_ages, warn
from agelogit._utils._parallel import (
    ROWS_FOR_THREADS,
    job_map,
    n_threads,
    one_blas_thread,
    row_blocks,
    thread_map,
    workers_for_ages,
)
from agelogit._utils._rounding import denoised, matched, noise, single_noise, tied, widened
from agelogit._utils._typing import BoolArray, FloatArray, IntArray, Rows

__all__ = [
    "ROWS_FOR_THREADS",
    "BoolArray",
    "FloatArray",
    "IntArray",
    "Kernel",
    "Rows",
    "ages_as_given",
    "as_fitted",
    "check_age",
    "check_ages",
    "check_choice",
    "check_count",
    "check_in_range",
    "check_level",
    "check_memory",
    "check_n_jobs",
    "check_number",
    "check_seed",
    "counts_by_age",
    "denoised",
    "import_extra",
    "job_map",
    "kernel_part",
    "listed",
    "listed_ages",
    "matched",
    "n_threads",
    "noise",
    "one_blas_thread",
    "row_blocks",
    "single_noise",
    "thread_map",
    "tied",
    "warn",
    "widened",
    "workers_for_ages",
]
