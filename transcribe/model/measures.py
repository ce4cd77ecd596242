"""The symbols that stand for what is made from a trajectory: its ends, sums, peaks and rates."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import reduce

import casadi as ca

from .declarations import Declared, Measure, MeasureKind, Windows
from .errors import ModelError, caller, number
from .expression import Expr, describe
from .usage import elements, ids

#: The elements of a longer vector are not described one by one, as each may use all the symbols.
_MOST_DESCRIBED = 200


def measures(kind: MeasureKind, inner: Expr, windows: Windows, power: float) -> list[Measure]:
    """One for each element of an expression."""
    whole, found = describe(inner.sx, 40) if inner.size > _MOST_DESCRIBED else "", []
    when, origin = f"{describe(windows[0][0], 20)}, " if windows and kind == "at" else "", caller()
    for i, element in enumerate(elements(inner.sx)):
        brief = whole and not element.is_leaf()
        text = f"element {i} of {whole}" if brief else describe(element, 40)
        symbol = ca.SX.sym(f"{kind}({when}{text})")
        found.append(Measure(kind, symbol, element, origin, windows, power))
    return found


def during(time: ca.SX, windows: Windows) -> ca.SX:
    """Whether a time lies in any of some windows, which leave out their ends."""

    def inside(a: ca.SX, b: ca.SX) -> ca.SX:
        after = ca.SX(1) if a.is_constant() and float(a) == -math.inf else a <= time
        return after if b.is_constant() and float(b) == math.inf else ca.logic_and(after, time < b)

    return reduce(ca.logic_or, (inside(*pair) for pair in windows)) if windows else ca.SX(1)


def variation_power(control: Expr, power: object, declared: Iterable[Declared]) -> float:
    """The power of a variation, once both its arguments are known to make sense."""
    known = {key for item in declared if item.kind == "control" for key in ids(item.symbol.sx)}
    if not known.issuperset(ids(control.sx)):
        raise ModelError(
            f"variation() takes a control, or some of its elements, and not {control!r}.",
            "For how fast a state changes, use p.rate.",
        )
    if (checked := number("The power of a variation", power)) < 1:
        raise ModelError(f"The power of a variation must be 1 or more, not {checked:g}.")
    return checked
