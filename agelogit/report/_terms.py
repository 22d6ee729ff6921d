"""What a formula says about a model's terms: its columns, and its factors' reference levels."""

import re

from agelogit._formula import Formula
from agelogit._regression import TIME_TERM
from agelogit.report._model import ModelParts

# A matrix of contrasts numbers its columns, and those numbers may look like levels.
_OWN_CONTRASTS = re.compile(r"\bC\(.*(custom|[\[(]\s*[\[(]\s*[-\d]|[,=]\s*(\{|np\.))", re.DOTALL)
_BASIS = re.compile(r"\b(bs|cr|cs|cc|poly)\(.*\)\[\d+\]")


def formula_columns(model: ModelParts) -> list[str] | None:
    """Those that the model reads. None if only its transformers know."""
    return next((step.columns_ for step in _first_formula(model)), None)


def factor_columns(model: ModelParts) -> list[str]:
    """Those whose values are levels, even if they are numbers."""
    return [name for step in _first_formula(model) for name in step.levels_]


def _first_formula(model: ModelParts) -> list[Formula]:
    return [step for step in model.transformers[:1] if isinstance(step, Formula)]


def factors_with_reference(model: ModelParts) -> dict[str, list[str]]:
    """Each with a term's name for every level. Other contrasts name theirs like race[S.black]."""
    formula = model.formula
    if formula is None or _OWN_CONTRASTS.search(formula.formula):
        return {}
    made = set(formula.get_feature_names_out())
    tests = [term.removesuffix("[True]") for term in made if term.endswith(")[True]")]
    levels = {**{test: [False, True] for test in tests if ":" not in test}, **formula.levels_}
    terms = {name: [f"{name}[{level}]" for level in own] for name, own in levels.items()}
    return {name: own for name, own in terms.items() if sum(t not in made for t in own) == 1}


def is_basis(term: str) -> bool:
    """Whether it is, or multiplies, one column of a spline or polynomial, which has no unit."""
    return bool(_BASIS.search(term))


def stands_alone(model: ModelParts) -> list[bool]:
    """For each term, whether its odds ratio means something without the others'."""
    terms = model.estimates.terms[1:]
    return [False, *(term != TIME_TERM and not is_basis(term) for term in terms)]
