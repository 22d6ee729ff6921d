"""Validate a fitted model: out of fold in its own cohort, or in another."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from agelogit._data import Cohort, as_column, check_length, check_same_index, level_text
from agelogit._estimators import (
    ModelView,
    fit_copy,
    one_warning_per_code,
    take_rows,
    warn_about_ranges,
)
from agelogit._findings import Finding, announce, collected, warn
from agelogit._fit import ValidationKind, ValidationSummary, findings_of_other_cohort
from agelogit._formula import Formula, recipe_of
from agelogit._utils import BoolArray, FloatArray, IntArray, check_memory, job_map, listed, message
from agelogit.metrics._copies import read_copies
from agelogit.metrics._folds import Split, fold_numbers, read_folds
from agelogit.metrics._validation_scores import FEWEST, Scorer, Scores, Subjects

_N_FOLDS = 5
# From these on, a fifth of the cohort gives an AUC to within about 0.04, and one fit is enough.
SUBJECTS_FOR_ONE_SPLIT, _CASES_FOR_ONE_SPLIT = 100_000, 1000
_MOST_GROUPS = 50  # what a page has room for
_CODES = {
    "follow-up": "follow_up_too_short_to_score",
    "few cases": "too_few_cases_to_score",
    "failed": "could_not_be_scored",
}


@dataclass(frozen=True, eq=False)
class Validation:
    """A model's scores, with what a page needs to explain them."""

    view: ModelView
    kind: ValidationKind
    overall: Scores | None  # None if the validation failed
    findings: list[Finding]
    n_copies: int = 1
    n_folds: int = 0  # into which the subjects were dealt
    n_failed_folds: int = 0
    subjects: Subjects | None = None  # of another cohort, also those who could not be scored
    rows: BoolArray | None = None  # which of the caller's were scored
    by: str | None = None
    groups: Mapping[Any, Scores] = field(default_factory=dict)

    @cached_property
    def summary(self) -> ValidationSummary | None:
        if self.overall is None or not self.overall.risks:
            return None
        return ValidationSummary(self.kind, self.overall.n_subjects, self.overall.for_model())

    @cached_property
    def model(self) -> Any:
        """A copy that keeps the summary, in place of any earlier one from the same side."""
        view, new = self.view, self.summary
        # The fit's own subjects validate nothing.
        if new is None or (self.kind == "apparent" and view.recalibration is None):
            return view.model
        earlier = [one for one in view.estimates.validations if one.is_internal != new.is_internal]
        return view.with_validations(sorted([*earlier, new], key=lambda one: not one.is_internal))

    @property
    def scores(self) -> pd.DataFrame | None:
        return self.overall and self.overall.table

    @property
    def group_scores(self) -> pd.DataFrame | None:
        tables = {level_text(name): one.table for name, one in self.groups.items()}
        return pd.concat(tables, names=["group"]) if tables else None


# In the model's own cohort


def validate_in_folds(
    model: Any,
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    cluster: Any = None,
    n_jobs: int | None = None,
    progress: str | None = None,
) -> Validation:
    """Refit the model without each fifth of its cohort, and score it there.

    It warns of a failure, and raises none. The fit's own findings already tell the folds' faults.
    """
    view = ModelView.of(model)
    try:
        with collected(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            subjects, _ = Subjects.of(X, y, sample_weight, cluster, _weight_type(view))
            return _in_folds(view, _one_per_row(subjects), n_jobs, progress)
    except Exception as error:  # whatever it is, the fit keeps its results
        return failed_validation(view, error)


def failed_validation(view: ModelView, error: Exception) -> Validation:
    finding = Finding.of("validation_failed", cause=_cause(error))
    announce([finding])
    return Validation(view, "folds", None, [finding])


def _cause(error: Exception) -> str:
    is_worded = isinstance(error, ValueError) and error.args and isinstance(error.args[0], str)
    return error.args[0] if is_worded else f"{type(error).__name__}: {error}"


def _weight_type(view: ModelView) -> str:
    return "frequency" if view.is_frequency else "sampling"


def _one_per_row(subjects: Subjects) -> Subjects:
    """Or all who share a row would be held out together, and no fit would see their like."""
    if subjects.weight_type != "frequency" or subjects.sample_weight is None:
        return subjects
    counts, n_columns = subjects.sample_weight.astype(int), subjects.copies[0].shape[1]
    what = f"Validating on {counts.sum():,} subjects"
    check_memory(int(counts.sum()) * (4 * n_columns + 20), what, "Leave the validation out.")
    return replace(subjects.take(np.repeat(np.arange(len(counts)), counts)), sample_weight=None)


def _in_folds(
    view: ModelView, subjects: Subjects, n_jobs: int | None, progress: str | None
) -> Validation:
    cohort = subjects.read()
    n_folds = _N_FOLDS if cohort.cluster is None else min(_N_FOLDS, cohort.cluster.max() + 1)
    splits = read_folds(int(n_folds), cohort, 0)
    fold, n_cases = fold_numbers(splits), view.origin.cases(cohort.outcome, view.ages.max()).sum()
    is_large = len(cohort) >= SUBJECTS_FOR_ONE_SPLIT and n_cases >= _CASES_FOR_ONE_SPLIT
    # With few clusters, one fifth of them says little about the rest.
    if is_large and (cohort.cluster is None or cohort.cluster.max() >= _CASES_FOR_ONE_SPLIT):
        splits = splits[:1]
    tasks = [(copy, at) for copy in range(len(subjects.copies)) for at in range(len(splits))]
    shared = _refittable(view), subjects, splits
    results = job_map(_held_out, shared, tasks, n_jobs=n_jobs, prefer="threads", progress=progress)

    risks = np.full((len(subjects.copies), len(cohort), len(view.ages)), np.nan)
    errors: dict[int, Exception] = {}
    for (copy, at), result in zip(tasks, results, strict=True):
        if isinstance(result, Exception):
            errors[at] = result
        else:
            risks[copy, splits[at][1]] = result
    # A fold fails, say, if it holds everyone with a rare level. The others are still a fair sample.
    if 2 * len(errors) >= len(splits):
        raise next(iter(errors.values()))
    rows = np.flatnonzero(np.isin(fold, [at for at in range(len(splits)) if at not in errors]))
    risks, fold, scored = risks[:, rows], fold[rows], subjects.take(rows)
    # The folds in which an age can be fitted would be a biased choice.
    lacking = [np.isnan(risks[:, fold == at]).all(axis=1).any(axis=0) for at in np.unique(fold)]
    risks[..., np.any(lacking, axis=0) | ~view.fitted] = np.nan

    # The weights come from the model's own kind of censoring model, on the columns that it saw.
    censoring_model = getattr(view.estimator, "censoring_model", None)
    scorer = Scorer(view.ages, view.origin, censoring_model, lambda X: view.features(X).as_table())
    scores = scorer.scores(scored, list(risks), fold, view.risks(scored.copies[0]))
    kind: ValidationKind = "folds" if len(splits) > 1 else "split"
    return Validation(view, kind, scores, [], len(subjects.copies), int(n_folds), len(errors))


def _refittable(view: ModelView) -> Any:
    """An unfitted copy. It keeps a formula's knots and levels, so that it can predict for all."""
    model = None
    for parts in reversed(view.layers):
        model = parts.around(model if isinstance(parts.last, FrozenEstimator) else parts.last)
    model, changes = clone(model), dict[str, Any]()
    for name, value in model.get_params().items():
        own_name = name.rpartition("__")[2]
        if isinstance(value, Formula) and own_name != "estimator":  # which a frozen one is called
            if view.is_formula_alone and not view.is_searched:
                changes[name] = FrozenEstimator(view.formula)
        elif own_name == "variance" and value == "bootstrap":  # no score uses it
            changes[name] = "sandwich"
        elif own_name == "on_error" and value == "raise":
            changes[name] = "warn"
    return model.set_params(**changes)


def _held_out(
    shared: tuple[Any, Subjects, list[Split]], task: tuple[int, int]
) -> FloatArray | Exception:
    (model, subjects, splits), (copy, at) = shared, task
    (train, test), X = splits[at], subjects.copies[copy]
    part = replace(subjects, copies=[X]).take(train)
    try:
        with collected():
            fit = fit_copy(model, part.copies[0], part.y, part.sample_weight, part.cluster)
            return _risks(ModelView.of(fit), take_rows(X, test))
    except ValueError as error:
        return error


def _risks(view: ModelView, X: Any) -> FloatArray:
    return np.where(view.fitted, view.risks(X), np.nan)


# In another cohort


def validate_in_cohort(
    model: Any,
    X: Any,
    y: Any,
    *,
    by: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    censoring_model: Any = None,
    weight_type: str = "sampling",
) -> Validation:
    """Score the model as it is, overall and in each group. What cannot be scored is a finding."""
    view = ModelView.of(model)
    with collected() as found, one_warning_per_code():
        everyone, kept = Subjects.of(X, y, sample_weight, cluster, weight_type)
        check_same_index(X=read_copies(X, y)[0], y=y, by=by)
        name, labels = _read_groups(by, everyone, kept, y)
        everyone = _without_column(everyone, view, by)
        announce(findings_of_other_cohort(view.estimates, everyone.read()))
        rows, risks, refusals = _predictions(view, everyone, kept)
        subjects = everyone.take(rows)
        first, cohort = subjects.copies[0], subjects.read()
        kind = _kind(view, cohort)
        warn_about_ranges(view, first, replace(cohort, features=view.features(first)))
        columns = (lambda X: X) if censoring_model is not None else _own_columns(view)
        scorer = Scorer(view.ages, view.origin, censoring_model, columns)
        overall, groups = scorer.scores(subjects, risks), {}
        for label, members in _members(labels, rows).items():
            with collected() as own:
                groups[label] = scorer.scores(subjects.take(members), [r[members] for r in risks])
            source = {"source": f"the subgroup {level_text(label)!r}"}
            announce(replace(one, values=one.values | source) for one in own)
    found += [*refusals, *_unscored({None: overall}), *_unscored(groups, overall.unscored)]
    announce(found)
    is_scored = np.isin(np.arange(len(y)), kept[rows])
    parts: dict[str, Any] = {"subjects": everyone, "rows": is_scored, "by": name, "groups": groups}
    return Validation(view, kind, overall, found, len(subjects.copies), **parts)


def _kind(view: ModelView, cohort: Cohort) -> ValidationKind:
    if view.was_recalibrated_on(cohort.outcome):
        warn("scored_on_recalibration_rows")
    elif view.was_fitted_on(cohort.outcome) or _has_counts_of_fit(view, cohort):
        warn("validated_on_own_subjects")
    else:
        return "external"
    return "apparent"


def _has_counts_of_fit(view: ModelView, cohort: Cohort) -> bool:
    """All that a model from a file knows of its subjects."""
    outcome, origin = cohort.outcome, view.origin
    for age, row in zip(outcome.own_ages(view.ages), view.estimates.diagnostics, strict=True):
        counted = {"cases": origin.cases(outcome, age)}
        if origin.uses_ipcw:
            is_control = outcome.status(age, "entered").is_control
            counted["controls"] = is_control & origin.analysed(outcome)
        else:
            counted["subjects"] = origin.analysed(outcome)
        if any(cohort.n_subjects(rows) != getattr(row, name) for name, rows in counted.items()):
            return False
    return True


def _predictions(
    view: ModelView, subjects: Subjects, positions: IntArray
) -> tuple[IntArray, list[FloatArray], list[Finding]]:
    """The rows that have risks, those risks in each copy, and why the others have none."""
    rows, refusals = np.arange(len(subjects)), list[Finding]()
    has_gaps = any(np.any(pd.isna(_own_columns(view)(one))) for one in subjects.copies)
    while True:
        try:
            return rows, [_risks(view, take_rows(X, rows)) for X in subjects.copies], refusals
        except ValueError as raised:
            error = _with_rows(raised, view, subjects.take(rows))
            refused = getattr(error, "rows", ())
            # Missing values are the caller's to drop or to impute.
            if has_gaps or len(refused) != len(rows) or np.all(refused):
                raise
            fault, first = error.args[0].fields["fault"], positions[rows[refused][0]]
            count = subjects.take(rows[refused]).read().n_subjects()
            refusals.append(Finding.of("subjects_not_scored", fault=fault, count=count, row=first))
            rows = rows[~np.asarray(refused)]


def _with_rows(error: ValueError, view: ModelView, subjects: Subjects) -> ValueError:
    """A fitted formula does not say which rows lie beyond a spline's knots, but its recipe does."""
    if view.formula is not None and not hasattr(error, "rows"):
        try:
            with collected():
                recipe = recipe_of(view.formula)
            for X in subjects.copies:
                recipe.transform(X[list(recipe.columns)])
        except (ValueError, LookupError) as other:
            if isinstance(other, ValueError) and hasattr(other, "rows"):
                return other
    return error


def _own_columns(view: ModelView) -> Any:
    """A column that the formula does not read may be a later one, which flatters the scores."""
    if (formula := view.formula) is None:
        return lambda X: X
    return lambda X: X.loc[:, X.columns.isin(formula.columns_)] if hasattr(X, "loc") else X


def _read_groups(
    by: Any, subjects: Subjects, kept: IntArray, y: Any
) -> tuple[str | None, pd.Series | None]:
    """The name of `by`, and each subject's label."""
    if by is None:
        return None, None
    first, *others = subjects.copies
    if np.ndim(by) > 0:
        labels = as_column("by", by)
        check_length("by", len(labels), len(y))
        name, labels = getattr(by, "name", None), labels.iloc[kept]
    elif by not in getattr(first, "columns", ()):
        known = listed(getattr(first, "columns", ())) or "without names"
        raise ValueError(
            f"by is {by!r}, but the columns of X are {known}. Name one, or pass a label for each "
            "subject."
        )
    elif any(not first[by].equals(other[by]) for other in others):
        text = "{arg.by} is {name!r}, which differs between the imputed copies. Choose a column "
        raise ValueError(message(text + "that nobody lacks.", name=by))
    else:
        name, labels = by, first[by]
    if (count := labels.nunique()) > _MOST_GROUPS:
        text = "{arg.by} has {count:,} values, and at most {most} subgroups are scored. Cut it "
        raise ValueError(message(text + "into groups first.", count=count, most=_MOST_GROUPS))
    return "subgroup" if name in (None, "") else str(name), labels


def _members(labels: pd.Series | None, rows: IntArray) -> dict[Any, IntArray]:
    """Each group's positions among these rows. Those without a label are a group too."""
    if labels is None:
        return {}
    codes, names = pd.factorize(labels.iloc[rows], sort=True)
    groups = {name: np.flatnonzero(codes == at) for at, name in enumerate(names.tolist())}
    return groups | ({"(missing)": np.flatnonzero(codes < 0)} if (codes < 0).any() else {})


def _without_column(subjects: Subjects, view: ModelView, by: Any) -> Subjects:
    """The column of the groups need not be one of the model's."""
    if by is None or np.ndim(by) > 0 or view.formula is not None:
        return subjects
    if by in getattr([*view.transformers, view.estimator][0], "feature_names_in_", ()):
        return subjects
    return replace(subjects, copies=[X.drop(columns=by) for X in subjects.copies])


def _unscored(by_group: Mapping[Any, Scores], said: Collection[float] = ()) -> Iterator[Finding]:
    """One for each reason, but for the ages in `said`. The group None is the whole cohort."""
    for reason, code in _CODES.items():
        places = {
            group: ages
            for group, scores in by_group.items()
            if (
                ages := sorted({a for a, own in scores.unscored.items() if own == reason} - {*said})
            )
        }
        if not places:
            continue
        values: dict[str, Any] = {"fewest": FEWEST}
        if reason == "failed":
            values = {"cause": by_group[next(iter(places))].causes[0]}
        if None in places:
            yield Finding.of(code, places[None], overall=places[None], **values)
        else:
            groups = {level_text(group): ages for group, ages in places.items()}
            yield Finding.of(code, groups=groups, **values)
