"""The summaries of a model's validations, as plain data and back."""

from dataclasses import asdict, fields
from typing import Any, get_args

import numpy as np

from agelogit._fit import AgeScores, ValidationKind, ValidationSummary
from agelogit._saving._fields import Malformed, items, numbers, record
from agelogit._utils import FloatArray, denoised

_NAME = '"validations"'


def plain_validation(summary: ValidationSummary) -> dict[str, Any]:
    by_age = [
        asdict(one)
        | {
            name: [value if np.isfinite(value) else None for value in getattr(one, name)]
            for name in AgeScores.METRICS
        }
        for one in summary.by_age
    ]
    return {"kind": summary.kind, "n_subjects": summary.n_subjects, "by_age": by_age}


def read_validations(value: Any, ages: FloatArray) -> tuple[ValidationSummary, ...]:
    return tuple(_summary(one, denoised(ages)) for one in items(value, _NAME, [dict]))


def _summary(value: dict[str, Any], ages: FloatArray) -> ValidationSummary:
    record(value, f"an entry of {_NAME}", [one.name for one in fields(ValidationSummary)])
    if value["kind"] not in get_args(ValidationKind):
        raise Malformed(f'{_NAME} has an unknown "kind"')
    by_age = tuple(_scores(one, ages) for one in items(value["by_age"], '"by_age"', [dict]))
    if not by_age:
        raise Malformed(f"an entry of {_NAME} has no scores")
    return ValidationSummary(value["kind"], _count(value["n_subjects"]), by_age)


def _scores(value: dict[str, Any], ages: FloatArray) -> AgeScores:
    record(value, 'an entry of "by_age"', [one.name for one in fields(AgeScores)])
    (age,) = numbers([value["age"]], f"an age of {_NAME}").tolist()
    if age not in ages:
        raise Malformed(f'{_NAME} has an age that is not among "ages"')
    items([value["is_noisy"], value["is_overfitted"]], f"a flag of {_NAME}", [bool])
    scores: dict[str, Any] = {
        name: tuple(numbers(value[name], f'"{name}"', 3, gaps=True).tolist())
        for name in AgeScores.METRICS
    }
    scores.update(age=age, cases=_count(value["cases"]))
    return AgeScores(**value | scores)


def _count(value: Any) -> int:
    if type(value) is not int or value < 0:
        raise Malformed(f"{_NAME} has a count that is not a whole number, 0 or more")
    return value
