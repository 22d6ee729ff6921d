"""Findings about a model that was recalibrated in another cohort."""

from agelogit._findings._catalogue._entry import Entry
from agelogit._findings._catalogue._fit import cause

ENTRIES = {
    "recalibrated": Entry(
        "Recalibrated",
        "The model's intercepts[[{with_slope!s:.0} and a slope on its log-odds]] were refitted to "
        "a cohort of {count:,} subjects with {cases:,} cases; before, it rested on "
        "{earlier_cases:,} cases. The confidence intervals allow for both cohorts. Scores in the "
        "second are apparent ones, and no validation.",
        "The model rested on {earlier_cases:,} cases. Its overall level of risk"
        "[[{with_slope!s:.0}, and how far its risks spread,]] was then adjusted to another cohort, "
        "of {count:,} subjects with {cases:,} cases. The risks are for people like those, and the "
        "intervals allow for both cohorts. How well it now fits them is no independent test.",
        severity="note",
    ),
    "not_fitted_before_recalibration": cause(
        "The model itself has no result at {ages:at}, so there is nothing to recalibrate.",
        "the model had no result to recalibrate",
    ),
    "separated_before_recalibration": cause(
        "The model is separated at {ages:at}, so its log-odds are arbitrary for {count:,} of these "
        "subjects. Leave their group out, or fit the model again without the separated term.",
        "the model's risks for some subjects were too uncertain to recalibrate",
    ),
    "no_recalibration_slope": cause(
        "There is no slope at {ages:at}: the model's risks are all the same, or separate the cases "
        "from the controls. Recalibrate the intercept alone.",
        "there was too little information to recalibrate the model",
    ),
    "few_cases_to_recalibrate": Entry(
        "Few cases",
        "At {ages:at}, the recalibration rests on fewer than {needed} cases. The risks there are "
        "rough, and their intervals unreliable.",
        severity="note",
        marks_ages=True,
    ),
    "recalibration_slope_not_positive": Entry(
        "The model's ranking is reversed",
        "The recalibration slope is not positive at {ages:at}, so the new model ranks subjects the "
        "other way round. Check that the columns and the event are coded alike in both cohorts, "
        "or recalibrate the intercept alone.",
        "At {ages:at}, those whom the model gave the higher risks did not have the event more "
        "often in the second cohort. The recalibrated risks there should not be used.",
        marks_ages=True,
    ),
    "outside_fitted_range": Entry(
        "The cohorts differ greatly",
        "Most of these subjects lie outside the range of {columns:list} that the model was fitted "
        "on. Check that both cohorts use the same units and coding. If they do, the model's "
        "effects are extrapolated.",
        "Most subjects of the second cohort lie outside the first one's range of {columns:and}. "
        "Their risks are extrapolated, or the units differ.",
    ),
    "recalibration_far": Entry(
        "The cohorts differ greatly",
        "Recalibration moves the mean risk at {ages:at} from {before:.3g} to {after:.3g}. Check "
        "that both cohorts have the same event, unit of time and units of the columns, and that a "
        "sample of cases and controls has its {arg.sample_weight}.",
        "Recalibration moved the mean risk at {ages:at} from {before:.1%} to {after:.1%}. The two "
        "cohorts may not measure the same thing.",
    ),
    "recalibrated_on_training_rows": Entry(
        "Recalibrated on the subjects of the fit",
        "The model was fitted on these very subjects. Recalibrating on them cannot correct "
        "overfitting, and the intervals take the two cohorts for independent. Pass another cohort.",
        "The model was recalibrated on the subjects that it was fitted to, which corrects nothing.",
    ),
    "scored_on_recalibration_rows": Entry(
        "Apparent scores",
        "The model was recalibrated on these very subjects, so its scores are apparent ones: its "
        "calibration is good by construction. Score it on other subjects<<, or repeat the "
        "recalibration in each fold with metrics.compare(cv=5)|>>.",
        "The model was recalibrated on these very subjects, so its calibration here is good by "
        "construction. These are apparent scores, and no independent test.",
    ),
}
