"""Findings about censoring, follow-up and the assumptions of each approach."""

from agelogit._findings._catalogue._entry import Entry
from agelogit.exceptions import PositivityWarning, WeightWarning


def _if(value: str, text: str) -> str:
    """Text that is shown only where the finding has this value."""
    return f"[[{{{value}!s:.0}}{text}]]"


def _no_result(message: str, why: str, *private: str) -> Entry:
    """The cause of a failed age. The fit gives one warning for all of them."""
    reader = f"There is no result at {{ages:at}}: {why}."
    return Entry("No result", message, reader, "note", private=private)


_DR = "<<AgeSpecificLogisticDR|--approach DR>>"
_LT = "<<AgeSpecificLogisticLT|--start-age>>"
_YEARS_SINCE_ENTRY = (
    "estimate the risk within some years since entry: <<fit AgeSpecificLogisticDR to "
    "make_outcome(time - entry, event), with the entry age in X|give those years as --time, leave "
    "out --entry and --start-age, and put the entry age in --formula>>."
)
_THIRD_CHOICE = f" If the time since entry matters, as after a diagnosis, {_YEARS_SINCE_ENTRY}"
_LATER_EXIT = " If they were followed for less than one unit of time, give them a later exit."
_COUNTS = (
    "age {first:g}[[ (and {second:d} at {later:ages})]][[ (and up to {most} at {later:ages})]]"
)
_FITTABLE = (
    "[[ Ages from {earliest} to {latest} can be fitted.]]"
    + _if("no_event", " No age can be fitted, because {arg.y} holds no event of interest.")
    + _if("no_event", " Check its coding.")
    + _if("no_survivor", " No age can be fitted, because nobody outlasts a case.")
    + _if("no_survivor", " Check the ages in {arg.y}.")
)
_UNSUPPORTED = (
    f"{{count}} subject(s) at risk have almost no chance of being followed to {_COUNTS}: G is "
    "below {threshold}, or they would need a longer follow-up than anyone had. "
)
_WRONG_MEAN = (
    "The inverse probability of censoring weights should have a mean of 1, but it is as far off "
    "as {mean:.2f} at {ages:at}. The censoring model is wrong there, or follow-up barely reaches "
    "that age, so "
)
_WRONG_MEAN_READER = (
    "At {ages:at}, the weights that make up for lost follow-up do not add up: they should average "
    "1, and reach {mean:.2f}. "
)

_FAILED_AGES = {
    "nobody_entered": _no_result(
        "Nobody has entered by {ages:at}." + _FITTABLE,
        "nobody has entered the cohort by then",
        *("earliest", "latest"),
    ),
    "nobody_followed": _no_result(
        "Nobody at risk is followed to {ages:at}, and {count} subject(s) are censored before it, "
        "so the data say nothing about the risk by then." + _FITTABLE,
        "nobody is followed that far without the event",
        *("earliest", "latest"),
    ),
    "no_case": _no_result(
        "There is no case by {ages:at}.[[ The first is at {first_case:.12g}.]]" + _FITTABLE,
        "there is no case by then",
        *("earliest", "latest", "first_case"),
    ),
    "no_control": _no_result(
        "There is no control by {ages:at}." + _FITTABLE,
        "nobody is followed that far without the event",
        *("earliest", "latest"),
    ),
    "infinite_weights": _no_result(
        "The censoring model gives {count} subject(s) no chance (G = 0) of follow-up that they did "
        "have by {ages:at}, so their weights are infinite. Use <<another censoring model or an "
        "earlier age, or set max_weight|an earlier age>>.",
        "the weights that make up for lost follow-up are infinite for some subjects",
    ),
    "nobody_at_risk": _no_result(
        "Nobody is at risk[[ from age {gap_start:g} to {gap_end:g}]][[ after age {last_exit:g}]], "
        "so the data say nothing about the hazard on part of the way to {ages:at}."
        "[[ Choose an age up to {last_exit:g}.]][[ Set {arg.start_age} to {gap_end:g} or more.]]"
        "[[ Or choose an age up to {reached:g}.]]",
        "for some of the way there, nobody is under observation",
        *("gap_start", "gap_end", "last_exit", "reached"),
    ),
}

_FROM_ENTRY_AGE = {
    "positivity": Entry(
        "Too little follow-up",
        _UNSUPPORTED
        + "Results there rest on extrapolation and can be badly biased. Choose an earlier age."
        + _if(
            "early_entrants",
            " Entry ages are spread more widely than follow-up is long. For the risk from a common "
            f"starting age, with every subject, use {_LT}. Or keep only those who entered late "
            "enough." + _THIRD_CHOICE,
        ),
        "At {ages:at}, some subjects could hardly have been followed for so long: {worst_count:,} "
        "of {worst_at_risk:,} at {worst_age:at}. The results there are extrapolated, and can be "
        "far from the truth.",
        category=PositivityWarning,
        marks_ages=True,
    ),
    "mean_weight": Entry(
        "Weights far from 1",
        f"{_WRONG_MEAN}the results are biased. Use {_DR}<<, another censoring model|>> or an "
        "earlier age<<, or raise max_weight if it is set|>>.",
        _WRONG_MEAN_READER + "The method's results there are biased.",
        category=WeightWarning,
        marks_ages=True,
    ),
    "mean_weight_dr": Entry(
        "Weights far from 1",
        f"{_WRONG_MEAN}the doubly robust estimates rest on the outcome model alone. Use <<another "
        "censoring model or |>>an earlier age.",
        _WRONG_MEAN_READER + "The method's results there rest on its model of the event alone.",
        "note",
        marks_ages=True,
    ),
    "large_weights": Entry(
        "Very large weights",
        "At {ages:at}, an inverse probability of censoring weight reaches {largest:,.0f}, so the "
        "results there can hang on a few subjects. Choose an earlier age.",
        "At {ages:at}, one subject stands in for up to {largest:,.0f} whose follow-up ended early. "
        "The results there can hang on a few people.",
        "note",
        marks_ages=True,
    ),
    "capped_weights": Entry(
        "Capped weights",
        "At {ages:at}, the weights of up to {count:,} subjects were capped. That adds a bias which "
        "the confidence intervals do not show.",
        severity="note",
    ),
    "few_controls": Entry(
        "Few at risk",
        "At {ages:at}, fewer than {enough} subjects are known not to have had the event. The "
        "results there are unstable, and the confidence intervals may be too narrow.",
        severity="note",
        marks_ages=True,
    ),
    "entry_at_analysis_age": Entry(
        "Entry at the very age",
        f"{{count}} subjects enter exactly at {_COUNTS}. They count as at risk there with no time "
        "for an event, which lowers the risk. If ages are in completed years, add 0.5 to them.",
        "Many subjects enter exactly at an age that is analysed. They have had no time to become "
        "cases, which lowers the risk there.",
    ),
    "entry_age_not_modelled": Entry(
        "The entry age is not in the model",
        "Entry ages run over a wide range[[, from {earliest:g} to {latest:g}]], and no column "
        "of <<X|the formula>> follows them. Each risk is then from entry to the age, averaged over "
        "whoever has entered by then: it can fall with age, and groups that enter at other ages "
        "are not comparable. <<Add the entry age to X, as a covariate and as entry_column|Add the "
        "--entry column to --formula>>[[, once the {at_entry:,} cases at entry are excluded]], or "
        f"use {_LT} for the risk from a common starting age." + _THIRD_CHOICE,
        "Subjects enter at very different ages, so some have had much longer to become cases. "
        "Each risk is an average over their entry ages, and can be far from that of someone who "
        "enters early or late. Groups that enter at different ages cannot be compared fairly.",
        private=("earliest", "latest"),
    ),
    "cases_at_entry": Entry(
        "Cases at entry",
        "{count:,} of the {cases:,} cases have the event at their very entry age, or an instant "
        "later. But the term for the time at risk takes the risk to 0 there, so the risks are "
        "biased. Either exclude them, "
        "for the risk of those who are free of the event at entry, or drop that term, by "
        "<<leaving out entry_column|writing the --entry column as I(column) in --formula>>."
        + _LATER_EXIT,
        "{count:,} of the {cases:,} cases already had the event when they entered, but the model "
        "assumes that nobody does. The risks are biased, most of all for those who enter shortly "
        "before the {clock} in question.",
    ),
    "mean_risk_off": Entry(
        "The average risk is off",
        "The model's mean risk is off at {ages:at}. At {worst_age:at} it is {fitted:.1%}, where "
        "the pseudo-outcomes give {observed:.1%} (p = {p_value:.1g}). The model "
        "lacks a bend or an interaction in columns that also drive follow-up, so its risks, and "
        "standardised ones, are biased. Add splines, squares or products<<, or set "
        "efficient=False, which gets the mean right|>>.",
        "At {ages:at}, the model's risks do not add up to the cohort's: at {worst_age:at} they "
        "average {fitted:.1%}, against {observed:.1%}. The model is too simple for these data, "
        "and its risks are biased.",
    ),
    "fragile_solution": Entry(
        "An unstable fit",
        "Approach B is close to having no solution at {ages:at}: in a part of the cohort, the "
        "weighted cases nearly outnumber the subjects. The coefficient of {terms:list} can be many "
        f"times too large. Use {_DR} or <<approach A|--approach A>>, or an earlier age.",
        "At {ages:at} the method was close to having no answer. The odds ratios there can be many "
        "times too large, and the risks far from the truth.",
    ),
    "scores_positivity": Entry(
        "Some subjects are not scored",
        _UNSUPPORTED + "Only their early events could be seen, so they are left out: the scores "
        "describe the others. To score everyone, choose an earlier age.",
        "At {ages:at}, some subjects could hardly have been followed for so long. They are left "
        "out of the measures of performance, which describe the others.",
        category=PositivityWarning,
    ),
    "scores_mean_weight": Entry(
        "The scores' weights are far from 1",
        f"{_WRONG_MEAN}the scores are biased. <<Pass X with the columns that drive censoring, "
        "another censoring_model or|Use>> an earlier age.",
        _WRONG_MEAN_READER + "The measures of performance there are biased.",
        category=WeightWarning,
    ),
}

_FROM_START_AGE = {
    "few_at_risk": Entry(
        "Few at risk",
        "Only {count} subject(s) are at risk[[ just after age {after:g}]], so single events move "
        "the results at {ages:at} a long way, and the standard errors may be too small. Choose "
        "{arg.start_age} and the ages so that at least {enough} are at risk throughout.",
        "At {ages:at}, the risk builds on a stretch in which as few as {fewest} were under "
        "observation. Single events move the results a long way, and the confidence intervals may "
        "be too narrow.",
        category=PositivityWarning,
        private=("after",),
        marks_ages=True,
    ),
    "group_not_at_risk": Entry(
        "A group is hardly seen",
        "The {size} subjects [[with {columns:list} ]][[= {value:g} ]][[up to {upper:g} ]]"
        f"[[from {{lower:g}} up ]]{_if('is_reference', 'at their reference level ')}are not seen, "
        "or hardly, over part of the ages to {first:g}[[ ({share:.0%} of those from "
        "{start_age:g}): as few as {fewest} are at risk]]. Results at {ages:at} rest on "
        "extrapolation, and their standard errors may be too small. Narrow the range of ages, or "
        "merge or drop the group.",
        "At {ages:at}, the results are partly extrapolated: a group of {size:,} subjects has "
        "almost nobody under observation at some of the {clock}s up to then. The confidence "
        "intervals may be too narrow.",
        category=PositivityWarning,
        marks_ages=True,
    ),
    "column_follows_entry_age": Entry(
        "A covariate changes with the entry age",
        "The terms {terms:list} follow the entry age (the first has a correlation of "
        "{correlation:.2f} with it), but a risk from a common starting age takes each column as a "
        "fixed trait. If one changes with age, as a marker measured at entry does, the risks are "
        "biased: replace it by its value at {arg.start_age}, such as the column less its linear "
        f"trend in the entry age. Or {_YEARS_SINCE_ENTRY} A fixed trait needs no remedy.",
        "Those who entered later differ in {terms:and}. The method takes each covariate as fixed "
        "for life. If it changes with age, as many measurements do, the risks are biased.",
    ),
    "cases_at_entry_left_out": Entry(
        "Cases at entry",
        "{count:,} of the {cases:,} cases have the event at their very entry age. They have no "
        "time at risk and are left out, which is right if they had it before." + _LATER_EXIT,
        "{count:,} of the {cases:,} cases are recorded at their entry, and are left out. If they "
        "had the event just after it, the risks are too low.",
        "note",
    ),
    "time_since_entry": Entry(
        "The time since entry matters",
        "Given <<X|the formula's terms>>, the hazard depends on the time since entry "
        "(p = {p_value:.1g}[[ for the {events}]][[; {ratio:.2f} times as many as expected up to "
        "entry + {lately:.2g}]]), as it does just after a diagnosis. Late entrants then do not "
        "stand for those followed from the starting age, and the risks are biased. Add the "
        "columns that explain it, or move everyone's entry past that time; the test has little "
        "power, so bias can remain after this warning has gone. If entry ages are close together, "
        "estimate the risk from entry to an age, <<with AgeSpecificLogisticDR|without "
        f"--start-age>>. If they are wide apart, {_YEARS_SINCE_ENTRY}",
        "The method assumes that those who enter the cohort at some {clock} are like those already "
        "in it. The data say otherwise (p < {level:g}), as they do just after a diagnosis or among "
        "healthy volunteers. The results can be biased at every {clock}.",
    ),
}


_COARSE_TIMES = {
    "rounded_times": Entry(
        "Times are coarse",
        "Cases are recorded in steps of {step:g}, and many lie exactly at {ages:at}. If times were "
        "rounded down, as completed years are, the risk by {first:g} is really the risk before "
        "{next_time:g}: add half a step to all times. If they were rounded up, or are those of "
        "visits, the risk is right.",
        "Events are recorded in steps of {step:g}. If the times were rounded down, as completed "
        "years are, the risk by {clock} {first:g} is really the risk before {next_time:g}.",
        "note",
    ),
    "age_between_visits": Entry(
        "Times are coarse",
        "Cases are recorded only at some times, and not at {ages:at}. So the risk by {first:g} is "
        "really that by the last of those times, {before:g}; the next is {after:g}. Choose ages at "
        "which cases are recorded.",
        "Events are recorded only at some {clock}s, as at visits, and not at {ages:at}. So the "
        "risk by {first:g} is really the risk by {before:g}.",
        "note",
    ),
    "visits_after_entry": Entry(
        "Times are coarse",
        "Cases are recorded in steps of {step:g} after entry, as at visits. So the risk at "
        "{ages:at} is that of being recorded by then, which is too low if events come between "
        "visits. Analyse the years since entry, at the times of the visits.",
        "Events are recorded in steps of {step:g} after entry, as at visits. The risk at {ages:at} "
        "is that of being recorded by then, and may be lower than that of the event itself.",
        "note",
    ),
}


def _heavy_ties(fault: str, remedy: str) -> Entry:
    return Entry(
        "Many tied times",
        f"The {{role}} {{model}} {fault}, but {{count:.0f}} subjects ({{share:.0%}} of those at "
        f"risk) are tied at time {{time:g}}. The estimates can be biased. {remedy}",
        "Many subjects leave at the very same time, which the chosen {role} does not allow for. "
        "The results can be biased.",
    )


_OTHER_LIBRARIES = {
    "ties_in_smooth_model": _heavy_ties(
        "has smooth curves",
        "Use a model with steps, such as CoxPHFitter(), KaplanMeier or the default.",
    ),
    "ties_by_breslow": _heavy_ties(
        "takes ties by Breslow's rule, which shrinks the effects of its columns",
        'Use CoxPHSurvivalAnalysis(ties="efron"), a survival forest or the default.',
    ),
    "ties_in_frozen_model": _heavy_ties(
        "is frozen with curves that suit only untied times",
        "Pass a Cox model without FrozenEstimator.",
    ),
    "times_at_zero": Entry(
        "Times of 0 were moved",
        "The {role} {model} cannot hold the {count} time(s) observed at 0, so it sees them at "
        "[[{moved_to:g}, ]]half the next time. A Cox model or a forest takes them as they are.",
        "The chosen {role} cannot hold times of 0, so for it {count:,} were moved a little later.",
        private=("moved_to",),
    ),
    "negative_hazard": Entry(
        "Negative hazards",
        "The {role} {model} gives some subjects a negative hazard, so their curves are held at "
        "their lowest value so far, and at 1 at most. A Cox model or a forest needs no such "
        "repair.",
        "The chosen {role} gave some subjects impossible chances, which were repaired. It may not "
        "suit these data.",
    ),
}

ENTRIES = _FAILED_AGES | _FROM_ENTRY_AGE | _FROM_START_AGE | _COARSE_TIMES | _OTHER_LIBRARIES
