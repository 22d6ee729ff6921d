"""The command line of a benchmark whose studies each give one table."""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import pandas as pd

from benchmarks._runner import Options, Replicate, markdown_table, parse_options, run_study


def run_cohorts(
    options: Options, replicate: Replicate, n_cohorts: int, n_samples: int, **settings: Any
) -> pd.DataFrame:
    """The records of all cohorts; with ``--quick``, of one small one."""
    name, settings = replicate.__name__, {**settings, "n_samples": n_samples}
    if options.quick:
        return run_study(name, replicate, {**settings, "n_samples": 1000}, 1, cache=None)
    return run_study(name, replicate, settings, n_cohorts, options.n_jobs, cache=options.cache)


def main(
    description: str | None, prefix: str, studies: Sequence[Callable[[Options], pd.DataFrame]]
) -> None:
    """Run the chosen studies, and print and save each one's table."""
    options = parse_options(description, [study.__name__ for study in studies])
    for study in studies:
        if study.__name__ in options.only:
            table = _importable(study)(options)
            options.save_table(table, f"{prefix}_{study.__name__}")
            print(f"\n{study.__doc__}\n\n{markdown_table(table)}", flush=True)


def _importable(study: Callable[[Options], pd.DataFrame]) -> Callable[[Options], pd.DataFrame]:
    """The study under its module's own name: workers cannot find cached functions in `__main__`."""
    spec = sys.modules[study.__module__].__spec__
    return getattr(import_module(spec.name), study.__name__) if spec else study
