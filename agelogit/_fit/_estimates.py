"""What a fit leaves behind, and the tables that are made from it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import compress
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import pandas as pd

from agelogit._approaches import AnyDiagnostics
from agelogit._data import Cohort, Labels, Range, TimeOrigin
from agelogit._findings import Finding
from agelogit._regression import (
    TIME_TERM,
    Coefficients,
    ModelRows,
    critical_value,
    term_names,
    two_sided_p,
)
from agelogit._utils import (
    BoolArray,
    FloatArray,
    denoised,
    noise,
)

_FEWEST_CASES = 10  # a rule of thumb: with fewer, standard errors are too uncertain for a band
# With these degrees of freedom of Rubin's, a standard error moves by 5% with the seed. They are
# themselves well estimated only from many imputations.
_NEARLY_NORMAL, _MANY_IMPUTATIONS = 200, 20

RiskOrigin = TimeOrigin  # the name in pickles of the second release


def model_terms(labels: Sequence[str], origin: TimeOrigin) -> tuple[str, ...]:
    """The names of the terms of a model on columns with these labels."""
    return (*term_names(labels), *[TIME_TERM] * origin.has_time_term)


@dataclass(frozen=True)
class Sampling:
    """Whether the fit had weights or clusters, which what follows on its cohort needs too."""

    is_weighted: bool = False
    is_clustered: bool = False

    @classmethod
    def of(cls, cohort: Cohort) -> "Sampling":
        weight, cluster = cohort.weight, cohort.cluster
        is_weighted = weight.max() > (1 if cohort.is_frequency else weight.min())
        return cls(bool(is_weighted), cluster is not None and bool(cluster.max() + 1 < len(cohort)))

    def forgotten(self, sample_weight: Any, cluster: Any) -> str:
        """The arguments that the fit had and a caller has left out."""
        lacking = self.is_weighted and sample_weight is None, self.is_clustered and cluster is None
        return " and ".join(compress(("sample_weight", "cluster"), lacking))


@dataclass(frozen=True)
class Pooling:
    """What is left of the imputations in a pooled model."""

    n_imputations: int
    missing_information: FloatArray  # (ages, terms)

    def findings(self, ages: FloatArray, terms: Sequence[str]) -> Iterator[Finding]:
        """The usual rule of thumb asks for an imputation per percent of missing information."""
        fractions = np.nan_to_num(self.missing_information)
        age, term = np.unravel_index(fractions.argmax(), fractions.shape)
        largest, count = fractions[age, term], self.n_imputations
        is_enough = count >= _MANY_IMPUTATIONS and count - 1 >= _NEARLY_NORMAL * largest**2
        if count < (needed := int(np.ceil(100 * largest))) and not is_enough:
            worst = {"fraction": largest, "places": {terms[int(term)]: [ages[age]]}}
            yield Finding.of("too_few_imputations", count=count, needed=needed, **worst)


@dataclass(frozen=True)
class Recalibration:
    """By age, the new log-odds are  intercept + slope * the earlier ones."""

    has_slope: bool
    intercept: FloatArray
    slope: FloatArray
    totals: tuple[float, ...]  # of the second cohort's outcome

    def take(self, ages: slice) -> "Recalibration":
        return replace(self, intercept=self.intercept[ages], slope=self.slope[ages])


#: Out of fold, or in one split, of the model's own cohort; in another; in that of a recalibration.
ValidationKind: TypeAlias = Literal["folds", "split", "external", "apparent"]
Interval: TypeAlias = tuple[float, ...]  # an estimate and its 95% confidence limits


@dataclass(frozen=True)
class AgeScores:
    METRICS: ClassVar = ("roc_auc", "calibration_slope", "observed_to_expected")

    age: float
    cases: int
    roc_auc: Interval
    calibration_slope: Interval
    observed_to_expected: Interval
    is_noisy: bool
    is_overfitted: bool


@dataclass(frozen=True)
class ValidationSummary:
    """What a model keeps of a validation, for its calculator."""

    kind: ValidationKind
    n_subjects: int
    by_age: tuple[AgeScores, ...]  # at the ages that could be scored, in rising order

    @property
    def is_internal(self) -> bool:
        return self.kind in ("folds", "split")

    def at(self, age: float) -> "ValidationSummary":
        return replace(self, by_age=tuple(one for one in self.by_age if one.age == age))


@dataclass(frozen=True)
class Estimates:
    """All that prediction, intervals and tables need, at one age or many. No subject's data."""

    ages: FloatArray
    terms: tuple[str, ...]
    columns: tuple[int, ...]  # the positions in X of the terms, but for the intercept and the time
    coefficients: Coefficients
    diagnostics: tuple[AnyDiagnostics, ...]
    skewness: FloatArray | None = None  # (ages, terms); models stored by the first release lack it
    origin: TimeOrigin = TimeOrigin()  # noqa: RUF009 (it is frozen)
    pooling: Pooling | None = None
    checksum: int | None = None  # of y, to recognise the model's own cohort; never in a file
    ranges: tuple[Range | None, ...] | None = None  # by column of X; None where no term uses it
    sampling: Sampling = Sampling()
    has_competing: bool | None = None  # models stored by the first release do not know
    had_entry_ages: bool | None = None  # nor this
    findings: tuple[Finding, ...] | None = None  # a model fills them in where they are None
    saved_labels: Labels | None = None  # those of the file that the model was loaded from
    effective_df: FloatArray | None = None  # by term, if the ages' slopes were shrunk together
    recalibration: Recalibration | None = None  # the diagnostics are then the second cohort's
    validations: tuple[ValidationSummary, ...] = ()  # of these very coefficients

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The second release knew whether y had entry ages, and kept that in the origin."""
        known = None if state.get("has_competing") is None else state["origin"].is_age
        vars(self).update({"had_entry_ages": known, **state})

    def with_findings(self, findings: Iterable[Finding]) -> "Estimates":
        """Each once, and with these very ages: a check sees them without their rounding noise."""
        kept: list[Finding] = []
        for one in findings:
            close = np.isclose(np.reshape(one.ages, (-1, 1)), self.ages, rtol=1e-6, atol=1e-12)
            nearest = np.abs(np.subtract.outer(one.ages, self.ages)).argmin(axis=1)
            ages = np.where(close.any(axis=1), self.ages[nearest], one.ages)
            if (labelled := replace(one, ages=tuple(ages.tolist()))) not in kept:
                kept.append(labelled)
        return replace(self, findings=tuple(kept))

    def renamed(self, new: Sequence[str]) -> "Estimates":
        """With labels for the columns of a plain array, in the terms and in the findings."""
        old = [f"x{at}" for at in range(len(new))]
        terms = model_terms([new[at] for at in self.columns], self.origin)
        names = dict(zip((*old, *self.terms), (*new, *terms), strict=True))
        findings = self.findings and tuple(one.renamed(names) for one in self.findings)
        return replace(self, terms=terms, findings=findings)

    def rows(self, values: FloatArray, ages: FloatArray) -> ModelRows:
        """Of checked features, for predictions at these ages."""
        columns, position = values[:, list(self.columns)], self.origin.entry_column
        if position is None:
            return ModelRows(columns)
        time = ages - values[:, [position]]
        return ModelRows(columns, np.where(np.abs(time) <= noise(ages), 0.0, time))

    def at(self, index: int) -> "Estimates":
        """One age, with the findings that name it or that hold at every age."""
        one, age = slice(index, index + 1), self.ages[index]
        own = self.findings and tuple(f for f in self.findings if not f.ages or age in f.ages)
        validations = [summary.at(denoised(self.ages[one])[0]) for summary in self.validations]
        if (pooling := self.pooling) is not None:
            pooling = Pooling(pooling.n_imputations, pooling.missing_information[one])
        return replace(
            self,
            ages=self.ages[one],
            coefficients=self.coefficients.take(one),
            diagnostics=self.diagnostics[one],
            skewness=None if self.skewness is None else self.skewness[one],
            pooling=pooling,
            findings=own,
            recalibration=self.recalibration and self.recalibration.take(one),
            validations=tuple(summary for summary in validations if summary.by_age),
        )

    def in_band(self, ages: FloatArray | None = None) -> BoolArray:
        """Which of these ages, or of its own, a simultaneous band or a test over all ages takes.

        Those with too few cases are left out, if two others remain. Between its own ages, a
        spline has the cases of the age before.
        """
        ages, fitted = self.ages if ages is None else ages, self.coefficients.fitted
        has_enough = fitted & [row.cases >= _FEWEST_CASES for row in self.diagnostics]
        enough = denoised(ages) >= denoised(self.ages[has_enough]).min(initial=np.inf)
        failed = np.isin(denoised(ages), denoised(self.ages[~fitted]))
        return enough if np.sum(enough & ~failed) > 1 else np.ones(len(ages), dtype=bool)

    def describe_pooling(self, attributes: dict[str, Any]) -> None:
        """Put a pooled model's own attributes among these, or clear them after a new fit."""
        attributes.pop("n_imputations_", None)
        attributes.pop("missing_information_", None)
        if self.pooling is not None:
            ages, terms = pd.Index(self.ages, name="age"), pd.Index(self.terms, name="term")
            table = pd.DataFrame(self.pooling.missing_information, ages, terms, copy=True)
            attributes.update(n_imputations_=self.pooling.n_imputations, missing_information_=table)

    def summary(self, level: float) -> pd.DataFrame:
        fit = self.coefficients
        return coefficient_table(self.ages, self.terms, fit.values, fit.se, level, fit.dof)

    def diagnostics_table(self) -> pd.DataFrame:
        rows = [asdict(diagnostics) for diagnostics in self.diagnostics]
        return pd.DataFrame(rows, index=pd.Index(self.ages, name="age"))


@dataclass(frozen=True)
class FitOutput:
    """The estimates, and the attributes that hold or rest on the subjects' own data."""

    estimates: Estimates
    weights: list[FloatArray]  # per age, for all of the caller's rows
    attributes: dict[str, Any]


def coefficient_table(
    ages: FloatArray,
    terms: Sequence[str],
    coef: FloatArray,
    se: FloatArray,
    level: float,
    dof: float,
    band: tuple[FloatArray, FloatArray] | None = None,
) -> pd.DataFrame:
    """The summary by age and term. A simultaneous `band` has critical values and p-values."""
    critical, p_value = band or (critical_value(level, dof), None)
    lower, upper = coef - critical * se, coef + critical * se
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        z = coef / se
        columns = {
            "coef": coef,
            "se": se,
            "lower": lower,
            "upper": upper,
            "z": z,
            "p_value": two_sided_p(z, dof) if p_value is None else p_value,
            "odds_ratio": np.exp(coef),
            "or_lower": np.exp(lower),
            "or_upper": np.exp(upper),
        }
    index = pd.MultiIndex.from_product([ages, terms], names=["age", "term"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index=index)
