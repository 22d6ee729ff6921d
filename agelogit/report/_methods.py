"""The sentences that say which risk this is, and how it was estimated."""

import platform
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from inspect import signature
from numbers import Real
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator

from agelogit._estimators import ModelView, Wording
from agelogit._findings import collected
from agelogit._formula import recipe_of
from agelogit._saving import ModelNotSaved
from agelogit._utils import joined, plural
from agelogit._version import __version__
from agelogit.report._cohort import Study, as_frame
from agelogit.report._page import every_age, fitted_ages, label, only_if
from agelogit.report._participants import Flow
from agelogit.report._risks import ExposureRisks, is_aalen_johansen
from agelogit.report._variables import VariableTable

_LIBRARIES = ("numpy", "scipy", "pandas", "scikit-learn")
_WEIGHTS = "inverse probability of censoring weights (IPCW)"
_APPROACHES = {
    "A": f"Subjects whose status was known had {_WEIGHTS}, as in their approach A.",
    "B": f"Everyone at risk took part, and cases had {_WEIGHTS}, as in their approach B.",
    "DR": (
        "The method was extended to a doubly robust (augmented) estimator: cases had "
        f"{_WEIGHTS}, and a working model of the event drew on the follow-up of the censored."
    ),
    "LT": (
        "The method was extended to left truncation: each subject's risk under a working model of "
        "the hazard was corrected by their own follow-up. This assumes that, given the covariates, "
        "neither entry nor censoring says anything about the hazard."
    ),
}
_FOREST = (
    "a calibrated survival random forest of 100 trees on {columns}, with the leaf size chosen out "
    "of bag"
)
_WORKING_HAZARD = (
    "The working model was a piecewise-exponential hazard{causes}. Its logarithm was a natural "
    "cubic spline in {clock} with up to 5 degrees of freedom, plus a linear function of {columns}, "
    "their products with that time scale, and the squares of those with more than two values, "
    "under a light ridge penalty."
)
_OBSERVATION = (
    "The probability of being under observation came from a Poisson regression on the same terms, "
    "with coefficients that were splines in {clock}."
)
_OF_NO_EFFECT = ("n_jobs", "verbose", "memory")
_LISTS_OF_SETTINGS = ("ages", "covariates", "constant")


def which_risk(study: Study) -> str:
    origin, words, ages = study.origin, study.words, fitted_ages(study.model)
    until = words.at(ages[0]) if len(ages) == 1 else f"each {study.clock} shown"
    if not origin.is_from_entry:
        start = words.since
        risk = f"between {start} and {until}, for someone {words.event_free} at {start}."
    elif origin.is_age:
        risk = (
            f"between a subject's own entry into the cohort and {until}, among those who have "
            "entered by then. It is not the risk from birth: whoever enters later has less time."
        )
    elif words.labels.time_unit:
        risk = f"between the start of follow-up and {until}."
    else:
        risk = f"between the start of follow-up (time 0) and {until}, in the data's unit of time."
    competing = f" Whoever has {a_competing_event(words)} first never becomes a case."
    competing = only_if(study.cohort.outcome.competing.any(), competing)
    return f"The risk of {words.event} {risk}{competing}"


def a_competing_event(words: Wording) -> str:
    name = words.labels.competing
    return f"a competing event{only_if(name, f' ({name})')}"


def about_risks(study: Study, risks: ExposureRisks) -> str:
    """What the crude and the standardised risks are, and why they differ."""
    is_from_entry = not is_aalen_johansen(study)
    moving = is_from_entry and study.cohort.outcome.entry.max() > fitted_ages(study.model)[0]
    who = "all who have entered" if is_from_entry else "the whole cohort"
    survivors, late = "", risks.standardised.attrs.get("late_entry_share")
    if late or study.origin.is_landmark:
        who = f"all who were {study.words.who_counts}"
    if late:
        survivors = (
            f" Of those averaged over, {late:.0%} entered after that age. They had to stay free of "
            "the event until then, so the mix can have fewer risk factors than everyone had at "
            "that age, and the standardised risks can lie below the crude ones."
        )
    imputed = (
        f"The crude risks take their groups from one imputed copy, so where {risks.name} was "
        "imputed, their intervals are too narrow."
    )
    parts = (
        f" As {risks.name} is a number, the crude risks are for parts of its range, and the "
        "standardised ones for the median of each part."
    )
    return (
        f"The crude risk is that of the subjects in each group of {risks.name}, whatever else sets "
        f"them apart. The standardised risk is the model's average over {who}, as if everyone "
        "were in that group but kept their other covariates. Both are the risk that is defined at "
        f"the top.{only_if(risks.is_continuous, parts)}"
        + only_if(moving, " More subjects have entered at each later age, so a curve can fall.")
        + survivors
        + only_if(_is_imputed(study, risks.column), f" {imputed}")
        + " A difference is an association, and need not be an effect."
    )


def _is_imputed(study: Study, column: Any) -> bool:
    """With only one copy of a pooled model's data, any column may be."""
    if not study.copies:
        return study.model.estimates.pooling is not None
    first, *others = (as_frame("X", copy)[column].to_numpy() for copy in study.copies)
    return any((first != other).any() for other in others)


def methods(
    study: Study, flow: Flow, variables: VariableTable, risks: ExposureRisks | None
) -> list[str]:
    """The paragraphs."""
    paragraphs = [
        [flow.summary, *flow.assumptions],
        [*_model(study), *_covariates(study)],
        [*_approach(study)],
        [
            *_variance(study),
            *_tests(variables),
            *(_standardisation(study) if risks else ()),
            software(study),
        ],
    ]
    return [" ".join(sentences) for sentences in paragraphs if any(sentences)]


def of_the_fit(study: Study) -> list[str]:
    """Those of the sentences that describe the model."""
    return [*_model(study), *_covariates(study), *_approach(study), *_variance(study)]


def software(study: Study) -> str:
    libraries = _LIBRARIES if study.model.formula is None else (*_LIBRARIES, "formulaic")
    versions = [f"Python {platform.python_version()}", *map(_version, libraries)]
    return f"This report is by agelogit {__version__}, with {joined(versions)}."


def _model(study: Study) -> Iterator[str]:
    words, where = study.words, every_age(np.sort(study.model.labels), study.words)
    followed = only_if(study.origin.start_age or study.origin.is_landmark, f" {words.who_counts}")
    yield (
        f"The risk of {words.event} since {words.since} was modelled at {where}, in a "
        f"cohort of {study.cohort.n_subjects():,} subjects{followed}, "
        "by age-specific logistic regression (Zhou, Hu, Xiong and Yuan, 2026, "
        "\N{LEFT DOUBLE QUOTATION MARK}Age-Specific Logistic Regression with Complex Event Time "
        "Data\N{RIGHT DOUBLE QUOTATION MARK}, arXiv:2603.23767)."
    )
    yield counted_at_last_age(words)
    if study.cohort.outcome.competing.any():
        competing = a_competing_event(words)
        yield f"Those with {competing} were non-cases, so risks are cumulative incidences."


def _approach(study: Study) -> Iterator[str]:
    """The approach and its nuisance models. The manual's pages on the method say the same."""
    model, estimator, clock = study.model, study.model.estimator, study.clock
    yield _APPROACHES[model.approach]
    # The nuisance models see every column, also those that `covariates` leaves out.
    seen = "the model's terms"
    others = [
        name for at, name in enumerate(model.feature_names) if at not in model.estimates.columns
    ]
    extra = [study.words.names.get(name, name) for name in others]
    with_entry = joined([seen, *extra, *["the age at entry"] * study.origin.is_age], 30)
    if model.approach != "LT":
        given = estimator.censoring_model
        source = _FOREST.format(columns=with_entry) if given is None else _as_code(given)
        if given is None and model.estimates.has_competing is None:  # the first release's default
            source = "a survival random forest"
        yield f"The probability of remaining uncensored came from {source}."
        yield "Censoring was taken to be independent of the event, given the covariates."
    if model.approach not in ("DR", "LT"):
        return
    if (given := getattr(estimator, "outcome_model", None)) is not None:
        yield f"The working model was {_as_code(given)}."
    else:
        is_lt = model.approach == "LT"
        yield _WORKING_HAZARD.format(
            causes=only_if(study.cohort.outcome.competing.any(), " for each cause"),
            clock="the cohort's cumulative hazard" if is_lt else clock,
            columns=joined([seen, *extra], 30) if is_lt else with_entry,
        )
        if is_lt:
            yield _OBSERVATION.format(clock=clock)
    if estimator.efficient:
        yield "Each subject was weighted by a regression estimate of their precision."


def _terms_in_words(study: Study) -> Iterator[str]:
    """One entry for each term of the formula, or else for each column."""
    words, by_group = study.words.per_unit, defaultdict(list)
    for term in study.model.terms[1:]:
        by_group[term.group].append(term)
    knots = _interior_knots(study.model)
    for first, *others in by_group.values():
        if first.kind == "time":
            yield "the logarithm of the time at risk"
        elif first.kind == "interaction":
            names = (words.column(name) for name in first.variables)
            yield f"the interaction of {joined(names)}"
        elif first.kind == "basis":
            at = [f"{knot:.4g}" for knot in knots.get(first.name, ())]
            where = f" and inner {plural('knot', len(at))} at {joined(at, 30)}" if at else ""
            yield f"{words.factor(first)} with {_degrees(1 + len(others))}{where}"
        elif first.kind in ("level", "contrast"):
            yield f"{words.factor(first)}, in {len(first.levels)} categories"
        elif (logged := words.logarithm_of(first)) is not None:  # its table is per doubling
            yield f"the logarithm of {logged}"
        else:
            yield words.factor(first)


def _interior_knots(model: ModelView) -> dict[str, list[float]]:
    """For each term that is a spline of a column. The outer knots may be single subjects'."""
    knots = {}
    with collected(), suppress(ValueError):  # a formula that cannot be saved
        for name, expression in recipe_of(model.formula).terms if model.formula else ():
            match expression:
                case ["pieces", ["column", _] | ["within", ["column", _], _, _], points, _]:
                    knots[name] = sorted(set(points))[1:-1]
    return knots


def _covariates(study: Study) -> Iterator[str]:
    model, clock, ages = study.model, study.clock, study.model.labels
    terms = list(_terms_in_words(study))
    if terms:
        yield f"The log-odds were linear in these terms: {'; '.join(terms)}."
    else:
        yield "The model had only an intercept."
    if model.transformers and not model.is_formula_alone:
        steps = joined(type(step).__name__ for step in model.transformers)
        yield f"They came from {steps}, which the confidence intervals treat as fixed."
    if model.is_spline:
        constant = model.final.constant is not None and bool(np.size(model.final.constant))
        curves = f"The coefficients were natural cubic splines in {clock} "
        if model.df is not None and not isinstance(model.df, str):
            curves += f"with {_degrees(model.df)}"
        else:
            curves = (
                f"Each {clock} had its own intercept. Each slope was a constant plus polynomials "
                f"in {clock}, which a hierarchical normal prior shrank towards 0 by as much as "
                "that term's marginal likelihood allowed"
            )
        yield f"{curves}{only_if(constant, ', but for those held constant')}."
        if model.df == "auto":
            yield f"Confidence intervals allow for that, and hold on average over the {clock}s."
    elif model.is_across_ages and len(ages) > 1:
        yield f"Each {clock} had its own coefficients."
    if model.is_searched:
        yield "The settings were chosen by cross-validation, which the standard errors ignore."


def _variance(study: Study) -> Iterator[str]:
    estimator, cohort, pooling = study.model.estimator, study.cohort, study.model.estimates.pooling
    if study.arguments[2] is not None:
        yield (
            "Rows had frequency weights."
            if cohort.is_frequency
            else "Subjects had sampling weights."
        )
    known = only_if(study.model.approach != "LT", " that treat the censoring model as known")
    variance = estimator.variance
    errors = {
        "sandwich": f"sandwich standard errors{known}",
        "corrected": "sandwich standard errors that allow for estimating the censoring model",
        "jackknife": (
            f"one-step jackknife standard errors{known}, and a t distribution with "
            f"{_degrees(study.model.estimates.coefficients.dof)}"
        ),
        "bootstrap": f"standard errors from {estimator.n_bootstrap:,} bootstrap replicates",
    }
    yield f"The 95% confidence intervals are pointwise Wald intervals, with {errors[variance]}."
    if cohort.cluster is not None:
        yield f"They allow for dependence within {cohort.cluster.max() + 1:,} clusters."
    if pooling is not None:
        yield f"Fits to {pooling.n_imputations} imputed copies were pooled by Rubin's rules."


def _tests(variables: VariableTable) -> Iterator[str]:
    kinds = {test.kind for block in variables.blocks for test in block.tests}
    clock = variables.words.clock
    if kinds and len(variables.ages) > 1:
        yield (
            f"The p-values are those of Wald tests at each {clock}, of which the smallest was "
            f"adjusted for the number of {clock}s."
        )
    elif kinds:
        yield "The p-values are those of Wald tests."
    if "change" in kinds:
        yield (
            f"Odds ratios were tested for a change with {clock}. Where a tested variable has "
            f"several, each was compared between the first and the last {clock}, and the tests "
            "were combined by Simes' method."
        )


def _standardisation(study: Study) -> Iterator[str]:
    who = "subjects" if is_aalen_johansen(study) else "subjects who had entered by each age"
    if not study.origin.is_from_entry:
        who += f" {study.words.who_counts}"
    if study.model.estimates.pooling:
        is_all = study.is_averaged_over_copies
        who += " in all the imputed copies" if is_all else " in one imputed copy"
    mended = only_if(study.model.is_monotone, ", made non-decreasing,")
    yield f"Standardised risks are the mean predictions{mended} over the {who}."
    if not is_aalen_johansen(study):
        yield (
            "Crude risks are the share of cases among those of a group who had entered by each "
            "age, by the doubly robust estimator with an intercept alone, whose censoring and "
            "working models saw only the entry age."
        )
    else:
        name = "Aalen-Johansen" if study.cohort.outcome.competing.any() else "Kaplan-Meier"
        delayed = only_if(
            study.origin.is_age and not study.origin.is_landmark, " with delayed entry"
        )
        yield f"Crude risks are {name} estimates{delayed}."


def _degrees(count: float) -> str:
    return f"{count:,.0f} degree{only_if(count != 1, 's')} of freedom"


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:  # a loaded formula needs no formulaic
        return f"{package} (not installed)"


def settings(model: ModelView) -> str:
    """The steps, with the arguments that are not the defaults."""
    final = _as_code(model.estimator, without="t0" if model.is_across_ages else "")
    if model.is_across_ages:
        around = _arguments(model.final, without="estimator")
        final = f"{type(model.final).__name__}({', '.join([final, *around])})"
    return "\n".join([*map(_as_code, model.transformers), final])


def _as_code(value: Any, without: str = "") -> str:
    """Unlike `repr`, it never prints an array or a list, which might hold subjects' data."""
    if value is None or isinstance(value, str | Real | range | np.bool_):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if isinstance(value, FrozenEstimator):
        return _as_code(value.estimator)
    if hasattr(value, "get_params") and not isinstance(value, type):
        return f"{type(value).__name__}({', '.join(_arguments(value, without))})"
    # A loaded model has only the names of its nuisance models.
    name = value.name if isinstance(value, ModelNotSaved) else type(value).__name__
    return f"{name}(...)" if name[:1].isupper() else "..."


def _arguments(estimator: Any, without: str) -> Iterator[str]:
    defaults = signature(type(estimator)).parameters
    for name in defaults:
        if name in (without, *_OF_NO_EFFECT) or not hasattr(estimator, name):
            continue
        value, default = getattr(estimator, name), defaults[name].default
        if name in _LISTS_OF_SETTINGS and np.iterable(value) and not isinstance(value, str | range):
            items = (repr(str(item)) if isinstance(item, str) else label(item) for item in value)
            yield f"{name}=[{', '.join(items)}]"
        elif value is not default and not (np.isscalar(value) and value == default):
            yield f"{name}={_as_code(value)}"


def counted_at_last_age(words: Wording) -> str:
    """The subjects and cases at the last fitted age, where they are most, for both pages."""
    model, origin, last = words.model, words.origin, fitted_ages(words.model)[-1]
    table = model.estimates.diagnostics_table()
    who = ""
    if origin.start_age or origin.is_landmark:
        who = f" who were {words.who_counts}"
    elif origin.is_from_entry and origin.is_age and model.estimator.risk_set:
        who = f" who had entered the cohort {'before' if origin.has_time_term else 'by'} then"
    subjects = table.at[last, "subjects" if "subjects" in table else "at_risk"]
    seen = "were known to have died" if words.is_death else "were seen to have the event"
    return (
        f"The estimates at {words.at(last)} rest on the {subjects:,} subjects{who}, of whom "
        f"{table.at[last, 'cases']:,} {seen} by that {words.clock}."
    )
