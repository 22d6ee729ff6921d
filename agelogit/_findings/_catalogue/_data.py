"""Findings about the outcome and the covariates, as they are read."""

from agelogit._findings._catalogue._entry import Entry

ENTRIES: dict[str, Entry] = {
    "no_censored_label": Entry(
        "Nobody is censored",
        "Reading {competing:list} as competing. {arg.censored}<<=| >>{censored:list} never "
        "occurs in {arg.event}, whose labels are {labels:list}. Name the one that means censored "
        "with {arg.censored}<<=, or pass censored=None|, or give --nobody-censored>> if nobody is.",
        "Everyone without the event was taken to have had a competing event. If some were only "
        "lost to follow-up, the risks are too low.",
    ),
    "label_may_be_misspelt": Entry(
        "An outcome may be misspelt",
        "The label [[{label!r} ]]({count} row(s)[[, first in row {row:row}]]) is read as a "
        "competing event. If it is {like!r} misspelt, correct it.",
        "An outcome that is spelt almost like {like!r} was counted as a competing event, in "
        "{count:subject(s)}. If that is a typing error, the risks are too low.",
        private=("label", "row"),
    ),
    "event_field_named_censored": Entry(
        "Events and censorings may be swapped",
        "True in the field {field!r} of y is read as an event. If it means censored, use "
        "make_outcome(time, event, censored=True).",
        "Subjects marked as {field!r} were counted as having had the event. If the mark means "
        "that they did not, every result is wrong.",
    ),
    "implausible_age": Entry(
        "Impossible ages",
        "{argument:arg} is more than {limit} years after {arg.birth_date} in {count} row(s)[[, "
        "first in row {row:row}]]. Check for a date that stands for 'unknown', such as 9999-12-31.",
        "The dates give an age above {limit} for {count:subject(s)}. If such a date stands for "
        '"unknown", their follow-up is wrong and the risks are biased.',
        private=("row",),
    ),
    "placeholder_date": Entry(
        "A date may stand for an unknown one",
        "{argument:arg} is {date} in {count} row(s)[[, first in row {row:row}]], unlike the other "
        "dates. Databases write that for an unknown date, but it was used as it stands. If so, "
        "<<correct or drop those rows|give --missing with that date as the file spells it>>.",
        "The date {date} was used as it stands for {count:subject(s)}. If it means that the date "
        "is unknown, their ages are wrong and the risks are biased.",
        severity="note",
        private=("row",),
    ),
    "entry_ages_may_be_lacking": Entry(
        "Entry ages may be lacking",
        "Without {arg.entry} everyone counts as followed from time 0, yet nobody leaves until long "
        "after it. If {arg.time} is an age, the results are biased: <<pass the ages at entry to "
        "make_outcome as entry=|name the ages at entry with --entry>>.",
        "Everyone counts as followed from time 0, yet nobody leaves until long after it. If the "
        "times are ages, and subjects joined the cohort after birth, the results are biased.",
        severity="note",
    ),
    "time_may_be_in_days": Entry(
        "Entry and exit may be in different units",
        "{arg.entry} looks like an age in years, but {arg.time} is above {limit} in most rows. If "
        "that is the length of follow-up in days, every result is wrong: <<pass entry + days / "
        "365.25 as time|give it as --follow-up in place of --time, with --follow-up-unit days>>.",
        "Subjects enter at what look like ages in years, but most leave at more than {limit}. If "
        "that is the length of follow-up in days, every result is wrong.",
        severity="note",
    ),
    "repeated_rows": Entry(
        "Subjects may be counted more than once",
        "Nearly every row's outcome occurs {copies} or more times, in a pattern that chance does "
        "not explain. If these are copies of one subject, the confidence intervals are far too "
        "narrow. Keep one row per subject, or give the subjects' labels as {arg.cluster}. Fit "
        "imputed copies <<one by one, and combine them with pool|with --imputation>>.",
        "Each subject seems to stand in the data {copies} times. If so, the intervals are far too "
        "narrow.",
    ),
    "categorical_as_number": Entry(
        "A category is used as a number",
        "The categorical column {column!r} is used as one numeric column. For a term per level use "
        "agelogit.Formula; to silence this, convert it to float.",
        "The categories of {column} were used as numbers, so each step from one to the next is "
        "taken to have the same odds ratio.",
    ),
    "outcome_in_covariates": Entry(
        "A column repeats the outcome",
        "The columns {columns:list} of <<X|the formula>> repeat the outcome. The censoring model "
        "sees every column<<, whatever `covariates` says or a classifier picks|>>, so the results "
        "can be badly biased. Use only columns that were known at entry.",
        "One of the covariates gives the outcome away, so it cannot have been known at entry. "
        "Every result can be badly biased.",
    ),
    "few_clusters": Entry(
        "Few clusters",
        "There are only {count} clusters. With fewer than {enough}, cluster-robust standard errors "
        "tend to be too small. Treat the confidence intervals as optimistic.",
        "Some intervals rest on fewer than {enough} independent groups of subjects, and are likely "
        "to be too narrow.",
    ),
}
