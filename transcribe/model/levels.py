"""Controls that take only some values: what the user gives, and whether it makes sense."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .arrays import Floats, distinct, finite
from .errors import ModelError, require_few
from .expression import symbolic
from .grids import PiecewiseConstant

if TYPE_CHECKING:
    from .case import Case
    from .probes import Change

#: The kinds of ``Change`` that make a control discrete, and that no programme can impose.
DISCRETE = ("levels", "min_dwell", "max_changes")
#: Schedules hold a level's number in a byte; a control with more is as good as continuous.
MOST_LEVELS = 127


def read(name: str, levels: Any, **rules: Any) -> Floats | None:
    """The levels in order. The ``rules`` are the arguments that need them."""
    if levels is None:
        for key in (key for key, value in rules.items() if value is not None):
            hint = "Give levels=[...]. For a continuous control, use max_step= or p.variation."
            raise ModelError(f"The {key} of {name!r} needs levels.", hint)
        return None
    require_few(f"levels of {name!r}", levels, MOST_LEVELS, "Use bounds in their place.")
    if symbolic(levels):
        hint = (
            "For levels that depend on a parameter, multiply the control by it, or use tr.interp."
        )
        raise ModelError(f"The levels of {name!r} must be numbers.", hint)
    values = finite(f"A level of {name!r}", list(levels) if isinstance(levels, set) else levels)
    if values.ndim != 1 or not len(values):
        raise ModelError(f"The levels of {name!r} must be a list of 1 to {MOST_LEVELS} numbers.")
    if len(ordered := distinct(values)) < len(values):
        twice = max(values.tolist(), key=values.tolist().count)
        raise ModelError(f"The levels of {name!r} must differ, but {twice:g} repeats.")
    return np.asarray(ordered)


def require_within(name: str, levels: Floats, lower: float, upper: float, origin: Any) -> None:
    """Raise if a level lies outside some bounds."""
    for level in levels[(levels < lower) | (levels > upper)].tolist():
        text = f"The level {level:g} of {name!r} lies outside its bounds, {lower:g} to {upper:g}."
        raise ModelError(text, "Leave the bounds out: the levels say what is allowed.", origin)


def check(case: Case, change: Change) -> None:
    """Raise unless one of the ``DISCRETE`` changes makes sense in a case."""
    item, grid = case.model.of("control")[change.control], case.grids[change.control]
    assert item.levels is not None
    if not isinstance(grid, PiecewiseConstant):
        raise ModelError(
            f"Control {item.name!r} has levels, so it needs times at which it may change.",
            "Give it a grid, such as tr.PiecewiseConstant(every=7).",
            item.origin,
        )
    lower, upper = case.box("v")[:, change.row].tolist()
    if change.kind == "levels":
        own = f"{item.labels[change.element]}.bounds"
        for limit, sides in zip(case.limits, case.sides.T.tolist(), strict=True):
            if limit.label == own and limit.target:
                require_within(item.labels[change.element], item.levels, *sides, item.origin)  # type: ignore[call-arg]
        if grid.every and not np.isfinite(case.model.horizon.upper):
            text = f"Control {item.name!r} has levels, but no last piece."
            raise ModelError(text, "Give the final time an upper bound.", item.origin)
    elif change.kind == "max_changes" and not (upper >= 0 and upper == np.floor(upper)):
        text = f"{change.label} cannot be {upper:g}."
        raise ModelError(text, "It is a whole number, zero or more.", item.origin)
    elif change.kind == "min_dwell" and not 0 <= lower < np.inf:
        raise ModelError(
            f"{change.label} cannot be {lower:g}.", "It is a length of time.", item.origin
        )
    elif change.kind == "min_dwell" and grid.free_breaks and lower > grid.min_length:
        raise ModelError(
            f"Control {item.name!r} has free breaks, so min_dwell cannot count its pieces.",
            "Give its grid that length as min_length=.",
            item.origin,
        )
