"""Findings about pooled models, classifiers and comparisons of efficiency."""

from agelogit._findings._catalogue._entry import Entry
from agelogit.exceptions import SeparationWarning

ENTRIES: dict[str, Entry] = {
    "start_age_not_fitted": Entry(
        "No result",
        "The start age {start_age:g} gives NaN. [[{cause}]][[Only {cases:case(s)} and "
        "{others:,} other subject(s) count from there, where {fewest} of each are needed.]] Leave "
        "it out of {arg.start_ages}.",
        "There is no result from {clock} {start_age:g}: the cohort says too little about it.",
        private=("cause",),
    ),
    "start_age_not_scored": Entry(
        "Not scored",
        "The start age {start_age:g} is not scored: only {cases:case(s)} and {others:,} other "
        "subject(s) count from there, where {fewest} of each are needed.",
        "There are too few subjects or cases to score the model from {clock} {start_age:g}.",
    ),
    "subjects_without_measurement": Entry(
        "Subjects left out",
        "{count:subject(s)} under observation at the start age {start_age:g} had no measurement by "
        "then, and are left out there. The risks hold for those who had one; "
        "<<diagnostics|the page>> has each start age's count.",
        "{count:subject(s)} had no measurement by {clock} {start_age:g}, and were left out of the "
        "analysis from there.",
    ),
    "visits_outside_follow_up": Entry(
        "Visits outside follow-up",
        "Of {count:,} visits, {before:,} are before the subject's entry and {after:,} after the "
        "exit. Check that {arg.measured_at} is on the outcome's clock and in its unit, or each "
        "start age gets the wrong measurements.",
        "Most visits lie outside their subject's follow-up. If they are on another clock than the "
        "outcome, the results are wrong.",
    ),
    "subjects_split_by_folds": Entry(
        "Subjects in both the fit and the score",
        "{count:subject(s)} have some of their visits in the fit and others in these scored rows, "
        "which flatters the score. Split with GroupKFold, and pass the subjects as groups.",
    ),
    "too_few_imputations": Entry(
        "Too few imputations",
        "{count} imputations are too few: the fraction of missing information reaches "
        "{fraction:.2f}, for {places:places}. The confidence intervals may be too narrow and would "
        "change with the seed. Use at least {needed}.",
        "Missing values were filled in {count} times, where {needed} are advisable. The intervals "
        "may be too narrow.",
    ),
    "identical_imputations": Entry(
        "Identical imputations",
        "All the fits are identical, so the confidence intervals allow nothing for missing values. "
        "Draw each copy at random<<, as with IterativeImputer(sample_posterior=True) and a new "
        "seed|>>.",
        "Missing values were filled in the same way each time, so the intervals are too narrow.",
    ),
    "not_fitted_in_some_imputations": Entry(
        "No result",
        "Age {ages:ages} could not be fitted in every imputed copy and gives NaN, since the other "
        "copies alone would be a biased choice. See the fits' warnings.",
        "There is no result at {ages:at}: some of the imputed copies of the cohort gave none.",
    ),
    "separation_in_some_imputations": Entry(
        "Separation",
        "Only some imputed copies have separation for {terms:list} at {ages:at}. The pooled "
        "coefficient has no standard error, and neither it nor that group's risk can be trusted. "
        "Merge levels<<, or set a penalty|>>.",
        "In some imputed copies of the cohort, nobody or everybody in a group is a case. The odds "
        "ratios of {terms:and} at {ages:at} cannot be trusted, nor can those groups' risks.",
        category=SeparationWarning,
    ),
    "shared_transformer": Entry(
        "The imputations may not be comparable",
        "The pipelines share one object as the step {steps:list}. If each of them fitted it anew, "
        "their coefficients rest on different knots or scales, and cannot be pooled. Fit it once "
        "and wrap it in FrozenEstimator, from sklearn.frozen.",
        "The imputed copies may have been put on different scales before their results were "
        "averaged. If so, the odds ratios and risks are wrong.",
    ),
    "classes_rebalanced": Entry(
        "The classes are rebalanced",
        "The classifier has {setting}={value}, which changes the share of cases that it sees. Its "
        "predictions may rank subjects, but are not risks. Leave it out.",
    ),
    "svm_ignores_weights": Entry(
        "The probabilities ignore the weights",
        "The classifier has {setting}=True. An SVM fits those probabilities without the weights, "
        "so they are not risks. Use CalibratedClassifierCV(SVC()) instead.",
    ),
    "classifier_miscalibrated": Entry(
        "The predictions are not risks",
        "The classifier's predictions are not risks at {ages:at}: on its own training rows their "
        "mean is {mean:.3g} at {ages[0]:g}, for a weighted share of cases of {share:.3g}. Do not "
        "rebalance the classes, or wrap the classifier in CalibratedClassifierCV.",
    ),
    "classifier_ignores_weights": Entry(
        "The predictions are too high",
        "The classifier's risks are too high at {ages:at}. For the censored subjects, on whom it "
        "was not trained, their mean is {mean:.3g} at {ages[0]:g}, where the weighted share of "
        "cases among subjects like them is {share:.3g}. A model that fits its training rows "
        "closely, as trees with pure leaves do, ignores the censoring weights. Wrap it in "
        "CalibratedClassifierCV, or give it much larger leaves. With a smooth classifier, "
        "suspect the censoring model instead.",
    ),
    "approach_b_not_fitted": Entry(
        "No result", "Approach B could not be fitted and gives NaN. {cause}"
    ),
}
