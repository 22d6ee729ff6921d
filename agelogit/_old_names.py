"""Keep released pickles opening: a pickle names the private module of each class in it.

Python asks this finder only for modules that it cannot find. One that is gone answers each name
with the class or function that has it today, looked for in the same folder first. So files can be
joined, and a renamed class needs one line in `_RENAMED`. A class that leaves a module which still
exists must stay importable from it.
"""

import sys
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: By folder, the modules that a released pickle can name, without their underscore.
_RELEASED = {
    "": "coefficients diagnostics efficiency estimators formula grid outcome results spline",
    "_approaches": "diagnostics",
    "_crude": "table",
    "_data": "outcome_reading ranges",
    "_estimators": "by_approach classifier efficiency from_start_age grid spline weighted_fit",
    "_fit": "estimates",
    "_formula": "recipe seen transformer",
    "_pooling": "pool",
    "_regression": "coefficients",
    "_saving": "files format",
    "_scoring": "scope",
    "censoring": (
        "adapt cox custom forest gap_time grower hazardous kaplan_meier known lifelines "
        "pipeline search sksurv tree"
    ),
    "censoring._adapters": (
        "adapt cox curves custom foreign frozen hazardous incidence lifelines pipeline sample "
        "search sksurv ties"
    ),
    "censoring._forest": "binned_forest calibrated calibration clock grower model tree",
    "datasets": "poi scenarios",
    "effects": "joint_test odds_ratios risks",
    "metrics": "compare evaluate predictions scorers",
    "plotting": "checks coefficients decision_curve effects follow_up risk roc",
    "report": "calculator odds_ratios report",
}
_RENAMED = {"Results": "Estimates", "Seen": "ColumnSummary"}


def _todays(folder: str, name: str) -> Any:
    """Among the modules behind the public names, which have all that a model can hold."""
    if name.startswith("__"):  # the import system's and the debuggers' own questions
        raise AttributeError(name)
    package = sys.modules["agelogit"]
    for public in package.__all__:
        getattr(package, public)  # which imports it
    name = _RENAMED.get(name, name)
    ours = sorted(one for one in list(sys.modules) if one.startswith("agelogit."))
    for module in sorted(ours, key=lambda one: not one.startswith(f"{folder}.")):
        found = vars(sys.modules[module]).get(name)
        if getattr(found, "__module__", None) == module:
            return found
    raise AttributeError(name)


class _OldModules:
    """A finder and loader of the import system."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        folder, _, module = inner.rpartition(".")
        known = [f"_{one}" for one in _RELEASED.get(folder, "").split()]
        loader: Any = self
        return ModuleSpec(name, loader) if package == "agelogit" and module in known else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_todays, module.__name__.rpartition(".")[0])


sys.meta_path.append(_OldModules())
