"""Whom a model's estimates rest on, in the same words for the report and the calculator."""

from agelogit.report._model import ModelParts
from agelogit.report._text import number


def counted_at_last_age(model: ModelParts, clock: str) -> str:
    """The counts are largest there. A model does not know how many entered later."""
    origin, last = model.estimates.origin, model.fitted_ages[-1]
    table = model.estimates.diagnostics_table()
    who = ""
    if origin.start_age:
        who = f" who were followed beyond {clock} {number(origin.start_age)}"
    elif origin.start_age is None and origin.is_age and model.estimator.risk_set:
        who = (
            f" who had entered the cohort {'by' if origin.entry_column is None else 'before'} then"
        )
    subjects = table.at[last, "subjects" if "subjects" in table else "at_risk"]
    return (
        f"The estimates at {clock} {number(last)} rest on the {subjects:,} subjects{who}, of whom "
        f"{table.at[last, 'cases']:,} were seen to have the event by that {clock}."
    )
