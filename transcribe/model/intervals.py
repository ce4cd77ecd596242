"""Interval arithmetic over the instructions of a formula (Moore, 1966), on many boxes at once.

Ends are not rounded outwards: the bounds serve to find pulses, which rounding cannot hide.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from .arrays import Floats

#: The lower and the upper ends: numbers, or arrays of one shape.
Interval: TypeAlias = tuple[Any, Any]

_ANYTHING = (-np.inf, np.inf)


def _hull(*values: Any) -> Interval:
    low = high = values[0]
    for value in values[1:]:
        low, high = np.minimum(low, value), np.maximum(high, value)
    return low, high


def _holds_zero(a: Interval) -> Any:
    return (a[0] <= 0) & (a[1] >= 0)


def _unless(condition: Any, found: Interval, otherwise: Interval = _ANYTHING) -> Interval:
    return np.where(condition, otherwise[0], found[0]), np.where(condition, otherwise[1], found[1])


def _monotone(function: Callable[[Any], Any]) -> Callable[[Interval], Interval]:
    return lambda a: _hull(function(a[0]), function(a[1]))


def _absolute(a: Interval) -> Interval:
    low, high = _hull(abs(a[0]), abs(a[1]))
    return np.where(_holds_zero(a), 0, low), high


def _even(function: Callable[[Any], Any]) -> Callable[[Interval], Interval]:
    return lambda a: _monotone(function)(_absolute(a))


def _product(a: Interval, b: Interval) -> Interval:
    return _hull(*(x * y for x in a for y in b))


def _inverse(a: Interval) -> Interval:
    return _unless(_holds_zero(a), (1 / a[1], 1 / a[0]))


def _power(a: Interval, b: Interval) -> Interval:
    low, high = _hull(*(np.power(x, y) for x in a for y in b))
    across = (a[0] < 0) & (a[1] > 0)
    unbounded = (_holds_zero(a) & (b[0] < 0)) | ((a[0] < 0) & (b[0] < b[1]))
    return _unless(unbounded, (np.where(across, np.minimum(low, 0), low), high))


def _passes(a: Interval, place: float, period: float) -> Any:
    return np.floor((a[1] - place) / period) >= np.ceil((a[0] - place) / period)


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[[Interval], Interval]:
    def rule(a: Interval) -> Interval:
        low, high = _monotone(function)(a)
        top, bottom = (_passes(a, place, 2 * np.pi) for place in (crest, crest + np.pi))
        return np.where(bottom, -1, low), np.where(top, 1, high)

    return rule


def _truth(a: Interval) -> Interval:
    return 1.0 * np.logical_not(_holds_zero(a)), 1.0 * ((a[0] != 0) | (a[1] != 0))


def _negation(a: Interval) -> Interval:
    low, high = _truth(a)
    return 1 - high, 1 - low


def _difference(a: Interval, b: Interval) -> Interval:
    return a[0] - b[1], a[1] - b[0]


def _both(function: Callable[[Any, Any], Any]) -> Callable[[Interval, Interval], Interval]:
    """The rule for a function that rises with each of its two arguments."""
    return lambda a, b: (function(a[0], b[0]), function(a[1], b[1]))


def _or_zero(condition: Interval, a: Interval) -> Interval:
    surely, perhaps = _truth(condition)
    return _unless(perhaps == 0, _unless(surely == 0, a, _hull(*a, 0)), (0, 0))


_MONOTONE = {
    **{
        getattr(ca, f"OP_{name.upper()}"): getattr(np, name)
        for name in (
            "exp",
            "expm1",
            "log",
            "log1p",
            "sqrt",
            "sinh",
            "tanh",
            "floor",
            "ceil",
            "sign",
        )
    },
    **{
        getattr(ca, f"OP_A{name.upper()}"): getattr(np, f"arc{name}")
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    ca.OP_ERF: np.vectorize(math.erf, otypes=[float]),
    ca.OP_NEG: np.negative,
    ca.OP_TWICE: lambda x: 2 * x,
}

#: Each operation's bounds from those of its operands. Any other operation may give anything.
RULES: dict[int, Callable[..., Interval]] = {
    **{op: _monotone(function) for op, function in _MONOTONE.items()},
    ca.OP_ADD: _both(np.add),
    ca.OP_SUB: _difference,
    ca.OP_MUL: _product,
    ca.OP_DIV: lambda a, b: _product(a, _inverse(b)),
    ca.OP_INV: _inverse,
    ca.OP_SQ: _even(np.square),
    ca.OP_COSH: _even(np.cosh),
    ca.OP_FABS: _absolute,
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_SIN: _wave(np.sin, np.pi / 2),
    ca.OP_COS: _wave(np.cos, 0),
    ca.OP_TAN: lambda a: _unless(_passes(a, np.pi / 2, np.pi), _monotone(np.tan)(a)),
    ca.OP_HYPOT: lambda a, b: _both(np.hypot)(_absolute(a), _absolute(b)),
    ca.OP_FMIN: _both(np.minimum),
    ca.OP_FMAX: _both(np.maximum),
    ca.OP_LT: lambda a, b: (1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])),
    ca.OP_LE: lambda a, b: (1.0 * (a[1] <= b[0]), 1.0 * (a[0] <= b[1])),
    ca.OP_EQ: lambda a, b: _negation(_difference(a, b)),
    ca.OP_NE: lambda a, b: _truth(_difference(a, b)),
    ca.OP_NOT: _negation,
    ca.OP_AND: lambda a, b: _both(np.minimum)(_truth(a), _truth(b)),
    ca.OP_OR: lambda a, b: _both(np.maximum)(_truth(a), _truth(b)),
    ca.OP_IF_ELSE_ZERO: _or_zero,
}


def applied(op: int, *operands: Interval) -> Interval:
    """The bounds of one operation. Where it may be undefined, they are infinite."""
    low, high = RULES[op](*operands) if op in RULES else _ANYTHING
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


def bounds(function: ca.Function, low: Floats, high: Floats, shared: Floats) -> Floats:
    """Bounds (2, output, box) on the function of a ``Formula``, over boxes (input, box)."""
    result = np.empty((2, function.nnz_out(0), low.shape[1]))
    held: dict[int, Interval] = {}
    with np.errstate(all="ignore"):
        for k in range(function.n_instructions()):
            op = function.instruction_id(k)
            inputs, places = function.instruction_input(k), function.instruction_output(k)
            if op == ca.OP_OUTPUT:
                result[0, places[1]], result[1, places[1]] = held[inputs[0]]
                continue
            if op == ca.OP_INPUT:
                row = inputs[1]
                found = (shared[row], shared[row]) if inputs[0] else (low[row], high[row])
            elif op == ca.OP_CONST:
                found = (np.float64(function.instruction_constant(k)),) * 2
            else:
                found = applied(op, *(held[register] for register in inputs))
            held.update(dict.fromkeys(places, found))
    return result
