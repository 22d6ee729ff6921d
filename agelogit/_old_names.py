"""Keep released pickles opening: a pickle names the private module of each class in it.

Python asks this finder only for modules that it cannot find, so nothing is loaded until an old
pickle is. When a class that a fitted model holds moves or is renamed, add it here.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ADAPTERS = "adapt cox custom hazardous lifelines pipeline search sksurv"
_MOVED = {
    "_coefficients": "_regression._coefficients",
    "_diagnostics": "_approaches._diagnostics",
    "_efficiency": "_estimators._efficiency",
    "_grid": "_estimators._grid",
    "_outcome": "_data._outcome_reading",
    "_results": "_fit._estimates",
    "_spline": "_estimators._spline",
    "censoring._grower": "censoring._forest._grower",
    "censoring._tree": "censoring._forest._tree",
    **{f"censoring._{name}": f"censoring._adapters._{name}" for name in _ADAPTERS.split()},
}
_RENAMED = {"Results": "Estimates"}


class _OldModules:
    """A finder and loader of the import system."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        loader: Any = self
        return ModuleSpec(name, loader) if package == "agelogit" and old in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = vars(import_module(f"agelogit.{_MOVED[module.__name__.partition('.')[2]]}"))
        vars(module).update({name: new[name] for name in new if not name.startswith("__")})
        vars(module).update({old: new[name] for old, name in _RENAMED.items() if name in new})


sys.meta_path.append(_OldModules())
