"""The format of an `AgeLandmarks`: an ordinary model's object for each start age."""

from typing import Any

import numpy as np

from agelogit._estimators import (
    Landmark,
    LandmarksView,
    ModelView,
    Wording,
    at_start_age,
    one_warning_per_code,
)
from agelogit._saving._fields import Malformed, items, numbers, record
from agelogit._saving._format import (
    FORMAT,
    VERSION,
    from_document,
    plain_finding,
    read_finding,
    to_document,
)
from agelogit._version import __version__

_FIELDS = ["format", "version", "agelogit_version", "ages", "horizon", "visit_columns", "landmarks"]
_COUNT, _MEDIAN = "without_measurement", "median_time_since_measurement"


def landmarks_to_document(view: LandmarksView, labels: Any) -> dict[str, Any]:
    words, horizon = view.words(labels), view.model.horizon
    with one_warning_per_code():
        entries = [_plain(age, fit, words.get(age)) for age, fit in view.fits.items()]
    return {
        "format": FORMAT,
        "version": VERSION,
        "agelogit_version": __version__,
        "ages": view.model.ages_.tolist(),
        "horizon": None if horizon is None else float(horizon),
        "visit_columns": dict(view.visit_columns),
        "landmarks": entries,
    }


def _plain(start_age: float, fit: Landmark, words: Wording | None) -> dict[str, Any]:
    visits = None
    if fit.visits and words is not None:
        # The longest time is one subject's own, and so may the median's last digits be.
        visits = {_COUNT: int(fit.visits[_COUNT]), _MEDIAN: float(f"{fit.visits[_MEDIAN]:.2g}")}
    with at_start_age(start_age):
        return {
            "start_age": start_age,
            "visits": visits,
            "findings": [plain_finding(one.public()) for one in fit.own_findings],
            "model": words and to_document(fit.model, words),
        }


def landmarks_from_document(document: dict[str, Any]) -> Any:
    record(document, "it", _FIELDS)
    entries = items(document["landmarks"], '"landmarks"', [dict])
    fits = dict(map(_landmark, entries))
    if len(fits) < len(entries) or all(fit.model is None for fit in fits.values()):
        raise Malformed('"landmarks" has a start age twice, or no model')
    (columns,) = items([document["visit_columns"]], '"visit_columns"', [dict])
    record(columns, '"visit_columns"', columns.keys() & {"subject", "measured_at"})
    items(list(columns.values()), '"visit_columns"', [str])
    ages = numbers(document["ages"], '"ages"').tolist()
    try:
        view = LandmarksView.from_parts(fits, ages, document["horizon"], columns)
        expected = view.ages_by_start_age
    except (ValueError, TypeError, OverflowError) as error:
        raise Malformed(f"a setting is wrong ({str(error)[:200].rstrip('.')})") from None
    for start_age, one in view.views.items():
        if one.ages.tolist() != expected.get(start_age):
            raise Malformed(f'the ages from {start_age:g} do not go with "ages" and "horizon"')
    if len({_kind(one) for one in view.views.values()}) > 1:
        raise Malformed("the models of its start ages differ in their class or their columns")
    return view.model


def _kind(view: ModelView) -> tuple[Any, ...]:
    columns = view.feature_names if view.formula is None else view.formula.columns_
    return view.approach, view.formula is None, *columns


def _landmark(entry: dict[str, Any]) -> tuple[float, Landmark]:
    record(entry, "a landmark", ["start_age", "visits", "findings", "model"])
    (start_age,), visits = numbers([entry["start_age"]], '"start_age"').tolist(), {}
    if entry["visits"] is not None:
        visits = record(entry["visits"], '"visits"', [_COUNT, _MEDIAN])
        numbers(list(visits.values()), '"visits"')
        visits |= {"longest_time_since_measurement": np.nan}
    findings = tuple(map(read_finding, items(entry["findings"], '"findings"', [dict])))
    if (inner := entry["model"]) is None:
        return start_age, Landmark(None, visits, findings)
    if not isinstance(inner, dict) or inner.get("version") != VERSION:
        raise Malformed(f"the model from {start_age:g} is not an object of version {VERSION}")
    view = ModelView.of(from_document(inner))
    if view.origin.start_age != start_age or not view.is_across_ages:
        raise Malformed(f"the model from {start_age:g} is no grid or spline from that age")
    return start_age, Landmark(view.model, visits, findings)
