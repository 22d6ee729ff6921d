"""The paper's two approaches, which need nothing but the status and W."""

from agelogit._approaches._weighted import FittedWeighted, WeightedEquation
from agelogit._approaches._weights import AgeWeights
from agelogit._utils import FloatArray
from agelogit.censoring._internal import Loads


class FittedA(FittedWeighted):
    """r = D and w = W."""

    def response_and_weight(self, index: int, weights: AgeWeights) -> tuple[FloatArray, FloatArray]:
        return weights.status.is_case * 1.0, weights.values

    def loads(self, equation: WeightedEquation, risk: FloatArray) -> Loads:
        carried = equation.weight * (equation.response - risk)
        return [self.load_on_weight(equation.censoring, carried)]


class FittedB(FittedWeighted):
    """r = D W and w = 1."""

    def response_and_weight(self, index: int, weights: AgeWeights) -> tuple[FloatArray, FloatArray]:
        return weights.status.is_case * weights.values, weights.status.at_risk * 1.0

    def loads(self, equation: WeightedEquation, risk: FloatArray) -> Loads:
        return [self.load_on_weight(equation.censoring, equation.response)]
