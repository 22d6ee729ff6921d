"""The paper's two approaches, which need nothing but the status and W."""

from collections.abc import Mapping
from dataclasses import replace

from agelogit._approaches._interface import AgeReport, doubts_by_age
from agelogit._approaches._trust import warn_about_weights, wrong_mean_weight
from agelogit._approaches._weighted import FittedWeighted, WeightedEquation
from agelogit._approaches._weights import AgeWeights
from agelogit._regression import AtRoot, leading_terms
from agelogit._utils import FloatArray, listed, listed_ages, warn
from agelogit.censoring._internal import Loads

_LEAST_MARGIN = 2.0  # standard errors


class _NeedsRightWeights(FittedWeighted):
    """Nothing but G protects these from bias."""

    def report(self, equation: WeightedEquation, root: AtRoot) -> AgeReport:
        mean = wrong_mean_weight(self.weighting.cohort, equation.censoring)
        return replace(super().report(equation, root), doubts={"mean": mean} if mean else {})

    def warn_about(self, reports: Mapping[float, AgeReport]) -> None:
        super().warn_about(reports)
        remedy = "Use AgeSpecificLogisticDR, another censoring model or an earlier age"
        remedy += "." if self.weighting.max_weight is None else ", or raise max_weight."
        warn_about_weights(doubts_by_age(reports, "mean"), "the estimates are", remedy)


class FittedA(_NeedsRightWeights):
    """r = D and w = W."""

    def response_and_weight(self, index: int, weights: AgeWeights) -> tuple[FloatArray, FloatArray]:
        return weights.status.is_case * 1.0, weights.values

    def loads(self, equation: WeightedEquation, risk: FloatArray) -> Loads:
        carried = equation.weight * (equation.response - risk)
        return [self.load_on_weight(equation.censoring, carried)]


class FittedB(_NeedsRightWeights):
    """r = D W and w = 1."""

    def response_and_weight(self, index: int, weights: AgeWeights) -> tuple[FloatArray, FloatArray]:
        return weights.status.is_case * weights.values, weights.status.at_risk * 1.0

    def loads(self, equation: WeightedEquation, risk: FloatArray) -> Loads:
        return [self.load_on_weight(equation.censoring, equation.response)]

    def report(self, equation: WeightedEquation, root: AtRoot) -> AgeReport:
        report, (margin, direction) = super().report(equation, root), root.margin_of_root()
        if margin >= _LEAST_MARGIN:
            return report
        terms = leading_terms(equation.design, direction) or equation.design.terms[:1]
        return replace(report, doubts={**report.doubts, "fragile": terms})

    def warn_about(self, reports: Mapping[float, AgeReport]) -> None:
        super().warn_about(reports)
        if fragile := doubts_by_age(reports, "fragile"):
            terms = dict.fromkeys(term for found in fragile.values() for term in found)
            warn(
                f"Approach B is close to having no root at age {listed_ages(fragile)}: in a part "
                "of the cohort, the weighted cases nearly outnumber the subjects. The coefficient "
                f"of {listed(terms, 5)} can be many times too large. Use AgeSpecificLogisticDR or "
                "approach A, or an earlier age."
            )
