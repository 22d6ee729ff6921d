"""A validation in plain words: the calculator's statement, the verdict, and the methods."""

import math
from collections.abc import Iterable, Iterator, Sequence

from agelogit._estimators import Wording
from agelogit._fit import AgeScores, ValidationSummary
from agelogit._utils import some_ages
from agelogit.metrics._internal import Validation
from agelogit.report._page import only_if

_NO_VALIDATION = (
    "This model has no validation on record: it is not known how well it predicts for people "
    "outside its fit."
)


def ages_in_words(ages: Iterable[float], words: Wording) -> str:
    return some_ages(ages, words.model.ages, words.clock, words.labels.time_unit)


def statements(words: Wording) -> list[str]:
    """For the calculator: a paragraph for each validation that the model keeps."""
    summaries = words.model.estimates.validations
    paragraphs = [statement(one, words) for one in summaries]
    if summaries and all(one.is_internal for one in summaries):
        paragraphs[-1] += " No test in another cohort is on record, and there it may do worse."
    return paragraphs or [_NO_VALIDATION]


def statement(summary: ValidationSummary, words: Wording) -> str:
    n, judged = f"{summary.n_subjects:,} subjects", [s for s in summary.by_age if not s.is_noisy]
    scores = (judged or summary.by_age)[-1]
    sentences = [
        {
            "folds": f"The model was tested on {n} of its own study, each held out of the fit in "
            "turn.",
            "split": f"The model was tested on {n} of its own study who were held out of the fit.",
            "external": f"The model was tested in another cohort, of {n}.",
            "apparent": f"The model was scored on the {n} to whom it was "
            f"{'recalibrated' if words.model.recalibration else 'fitted'}. These are apparent "
            "scores, which cannot show that its risks are right for others.",
        }[summary.kind]
    ]
    if 0 <= (auc := scores.roc_auc[0]) <= 1:
        event = "died" if words.is_death else f"had {words.event}"
        sentences.append(
            f"Of two people, of whom only one {event} by {words.at(scores.age)}, it gave that one "
            f"the higher risk {auc:.0%} of the time (AUC {_with_limits(scores.roc_auc)}; 0.5 is "
            "chance, and 1 is perfect)."
        )
    if scores.is_noisy:
        sentences.append("The scores are too noisy to judge the model by.")
    if overfitted := [one.age for one in summary.by_age if one.is_overfitted]:
        sentences.append(
            f"At {ages_in_words(overfitted, words)} it is overfitted: its high risks were too "
            "high, and its low risks too low."
        )
    if summary.kind == "external":
        sentences += _calibration(scores)
        for side in ("low", "high"):
            if ages := [s.age for s in summary.by_age if s is not scores and _side(s) == side]:
                sentences.append(f"At {ages_in_words(ages, words)} its risks were too {side}.")
    return " ".join(sentences)


def _side(scores: AgeScores) -> str | None:
    """On which the risks err, if it is beyond chance."""
    _, lower, upper = scores.observed_to_expected
    return "low" if lower > 1 else "high" if upper < 1 else None


def _calibration(scores: AgeScores) -> Iterator[str]:
    if math.isfinite(scores.observed_to_expected[0]):
        counted = f"observed to expected {_with_limits(scores.observed_to_expected)}"
        if side := _side(scores):
            yield f"On average its risks by then were too {side} ({counted})."
        else:
            yield f"The number of cases by then was within chance of its prediction ({counted})."
    _, lower, upper = scores.calibration_slope
    if lower > 1 or upper < 1:
        yield (
            f"Its risks were too {'alike' if lower > 1 else 'extreme'} (calibration slope "
            f"{_with_limits(scores.calibration_slope)})."
        )


def _with_limits(score: Sequence[float]) -> str:
    value, lower, upper = score
    limits = f", 95% confidence interval {lower:z.2f} to {upper:z.2f}"
    return f"{value:z.2f}{only_if(math.isfinite(lower + upper), limits)}"


def verdict(validation: Validation, words: Wording) -> str:
    """One sentence on whether the model is overfitted, and what would help."""
    if (overall := validation.overall) is None:
        return "The validation failed, so it is not known whether the model is overfitted."
    by_age = overall.for_model()
    if overfitted := [one for one in by_age if one.is_overfitted]:
        model = words.model
        can_smooth = len(model.ages) > 2 and not model.is_spline
        return (
            f"The model is overfitted at {ages_in_words([one.age for one in overfitted], words)}, "
            f"where its calibration slope out of fold is {_slopes(overfitted)} in place of 1, so "
            "its risks are too extreme; fewer terms, a penalty"
            f"{only_if(can_smooth, f', smoothing across {words.clock}s')} or more cases would help."
        )
    judged = [one for one in by_age if not one.is_noisy and math.isfinite(one.calibration_slope[0])]
    if not judged:
        return (
            "The scores are too noisy to say whether the model is overfitted; more cases would "
            "help."
        )
    return (
        f"The model shows little overfitting at {ages_in_words([s.age for s in judged], words)}: "
        f"its calibration slope is {_slopes(judged)} out of fold, against "
        f"{span([overall.apparent_slopes[one.age] for one in judged])} in the fit, so no remedy "
        "is needed."
    )


def _slopes(by_age: Sequence[AgeScores]) -> str:
    return span([one.calibration_slope[0] for one in by_age])


def span(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:z.2f}" for value in (min(values), max(values))))


def methods(validation: Validation, words: Wording) -> str:
    """A paragraph for a paper."""
    return " ".join(_methods(validation, words))


def _methods(validation: Validation, words: Wording) -> Iterator[str]:
    model, is_internal = words.model, validation.kind in ("folds", "split")
    assert validation.overall is not None
    is_clustered = validation.overall.cohort.cluster is not None
    whole = only_if(is_clustered, ", and whole clusters")
    if validation.kind == "folds":
        yield (
            f"The model was validated by {validation.n_folds}-fold cross-validation, with about "
            f"equal numbers of cases in each fold{whole}. The AUC compares cases and controls of "
            "one fold."
        )
    elif validation.kind == "split":
        yield (
            "The model was refitted to a random four fifths of the subjects, with their share of "
            f"the cases{whole}, and validated on the rest."
        )
    else:
        yield "The model was applied to this cohort as it is, with no refitting."
    if is_internal and model.is_formula_alone and not model.is_searched:
        yield "The choice of terms, and any knots, were taken as given."
    if is_internal:
        yield "The refits have fewer subjects, which makes the calibration slope somewhat too low."
    if failed := validation.n_failed_folds:
        yield f"The model could not be fitted for {failed} of the folds, which are not scored."
    if model.origin.uses_ipcw:
        yield (
            "The scores allow for censoring by inverse probability weights, from a censoring model "
            "fitted to the scored subjects."
        )
    else:
        yield (
            "The scores allow for censoring and delayed entry by pseudo-outcomes, from working "
            "models fitted to the scored subjects."
        )
    if validation.overall.cohort.outcome.competing.any():
        yield "A competing event makes a control."
    yield (
        "Confidence intervals come from influence functions"
        f"{only_if(is_clustered, ' that allow for the clusters')}, and take the predictions and "
        "the weights as fixed."
    )
    if validation.n_copies > 1:
        yield (
            f"Each of the {validation.n_copies} imputed copies was scored"
            f"{only_if(is_internal, ', with a subject in the same fold in all')}, and the scores "
            "were pooled by Rubin's rules. The figures show the first copy."
        )
    elif is_internal and model.estimates.pooling is not None:
        yield "Only one imputed copy was scored, so the intervals are somewhat too narrow."
