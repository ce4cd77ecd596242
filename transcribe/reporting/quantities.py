"""The curves of a solution as readers meet them: with titles, in their units, beside baselines."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ..model.arrays import Bools, Floats
from ..model.declarations import Unit, Wording
from ..model.piecewise import Piecewise, basis
from ..model.policy import Curve
from ..results import outputs
from ..results.solution import Limited, Solution

Windows = tuple[tuple[float, float], ...] | None

#: Within this share of its size, a quantity is said to be at its limit.
AT_LIMIT = 0.01
#: A share of a cost, or of a limit, that no reader cares about.
_NEGLIGIBLE = 1e-3
#: About so many points draw a smooth curve.
_POINTS = 1500


@dataclass(frozen=True)
class Side:
    """A limit or a bound of one row of a quantity, and when it applies."""

    row: int
    value: float
    upper: bool
    windows: Windows = None


@dataclass(frozen=True, eq=False)
class Quantity:
    """One or more rows over time, in the unit that is shown.

    Attributes:
        name: That of its control, constraint, output or state.
        label: The user's words for it, if any.
        elements: What each row is called, such as ``"65+"``; one empty name for a scalar.
        drawn: Whether the rows are those of an ensemble's draws.
        others: The same rows under each baseline, by its title.
        control: For an output, the control that it puts into people's terms.
    """

    kind: Literal["control", "constraint", "output", "state", "unknown"]
    name: str
    label: str
    unit: Unit
    pieces: Piecewise
    elements: list[str]
    sides: tuple[Side, ...] = ()
    drawn: bool = False
    others: dict[str, Piecewise] = field(default_factory=dict)
    control: str | None = None

    @property
    def title(self) -> str:
        """What readers call it."""
        return self.label or self.name


def outline(pieces: Piecewise) -> tuple[Floats, Floats]:
    """Times, and values (row, time) to draw. Each break comes twice, so a jump is upright."""
    count = 2 if pieces.degree < 2 else int(np.clip(_POINTS // len(pieces.breaks), 3, 60))
    positions = np.linspace(0, 1, count)
    times = pieces.breaks[:-1, None] + np.diff(pieces.breaks)[:, None] * positions
    with np.errstate(all="ignore"):
        values = (pieces.values @ basis(pieces.degree, positions).T).reshape(len(pieces), -1)
    return times.ravel(), np.where(abs(values) < 1e150, values, np.nan)


def compared(solution: Solution) -> dict[str, Solution]:
    """The baselines by title, and first the plan that re-planning replaced, if any."""
    own = dict(outputs.baselines(solution))
    if outputs.EARLIER not in own:
        return own
    title = "The first plan, kept" if solution.plans else "The earlier plan, kept"
    return {title + "*" * (title in own): own.pop(outputs.EARLIER), **own}


def wording(solution: Solution, name: str) -> Wording:
    """That of a symbol; under the empty name, that of the objective."""
    return solution._details.wording.get(name, Wording())


def _scaled(pieces: Piecewise, unit: Unit) -> Piecewise:
    with np.errstate(all="ignore"):
        return Piecewise(pieces.breaks, pieces.values * unit[1])


def _elements(curve: Curve) -> list[str]:
    return [label[1:-1] for label in curve._elements("")]


def _declared(solution: Solution, kind: Any, curves: Any) -> list[Quantity]:
    found, details = [], solution._details
    for name, curve in curves.items():
        label, unit = wording(solution, name)
        bounds = [details.bounds.get(each, (-np.inf, np.inf)) for each in curve._elements(name)]
        sides = tuple(
            Side(row, side * unit[1], bool(upper))
            for row, pair in enumerate(bounds)
            for upper, side in enumerate(pair)
            if np.isfinite(side)
        )
        own = _scaled(curve._pieces, unit), _elements(curve), sides
        found.append(
            Quantity(kind, name, label, unit, *own, kind != "control" and details.draws > 0)
        )
    return found


def controls(solution: Solution) -> list[Quantity]:
    """Those of the policy."""
    return _declared(solution, "control", solution.policy)


def states(solution: Solution) -> list[Quantity]:
    """Those, and the algebraic unknowns."""
    details = solution._details
    return _declared(solution, "state", details.states) + _declared(
        solution, "unknown", details.algebraic
    )


def constraints(solution: Solution) -> list[Quantity]:
    """What is limited along the trajectory."""
    groups: dict[str, list[Limited]] = {}
    for each in solution._details.limited:
        plain = each.label if each.label in solution.certificate.constraints else None
        groups.setdefault(plain or re.sub(r"(?<=.)\[[^\[]*\]", "", each.label), []).append(each)
    found = []
    for name, own in groups.items():
        unit = own[0].unit
        pieces = Piecewise.stack(
            [each.curve._pieces for each in own], *own[0].curve.breaks[[0, -1]]
        )
        sides = tuple(
            Side(row, side * unit[1], bool(upper), each.windows)
            for row, each in enumerate(own)
            for upper, side in enumerate((each.lower, each.upper))
            if np.isfinite(side)
        )
        elements = [
            "".join(re.findall(r"\[([^\[]*)\]", each.label)[-1:]) * (each.label != name)
            for each in own
        ]
        drawn = 1 < solution._details.draws <= len(own) and not len(own) % solution._details.draws
        found.append(
            Quantity("constraint", name, "", unit, _scaled(pieces, unit), elements, sides, drawn)
        )
    return found


def curves(solution: Solution) -> list[Quantity]:
    """The outputs that vary with time."""
    return [
        Quantity(
            "output",
            name,
            name,
            each.unit,
            _scaled(value._pieces, each.unit),
            _elements(value),
            drawn=each.drawn,
            control=each.control,
        )
        for name, each in outputs.readings(solution).items()
        if isinstance(value := each.value, Curve)
    ]


def beside_baselines(
    solution: Solution, kind: Callable[[Solution], list[Quantity]]
) -> list[Quantity]:
    """The quantities of some kind, each with its ``others``."""
    own = kind(solution)
    for title, other in compared(solution).items():
        theirs = {each.name: each.pieces for each in kind(other)}
        for each in own:
            if len(theirs.get(each.name, ())) == len(each.pieces):
                each.others[title] = theirs[each.name]
    return own


def actions(solution: Solution) -> list[Quantity]:
    """Each control, or the outputs that put it into people's terms; of a vector, both."""
    shown, found = beside_baselines(solution, curves), []
    for control in beside_baselines(solution, controls):
        own = [each for each in shown if each.control == control.name]
        whole = any(len(each.pieces) >= len(control.pieces) and not each.drawn for each in own)
        replaced = whole or (own and len(control.pieces) == 1)
        found += own + [replace(control, control=control.name)] * (not replaced)
    return found


def bounded_states(solution: Solution) -> list[Quantity]:
    """The states whose bounds are broken or have a price. Most are only safeguards."""
    found = []
    for each in states(solution):
        name = f"{each.name}.bounds"
        check, price = (
            solution.certificate.constraints.get(name),
            solution.shadow_prices.get(name, 0),
        )
        worth = np.nansum(np.abs(price)) * each.pieces.magnitude().max() / each.unit[1]
        if check and (not check.ok or check.excused or worth > _NEGLIGIBLE * abs(solution.cost)):
            found.append(each)
    return found


def what_matters(solution: Solution) -> list[Quantity]:
    """The actions, what is limited, the other outputs, and the ``bounded_states``."""
    rest = [each for each in beside_baselines(solution, curves) if not each.control]
    names = {each.name for each in bounded_states(solution)}
    bounded = [q for q in beside_baselines(solution, states) if q.name in names] if names else []
    return [*actions(solution), *beside_baselines(solution, constraints), *rest, *bounded]


def at_limit(quantity: Quantity, times: Floats) -> Bools:
    """Whether any row is at or beyond a limit at some times.

    That is within ``AT_LIMIT`` of the limit, or of how far the row moves if that is less.
    """
    values, found = quantity.pieces(times), np.zeros(len(times), bool)
    for side in quantity.sides:
        own = quantity.pieces.values[side.row]
        moves = np.ptp(np.append(own[np.isfinite(own)], side.value))
        size = max(min(abs(side.value) or moves, moves), _NEGLIGIBLE * abs(side.value))
        over = (values[side.row] - side.value) * (1 if side.upper else -1)
        applies = np.full(len(times), side.windows is None)
        for start, end in side.windows or ():
            applies |= (start <= times) & (times <= end)
        found |= applies & (over >= -AT_LIMIT * size)
    return found
