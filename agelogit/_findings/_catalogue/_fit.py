"""Findings about the solution and its standard errors."""

from agelogit._findings._catalogue._entry import ConvergenceWarning, Entry
from agelogit.exceptions import SeparationWarning


def cause(message: str, why: str, private: tuple[str, ...] = ()) -> Entry:
    """Why an age has no result. It is raised as an error, or listed by `ages_not_fitted`."""
    return Entry("No result", message, f"At {{ages:at}}, {why}.", "note", private=private)


_FEW_CARRY = (
    "At {ages:at}, a few cases carry most of the weight: the {count:,} by {clock} {age:g} are "
    "worth {effective}. "
)

ENTRIES = {
    "ages_not_fitted": Entry(
        "No result",
        "{count} age(s) could not be fitted and give NaN.[[\n{causes}]]",
        "There is no result at {ages:at}.",
        private=("causes",),
    ),
    "fit_failed": cause(
        "[[{reason} ]]The model could not be fitted at {ages:at}.",
        "the model could not be fitted to the data",
        private=("reason",),
    ),
    "no_solution": cause(
        "The estimating equation has no solution: the weighted share of cases is not between 0 "
        "and 1[[ in a part of the cohort set apart by {terms:list}]], as when weighted cases "
        "outnumber the subjects. The weights are too large there. Try <<approach A, an earlier "
        "age, a better censoring model, fewer covariates, max_weight or a penalty|--approach A, "
        "an earlier age, or fewer terms>>.",
        "the weighted cases outnumber the subjects in a part of the cohort",
    ),
    "singular_information": cause(
        "The fit broke down: every fitted risk is 0 or 1 in some part of the cohort. Try fewer "
        "<<covariates, another age or a penalty|terms or another age>>.",
        "every fitted risk is 0 or 1 in a part of the cohort",
    ),
    "collinear_terms": cause(
        "The columns {terms:list} are constant or linearly dependent among the subjects in the "
        "fit. Drop one of each dependent set (for a factor, its reference level; for a spline, "
        "the column that it is made of; and in a formula, write ns() for cr(), or give cr() "
        "constraints='center')<<, choose others with `covariates`, or set a `penalty`|>>.",
        "the effects of {terms:and} cannot be told apart",
    ),
    "collinear_at_age": cause(
        "The columns {terms:list} are constant or linearly dependent among the subjects who take "
        "part at [[that age ({at_age:,}]][[some of the ages (as few as {fewest:,}]] of {total:,}), "
        "though independent in the whole cohort. Those who enter later or have no weight there do "
        "not count. Choose an age at which more take part, <<|or >>use fewer terms (a spline with "
        "a lower df, or merged levels)<<, or set a `penalty`|>>.",
        "too few subjects take part to tell the effects of {terms:and} apart",
    ),
    "too_few_ages": cause(
        "df={df} is above the number of ages that can be fitted, {count}. Lower df, or give more "
        "ages.",
        "too few {clock}s could be fitted to draw curves through",
    ),
    "spline_misses_mean_risk": Entry(
        "The curves miss the cohort's risk",
        "With df={df}, the fitted mean risk misses the cohort's at {ages:at}: at {worst:g} it is "
        "{fitted:.2%} for {observed:.2%}. Risks and their confidence intervals there are biased. "
        'Let the intercept vary with age, with df="auto" or a higher df.',
        "At {ages:at}, the smooth curves do not follow the cohort: at {worst:g} the mean risk is "
        "{fitted:.1%}, where {observed:.1%} was seen. The risks there are biased.",
    ),
    "bootstrap_failed": cause(
        "{count}[[ of {n_replicates}]] bootstrap replicates failed, so the rest would misstate the "
        'standard errors. Use variance="sandwich", another age or fewer covariates.'
        "[[ The commonest cause: {cause}]]",
        "most of the bootstrap's resampled cohorts gave no result",
        private=("cause",),
    ),
    "failed_replicates": Entry(
        "Failed bootstrap replicates",
        "{most}[[ of {n_replicates}]] bootstrap replicates failed or were separated at age "
        "{worst:g}[[, and some at age {others:ages}]]. Standard errors there come from the rest, "
        "and may be too small.",
        "At {ages:at}, up to {most:,} of the resampled cohorts gave no result. The intervals there "
        "may be too narrow.",
    ),
    "few_effective_clusters": Entry(
        "Few clusters",
        "There are {count:,} clusters[[, and their unequal sizes make them worth {effective}]]. "
        "With fewer than {enough}, the standard errors tend to be too small. Use "
        '<<variance="jackknife"|--variance jackknife>>.',
        "The intervals rest on {count:,} independent groups of subjects[[, which are so unequal in "
        "size as to be worth {effective}]]. With fewer than {enough}, they are likely to be too "
        "narrow.",
    ),
    "few_effective_cases": Entry(
        "Few effective cases",
        "The sample weights are so unequal that the results at {ages:at} rest on few cases: the "
        "{count:,} by age {age:g} are worth {effective} of equal weight. The standard errors there "
        'tend to be too small. Use <<variance="jackknife"|--variance jackknife>>, which mends a '
        "part of that, and rely on later ages.",
        _FEW_CARRY + "The intervals there are likely to be too narrow.",
    ),
    "few_effective_cases_jackknife": Entry(
        "Few effective cases",
        _FEW_CARRY + "Even the jackknife's intervals can be somewhat too narrow there.",
        severity="note",
    ),
    "term_in_one_cluster": Entry(
        "A term rests on one cluster",
        "At {ages:at}, {terms:list} cannot be estimated without one of the clusters, as when a "
        "column marks a single cluster. Nothing shows how such a coefficient varies between "
        "clusters, so its standard error, and those of the risks that use it, are too small. "
        "Merge or drop the term, or do not quote those intervals.",
        "At {ages:at}, the effect of {terms:and} is seen in only one of the independent groups of "
        "subjects. Its interval, and those of the risks that use it, are too narrow.",
    ),
    "no_convergence": Entry(
        "No convergence",
        "The solver did not converge at {ages:at}, so the results there are not to be trusted. "
        "<<Raise max_iter or tol, and look for extreme values in X|Look for extreme values in the "
        "file>>.",
        "At {ages:at}, the calculation stopped before it had an answer. Do not use the numbers "
        "there.",
        category=ConvergenceWarning,
        marks_ages=True,
    ),
    "separation": Entry(
        "Separation",
        "Separation: the coefficient diverges for {places:places}, because a group has no case or "
        "no control. Its standard error, confidence interval and p-value are NaN; the rest is "
        "usable. Merge or drop the term, <<choose another age, or set a penalty|or choose another "
        "age>>.",
        "There is no estimate for {places:places}: in some group either nobody or everybody is a "
        "case by then. This does not affect the other terms.",
        category=SeparationWarning,
    ),
    "separation_held_by_prior": Entry(
        "Separation",
        "Separation: a group set apart by {terms:list} has no case or no control, even at the last "
        "age. Only the prior keeps that odds ratio finite, so do not quote its size. Merge or drop "
        "the term.",
        "For {terms:and}, either nobody or everybody in some group is a case. The data show the "
        "direction of that effect at most, and not its size.",
        severity="note",
    ),
    "smooth_omits_ages": Entry(
        "Separation",
        "The smooth of {terms:list} leaves out the ages at which it is separated. It is NaN "
        "outside the remaining ages, and everywhere if too few remain for the span.",
        category=SeparationWarning,
    ),
    "few_cases": Entry(
        "Few cases",
        "At {ages:at}, there are fewer than {needed} cases, which is few for a model with "
        "{n_terms:term(s)}. The odds ratios there can be exaggerated, and their intervals "
        "unreliable.",
        severity="note",
        marks_ages=True,
    ),
    "time_term_not_positive": Entry(
        "Risks just after entry",
        "At {ages:at} the risk does not fall to 0 as the time at risk does: the coefficient of "
        "'log_time_at_risk' is not positive. Risks for an entry just before then are too high, "
        "and must not be quoted. Use a later age, or quote risks only for earlier entrants."
        "<< Keep the entry age among the `covariates`: leaving it out can end this warning, but "
        "biases the risks.|>>",
        "At {ages:at}, the risk should fall to 0 for those who enter just before then, but it does "
        "not. Their risks are too high.",
    ),
    "late_entrants_kept": Entry(
        "Late entrants count as non-cases",
        "Those who enter the cohort after an age were kept in its analysis, though they could not "
        "be cases by then. That biases the results at early ages.",
        severity="note",
    ),
    "penalised": Entry(
        "Shrunken estimates",
        "A penalty of {penalty:g} pulls the odds ratios towards 1. The intervals do not allow for "
        "that.",
        severity="note",
    ),
}
