"""Approaches A and B of Zhou, Hu, Xiong and Yuan (2026), which need only the status D and W."""

from collections.abc import Mapping
from dataclasses import replace

from agelogit._approaches._interface import AgeReport, details_by_age
from agelogit._approaches._ipcw_approach import FittedWeighted, WeightedEquation
from agelogit._approaches._ipcw_weights import AgeWeights
from agelogit._findings import Finding
from agelogit._regression import SolvedEquation, leading_terms
from agelogit._utils import FloatArray
from agelogit.censoring._internal import Loads

_LEAST_MARGIN = 2.0  # standard errors between B and having no solution; a rule of thumb


class FittedA(FittedWeighted):
    """Weighted logistic regression: the response is r = D, and the weight is w = W."""

    def response_and_weight(self, index: int, weights: AgeWeights) -> tuple[FloatArray, FloatArray]:
        return weights.status.is_case * 1.0, weights.values

    def loads(self, equation: WeightedEquation, risk: FloatArray) -> Loads:
        carried = equation.weight * (equation.response - risk)
        return [self.load_on_weight(equation.censoring, carried)]


class FittedB(FittedWeighted):
    """Regression of the weighted outcome: the response is r = D W, and the weight is w = 1."""

    def response_and_weight(self, index: int, weights: AgeWeights) -> tuple[FloatArray, FloatArray]:
        return weights.status.is_case * weights.values, weights.status.at_risk * 1.0

    def loads(self, equation: WeightedEquation, risk: FloatArray) -> Loads:
        return [self.load_on_weight(equation.censoring, equation.response)]

    def report(self, equation: WeightedEquation, solved: SolvedEquation) -> AgeReport:
        report, (margin, direction) = super().report(equation, solved), solved.margin_of_solution()
        if margin >= _LEAST_MARGIN:
            return report
        terms = leading_terms(equation.design, direction) or equation.design.terms[:1]
        return replace(report, details={**report.details, "fragile": terms})

    def findings(self, reports: Mapping[float, AgeReport]) -> list[Finding]:
        found = super().findings(reports)
        if fragile := details_by_age(reports, "fragile"):
            terms = dict.fromkeys(term for some in fragile.values() for term in some)
            found.append(Finding.of("fragile_solution", fragile, terms=list(terms)))
        return found
