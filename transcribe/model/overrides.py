"""The parameter values and the grids that one solve gives in place of a problem's own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .arrays import Floats, finite
from .errors import ModelError, unknown
from .grids import Grid, as_grid
from .labelled import numbers
from .model import Model


def parameters(model: Model, values: Any) -> Floats:
    """The column of the parameters, with some values or elements in place of their own."""
    declared = {item.name: item for item in model.of("parameter")}
    theta = np.concatenate([[], *(d.value for d in declared.values() if d.value is not None)])
    if values is not None and not hasattr(values, "items"):
        raise ModelError(f"values must be a dict from parameter names to numbers, not {values!r}.")
    for name, value in () if values is None else values.items():
        if any(item.name == name for item in model.of("state")):
            raise ModelError(
                f"{name!r} is a state, not a parameter.",
                f"To vary where it starts, give it initial=p.parameter('{name}0', ...).",
            )
        what = f"The value of {name!r}"
        if name in declared:
            theta[model.rows[name]] = numbers(what, value, declared[name].symbol, True).ravel()
        elif item := next((item for item in declared.values() if name in item.places), None):
            value = finite(what, model.horizon.calendar.count(what, value), (), infinite=True)
            theta[model.rows[item.name]][item.places[name]] = value
        else:
            elements = model.labels("parameter") if "[" in str(name) else []
            raise unknown("parameter", name, dict.fromkeys([*declared, *elements]))
    return np.asarray(theta)


def grids(model: Model, given: Any) -> tuple[Grid, ...]:
    """Each control's grid; one that is given for all, or by name, takes the place of its own."""
    chosen = {item.name: item.grid for item in model.of("control")}
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(chosen, given)
    for name, grid in given.items():
        if name not in chosen:
            raise unknown("control", name, chosen)
        chosen[name] = grid
    return tuple(as_grid(name, grid, model.horizon) for name, grid in chosen.items())
