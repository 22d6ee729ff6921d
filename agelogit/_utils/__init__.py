"""Parallel work, checks on arguments, wording and type aliases. It knows nothing of cohorts."""

from agelogit._utils._arguments import (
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
from agelogit._utils._messages import import_extra, listed, warn
from agelogit._utils._parallel import (
    ROWS_FOR_THREADS,
    job_map,
    n_threads,
    one_blas_thread,
    row_blocks,
    thread_map,
    workers_for_ages,
)
from agelogit._utils._typing import BoolArray, FloatArray, IntArray, Rows

__all__ = [
    "ROWS_FOR_THREADS",
    "BoolArray",
    "FloatArray",
    "IntArray",
    "Kernel",
    "Rows",
    "check_ages",
    "check_choice",
    "check_count",
    "check_in_range",
    "check_level",
    "check_memory",
    "check_n_jobs",
    "check_number",
    "check_seed",
    "import_extra",
    "job_map",
    "kernel_part",
    "listed",
    "n_threads",
    "one_blas_thread",
    "row_blocks",
    "thread_map",
    "warn",
    "workers_for_ages",
]
