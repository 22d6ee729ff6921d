"""Findings about effects, scores and crude curves."""

from sklearn import exceptions

from agelogit._findings._catalogue._entry import Entry
from agelogit.exceptions import AgelogitWarning, SeparationWarning


class UndefinedMetricWarning(AgelogitWarning, exceptions.UndefinedMetricWarning):
    """Ours, and scikit-learn's, so that a filter for either catches it."""


def _undefined_score(message: str) -> Entry:
    return Entry("An undefined score", message, category=UndefinedMetricWarning)


_LATER_START = "a later start, such as <<start_age=|--start-age >>{start}"
_MISSING_IN_GROUP = (
    "Some groups never have one of the exposures: {exposure} = {value!r} among the {count} with "
    "{column}[[ = {level}]][[ in one {part} of its values]][[, {interval}]][[; and {n_more} more, "
    "by {columns:and}]]. Their risk under it is extrapolated by the model. If they cannot have it, "
    "leave them out of "
)

ENTRIES: dict[str, Entry] = {
    # Effects.
    "exposure_outside_data": Entry(
        "An exposure outside the data",
        "{exposure} = {outside:list} lies outside the data[[, which have {levels:list}]][[, which "
        "have {low:g} to {high:g}]]. Its risks are extrapolated by the model. Choose values that "
        "subjects have.",
        private=("low", "high"),
    ),
    "exposure_missing_in_group": Entry(
        "Groups without the exposure",
        _MISSING_IN_GROUP + "<<X and y|the file>>.",
        _MISSING_IN_GROUP + "the analysis.",
        private=("interval",),
    ),
    "exposure_not_entered": Entry(
        "Nobody with the exposure has entered",
        "Nobody with {exposure} = {value!r} has entered by {ages:at}. Its risk there is "
        "extrapolated by the model. Start at a later {clock}.",
    ),
    "no_standardised_risk": Entry(
        "No standardised risk",
        "Nobody has entered by {ages:at}, or would have under a value of the exposure. Those risks "
        "are NaN; use later ages.",
        "Nobody has entered by {ages:at}, or would have under one value of the exposure, so there "
        "is no standardised risk.",
    ),
    "separated_risk": Entry(
        "Separation",
        "At {ages:at} a risk rests on a separated term. Its standard error is NaN, as are ratios "
        "with it and the standard error of any later years_lost. Start at a later age<<, merge "
        "levels, or use AgeSpline| or merge levels>>.",
        "At {ages:at} a standardised risk rests on a group in which nobody, or everybody, is a "
        "case. It has no confidence interval, and no ratio.",
        category=SeparationWarning,
    ),
    "sampling_not_passed": Entry(
        "Weights or clusters are left out",
        "The model was fitted with {arguments}, which it does not keep and this call lacks. "
        "Without weights the risks are those of the sample, and without clusters their standard "
        "errors are too small. Pass the same again.",
    ),
    "entry_not_passed": Entry(
        "Entry ages are left out",
        "The model was fitted with entry ages, but y has none, so every row counts at every age. "
        "Pass entry= to make_outcome, or y=None if that is meant.",
    ),
    "rows_not_entered": Entry(
        "Some have not entered",
        "By the model's entry_column, {count} rows have not entered before age {ages[0]:g}[[, and "
        "some not before age {last:g}]]. They have no risk there and are left out. Pass y, or give "
        "X earlier entry ages.",
    ),
    "singular_joint_test": Entry(
        "No joint test",
        "The covariance of these terms is singular at {ages:at}, so the test is NaN. There may be "
        "more terms than clusters or replicates, or a level that nobody has. Test fewer terms.",
    ),
    "incomplete_joint_test": Entry(
        "An incomplete joint test",
        "The test of {variable!r} leaves out {terms:list}: only a Formula says which terms use a "
        "variable. List the terms to test.",
    ),
    # Scores.
    "scored_on_training_rows": Entry(
        "Scored on the subjects of the fit",
        "Model {models:list} was fitted on these very subjects, which flatters it, and a flexible "
        "model the most. Pass other subjects, or cv=5 to refit it in each fold.",
    ),
    "scored_without_weights": Entry(
        "Sample weights are left out",
        "The model[[ {models:list}]] was fitted on these subjects with {arg.sample_weight}. "
        "Without it, the scores and any refits describe only the sample. Pass it again.",
    ),
    "scored_with_outcome_column": Entry(
        "A column repeats the outcome",
        "The columns {columns:list} of {arg.X} repeat the outcome, and are kept from the censoring "
        "model that weights the scores. Any other column measured after entry would flatter the "
        "scores too: pass only columns known at entry.",
    ),
    "scored_with_age_column": Entry(
        "A column gives away when subjects are seen",
        "The columns {columns:list} of {arg.X} fix the {fixed}, and are kept from the working "
        "models behind the scores. Risks that depend on them cannot be scored from a common "
        "starting age.",
    ),
    "risks_beyond_working_models": Entry(
        "A score can be biased",
        "The model's risks rest on more than X's columns and their squares, as with an "
        "interaction. A scorer's working models see only those, so that all candidates are scored "
        "alike, and this score can be biased. Use metrics.compare or metrics.evaluate.",
    ),
    "score_at_unfitted_age": Entry(
        "An undefined score",
        "The score is NaN because {ages:at} was not fitted. Leave those ages out, so that all "
        "candidates are scored on the same ones.",
    ),
    "few_cases_in_fold": Entry(
        "Few cases in a fold",
        "Fold {folds:list} of {n_folds} holds fewer than {fewest} cases by {ages:at} "
        "({counts:list}, of {total} in all). Every row is still scored, but with few cases the "
        "scores are unstable and their intervals too narrow. Choose a later age, or fewer folds.",
    ),
    "score_without_cases": _undefined_score(
        "These rows hold no {lacking} at {ages:at}, so the {metric} is NaN. Use more rows (fewer "
        "folds), another age, or the Brier score."
    ),
    "score_without_pairs": _undefined_score(
        "No fold holds both a case and a control at {ages:at}, so the AUC is NaN. Use fewer folds, "
        "or another age."
    ),
    "nobody_beyond_threshold": _undefined_score(
        "Nobody with a known status has a risk {side} {cut:g} at {ages:at}, so the {metric} is "
        "NaN. Choose another threshold."
    ),
    "all_risks_zero": _undefined_score(
        "Every risk at {ages:at} is 0, so observed_to_expected is NaN. Check that the risks are "
        "for that age."
    ),
    "certain_risk_contradicted": _undefined_score(
        "{count} subject(s) have a risk of exactly 0 or 1 at {ages:at} that their outcome "
        "contradicts, so the {metric} is NaN. Use observed_to_expected, or a model whose risks "
        "stay between 0 and 1."
    ),
    "no_calibration_slope": _undefined_score(
        "The calibration slope at {ages:at} is NaN: the risks are all the same, or set the cases "
        "apart from the controls. Use more rows, or observed_to_expected."
    ),
    "no_smooth_calibration": Entry(
        "No smooth calibration curve",
        "Too few cases or controls at {ages:at} for a smooth calibration curve, so only the bins "
        "are drawn. Use more rows<<, or smooth=False|>>.",
    ),
    "calibration_bin_censored": Entry(
        "A calibration bin is all censored",
        "In {count} bin(s) everyone is censored before {ages:at}, so the observed risk there is "
        "NaN. Use fewer bins.",
    ),
    # Crude curves. Their ages are text, with all the digits that a copy of one needs.
    "crude_no_follow_up": Entry(
        "No follow-up",
        "{count} row(s)[[, first row {row:row},]] end at their entry age. They have no time at "
        "risk and are left out, with their {n_cases} case(s). If they were followed for less than "
        "one unit of time, give them a slightly later exit.",
        "The crude risks leave out {count:subject(s)} whose follow-up ends at entry, with "
        "{n_cases:case(s)} among them.",
        private=("row",),
    ),
    "crude_gap": Entry(
        "A crude curve has a gap",
        "{count} risk(s) are NaN, in {n_groups} group(s) with nobody at risk for a stretch: "
        "{groups:list}.[[ In {groups[0]!r} that is {stretch}.]] Merge groups, or keep to the ages "
        f"that they cover[[ with {_LATER_START}]].",
        private=("stretch", "start"),
    ),
    "crude_few_at_risk": Entry(
        "A crude curve rests on few",
        "Only {count} subject(s) are at risk[[ in group {group!r}]][[ at age {age:g}]][[ (and few "
        "in {n_more} more group(s))]], when an event occurs, and others enter later. Every later "
        "risk rests on those few: if all of them have an event, the curve ends there, at 1 unless "
        f"events compete, and its standard error means nothing.[[ Use {_LATER_START}.]]",
        "An early event occurs with only {count:subject(s)} at risk, before others enter. Every "
        "later risk rests on those few, so the crude curve and its interval can be far off.",
        private=("age", "start"),
    ),
    "crude_one_cluster": Entry(
        "A group in one cluster",
        "All at risk[[ in {n_groups} group(s), {groups:list},]] belong to one cluster, so their "
        "standard errors and intervals are NaN. Label smaller independent groups, or leave "
        "{arg.cluster} out.",
    ),
}
