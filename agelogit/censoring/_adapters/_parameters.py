"""Give a model the parameters of a search's candidate, with or without `set_params`."""

from copy import deepcopy
from inspect import Parameter, signature
from typing import Any

from agelogit.censoring._adapters._foreign import comes_from, own_copy


def with_params(model: Any, params: dict[str, Any]) -> Any:
    """A copy of the model. Names may be paths, as in `step__alpha`."""
    model = own_copy(model)
    own = {name: value for name, value in params.items() if "__" not in name}
    if own and hasattr(model, "set_params"):
        model.set_params(**{name: own_copy(value) for name, value in own.items()})
    elif own:
        model = _rebuilt(model, deepcopy(own))
    inner: dict[str, dict[str, Any]] = {}
    for path in params.keys() - own.keys():
        part, _, name = path.partition("__")
        inner.setdefault(part, {})[name] = params[path]
    for part, values in inner.items():
        if hasattr(model, "set_params"):
            model.set_params(**{part: with_params(model.get_params()[part], values)})
        else:
            model = _rebuilt(model, {part: with_params(getattr(model, part), values)})
    return model


def _rebuilt(model: Any, params: dict[str, Any]) -> Any:
    """By the constructor, which may derive other attributes from its arguments."""
    names = _argument_names(type(model))
    is_lifelines = comes_from(model, "lifelines")
    # lifelines' `fit` takes these, and a fitted CoxPHFitter does not hold them itself.
    terms = ("formula", "regressors") if is_lifelines else ()
    for name in params:
        if not (name in names or name in terms or hasattr(model, name)):
            raise ValueError(f"{type(model).__name__} has no parameter {name!r}")
    if not params.keys().isdisjoint(names):
        kept = {name: getattr(model, name) for name in terms if hasattr(model, name)}
        kept |= {name: value for name, value in vars(model).items() if not name.startswith("_")}
        model = type(model)(**_arguments(model, names, params))
        vars(model).update({name: kept[name] for name in kept.keys() - vars(model).keys()})
    for name in params.keys() - names:
        setattr(model, name, params[name])
    return model


def _arguments(model: Any, names: set[str], params: dict[str, Any]) -> dict[str, Any]:
    if comes_from(model, "lifelines"):
        names = names - {"label"}  # only a plot shows it
        # Either of these two sets the other, and they cannot be given together.
        if "n_baseline_knots" in params:
            names = names - {"knots"}
        elif params.get("knots", getattr(model, "knots", None)) is not None:
            names = names - {"n_baseline_knots"}
    for name in sorted(names - params.keys()):
        if not hasattr(model, name):
            raise ValueError(
                f"{type(model).__name__} does not keep its argument {name!r} as an attribute of "
                f"that name, so the candidates cannot be built. List {name!r} in the grid too"
            )
    return {name: params[name] if name in params else getattr(model, name) for name in names}


def _argument_names(cls: type) -> set[str]:
    """The constructor's, and those of the parents to which it passes `**kwargs`."""
    names: set[str] = set()
    for parent in cls.__mro__[:-1]:
        if "__init__" in vars(parent):
            _, *arguments = signature(vars(parent)["__init__"]).parameters.values()
            named = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
            names |= {argument.name for argument in arguments if argument.kind in named}
            if all(argument.kind != Parameter.VAR_KEYWORD for argument in arguments):
                break
    return names
