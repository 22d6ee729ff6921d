"""Findings about a model's validation, and about a cohort other than its own."""

from agelogit._findings._catalogue._entry import Entry

_WHERE = "[[ at {overall:at}]][[ in the subgroup(s) {groups:places}]]"

ENTRIES: dict[str, Entry] = {
    "times_in_other_unit": Entry(
        "The times may be in another unit",
        "The median {arg.time} in this cohort is {median:g}, but the model's ages run from "
        "{first:g} to {last:g}, and the events do not fit them either. The times seem to be in a "
        "{unit} unit, which would make every result meaningless. Convert them to the model's.",
        "The second cohort's times seem to be in a {unit} unit than the model's. If so, every "
        "result is meaningless.",
    ),
    "competing_in_one_cohort": Entry(
        "The cohorts differ in competing events",
        "Only the {cohort} cohort has competing events, where the first is the model's own. If the "
        "other counts them as censored, its risk is another quantity, and a higher one. Code the "
        "outcome alike in both<<, with cause= in make_outcome|, with --cause>>.",
        "Only the {cohort} of the two cohorts counts competing events. If they occur in the other "
        "too, the two risks do not mean the same.",
    ),
    "entry_in_one_cohort": Entry(
        "The cohorts differ in their time scale",
        "Only the {cohort} cohort has entry ages, where the first is the model's own. If the two "
        "count time from different origins, every result is meaningless. Give both the same time "
        "scale, with <<entry= in make_outcome|--entry>> for both or for neither.",
        "Only the {cohort} of the two cohorts has ages at entry. If they count time differently, "
        "the results are wrong.",
    ),
    "subjects_not_scored": Entry(
        "Subjects without a predicted risk",
        "{fault} in {count} row(s)[[, first in row {row:row}]]. The model has no risk for them, so "
        "they are left out of the scores. If the cohorts only code a column differently, recode "
        "it.",
        "The scores leave out {count:subject(s)} with a level or a value for which the model has "
        "no risk.",
        private=("row",),
    ),
    "follow_up_too_short_to_score": Entry(
        "Follow-up is too short",
        f"There are no scores{_WHERE}: fewer than {{fewest}} subjects are followed so far "
        "without the event.",
    ),
    "too_few_cases_to_score": Entry(
        "Too few cases",
        f"There are no scores{_WHERE}: fewer than {{fewest}} subjects are cases by then.",
    ),
    "could_not_be_scored": Entry(
        "No scores",
        f"There are no scores{_WHERE}.[[ {{cause}}]]",
        private=("cause",),
    ),
    "validated_on_own_subjects": Entry(
        "Apparent scores",
        "These seem to be the subjects that the model was fitted to, so the scores flatter it, and "
        "are no validation. Give another cohort<<, or use write_report(validate=True)|>>.",
        "These are the subjects that the model was fitted to. Its scores on them are apparent "
        "ones, which flatter it.",
    ),
    "validation_failed": Entry(
        "No validation",
        "The out-of-fold validation failed, which changes no other result.[[ {cause}]]",
        "The model could not be tested on subjects held out of its fit, so it is not known how "
        "well it predicts.",
        private=("cause",),
    ),
}
