"""A fitted formula as checked data, with a warning where that tells of a single subject."""

from agelogit._formula._export import Fitted
from agelogit._formula._recipe import Recipe
from agelogit._formula._transformer import Formula
from agelogit._formula._verification import verify
from agelogit._utils import listed, warn


def recipe_of(formula: Formula) -> Recipe:
    """It raises a `ValueError` that names any term which is beyond the list."""
    fitted = formula._fitted
    if isinstance(fitted, Recipe):
        return fitted
    columns = fitted.columns()
    recipe = Recipe(fitted.text, columns, fitted.terms(columns), fitted.seen)
    verify(recipe, formula.transform, fitted.levels())
    _warn_of_single_subjects(fitted, recipe)
    return recipe


def _warn_of_single_subjects(fitted: Fitted, recipe: Recipe) -> None:
    for spline, read in fitted.splines_with_learnt_bounds(recipe.columns).items():
        if lone := [name for name in read if name in fitted.seen.lone_extremes]:
            warn(
                f"The outer knots of {spline!r} are the smallest and largest values in the "
                f"cohort, so the file shows a single subject's {listed(lone)}. Before you publish "
                "it, give the spline round numbers as lower_bound= and upper_bound=, and fit again."
            )
    for name, levels in fitted.seen.lone_levels.items():
        warn(
            f"The file names the level(s) {listed(levels)} of {name!r}, which a single subject "
            "has. Before you publish it, merge rare levels and fit again."
        )
