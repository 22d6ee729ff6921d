"""Read what `fit` needs from the cohort's file."""

import builtins
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import pandas as pd

from agelogit._cli._console import InputError
from agelogit._cli._flags import reading_of
from agelogit._cli._outcome import (
    name_events,
    note_dropped_by_outcome,
    read_outcome,
    refuse_times_missing_by_outcome,
)
from agelogit._cli._tables import complete_rows, read_covariate, read_numbers, read_table
from agelogit._cli._wording import in_our_terms
from agelogit._formula import FormulaUse
from agelogit._utils import FloatArray, IntArray, listed

# The header is found by the names, so it cannot say whether `type` in C(type) is a column.
_ALSO_COLUMNS = set(dir(builtins)) - {"bool", "float", "int", "str"}


@dataclass(frozen=True)
class CohortFile:
    X: pd.DataFrame  # the formula's columns
    y: Any
    weights: FloatArray | None
    cluster: Any
    rows: IntArray  # each subject's row in the file
    notes: list[str]
    labelled: list[str]  # the columns of X that are factors by their value labels
    n_dropped: int
    event: str
    competing: str | None


def read_cohort_file(flags: Namespace) -> CohortFile:
    with in_our_terms([]):
        use = FormulaUse.of(flags.formula, _ALSO_COLUMNS)
    _check_roles(flags, use.columns)
    named = (flags.time, flags.event, flags.entry, flags.birth_date, flags.weights, flags.cluster)
    wanted = [name for name in (*named, *use.columns) if name is not None]
    reading = reading_of(flags, [*(flags.censored or ()), *(flags.cause or ())])
    whole = read_table(flags.cohort, wanted, reading)
    refuse_times_missing_by_outcome(whole, flags)
    table = complete_rows(whole, drop=flags.drop_missing)
    note_dropped_by_outcome(whole, table, flags.event)
    with in_our_terms(table.notes, table.rows):
        y = read_outcome(table, flags)
    columns = {
        name: y["entry"]
        if name == flags.entry
        else read_covariate(table, name, is_factor=name in use.factors)
        for name in use.columns
    }
    labelled = [name for name in columns if table.columns[name].value_labels]
    for fault in use.idle_parts(X := pd.DataFrame(columns)):
        is_about_levels = not (use.raised or use.unbracketed)
        raise InputError(f"--formula {fault}{about_labels(labelled) if is_about_levels else ''}")
    if flags.birth_date is not None and flags.entry in X:
        table.notes.append(f"In the formula, {flags.entry!r} stands for the age at entry.")
    return CohortFile(
        X,
        y,
        None if flags.weights is None else read_numbers(table, flags.weights),
        None if flags.cluster is None else table.labels(flags.cluster),
        table.rows,
        table.notes,
        labelled,
        len(whole.rows) - len(table.rows),
        *name_events(table, flags.event, y),
    )


def about_labels(labelled: list[str]) -> str:
    """For the end of an error that a factor in place of numbers may have caused."""
    words = f" Value labels make a factor of {listed(labelled)}. For the codes, give --no-labels."
    return words if labelled else ""


def _check_roles(flags: Namespace, covariates: list[str]) -> None:
    roles: dict[str, str] = {}
    for flag in ("--time", "--event", "--entry", "--birth-date"):
        name = getattr(flags, flag[2:].replace("-", "_"))
        if name is not None and roles.setdefault(name, flag) != flag:
            raise InputError(f"{roles[name]} and {flag} both name {name!r}. Each needs its own.")
    for name in (flags.time, flags.event):
        if name in covariates:
            raise InputError(
                f"--formula uses {name!r}, which is the outcome ({roles[name]}). Use only what "
                "was known at entry."
            )
    if flags.exposure is not None and flags.exposure not in covariates:
        raise InputError(
            f"--exposure is {flags.exposure!r}, but --formula uses only {listed(covariates, 30)}. "
            "Name one of those, or add it to the formula."
        )
