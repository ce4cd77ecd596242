"""NumPy's scalar functions in CasADi's operations, where CasADi lacks them or differs.

``fabs``, ``fmax`` and ``fmin`` appear only at true kinks, since the optimiser rewrites them.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import casadi as ca


def isnan(x: ca.SX) -> ca.SX:
    """Whether a value is NaN. CasADi would simplify ``x != x`` to false."""
    return ca.logic_not(ca.le(x, math.inf))


def isinf(x: ca.SX) -> ca.SX:
    """Whether a value is infinite."""
    return ca.logic_or(ca.eq(x, math.inf), ca.eq(x, -math.inf))


def divide(a: ca.SX, b: ca.SX) -> ca.SX:
    """The quotient. CasADi takes anything over a constant zero to be plus infinity."""
    if b.is_constant() and (b.is_zero() if b.is_scalar() else not ca.logic_not(b).is_zero()):
        return ca.if_else(ca.eq(b, 0), ca.if_else(ca.eq(a, 0), math.nan, a * math.inf), a / b)
    return ca.SX.binary(ca.OP_DIV, a, b)


def remainder(a: ca.SX, b: ca.SX) -> ca.SX:
    """``a % b``, from the exact ``fmod``: in ``a - b * floor(a / b)`` the quotient is rounded."""
    rest = ca.fmod(a, b)
    return rest + ca.if_else(ca.sign(b) * rest < 0, b, 0)


def floor_divide(a: ca.SX, b: ca.SX) -> ca.SX:
    """``a // b``, by the steps of NumPy's ``npy_divmod``."""
    rest = ca.fmod(a, b)
    nearly = (a - rest) / b - (ca.sign(b) * rest < 0)
    whole = ca.floor(nearly)
    return ca.if_else(ca.eq(b, 0), divide(a, b), whole + (nearly - whole > 0.5))


def logarithm(base: float, x: ca.SX) -> ca.SX:
    """The logarithm, with a Newton step on ``base**y = x`` that makes it exact at whole powers."""
    y = ca.log(x) / math.log(base)
    power = base**y
    return y + _unless_extreme(power, (x - power) / power / math.log(base))


def cbrt(x: ca.SX) -> ca.SX:
    """The cube root, with a Newton step on ``y**3 = x`` that makes it exact at whole cubes."""
    y = ca.sign(x) * (ca.sign(x) * x) ** (1 / 3)
    return y + _unless_extreme(y, (x / y / y - y) / 3)


def _unless_extreme(value: ca.SX, step: ca.SX) -> ca.SX:
    return ca.if_else(ca.logic_or(ca.eq(value, 0), isinf(value)), 0, step)


def logaddexp(a: ca.SX, b: ca.SX) -> ca.SX:
    """``log(exp(a) + exp(b))``. Each branch is the whole function, so a tie has its derivatives."""
    less = a < b
    low, high = ca.if_else(less, a, b), ca.if_else(less, b, a)
    gap = ca.if_else(ca.logic_and(isinf(a), ca.eq(a, b)), 0, low - high)
    return high + ca.log1p(ca.exp(gap))


def heaviside(x: ca.SX, at_zero: ca.SX) -> ca.SX:
    """The step function. ``sign`` keeps a NaN, which a comparison would lose."""
    return ca.if_else(ca.eq(x, 0), at_zero, (ca.sign(x) + 1) / 2)


def without_nan(extreme: Callable[..., ca.SX], a: ca.SX, b: ca.SX) -> ca.SX:
    """``fmax`` or ``fmin`` that drops a NaN, even where that operation is taken to keep one."""
    return extreme(ca.if_else(isnan(a), b, a), ca.if_else(isnan(b), a, b))
