"""Prior distributions, each with a map from the whole real line onto its support."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..model.arrays import Floats
from ..model.errors import ModelError, number


@dataclass(frozen=True, repr=False)
class Prior:
    """A distribution on ``lower`` to ``upper``. Make one with ``Normal``, ``Uniform`` and so on."""

    _text: str
    lower: float
    upper: float
    _log: Callable[[ca.SX], ca.SX]  # of the density, up to a constant
    _centre: float
    _width: float

    def __repr__(self) -> str:
        return self._text

    def _mapped(self, z: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The value for any real ``z``, zero giving a typical one; and the log of its slope."""
        lower, upper = self.lower, self.upper
        room = min(self._width, (upper - lower) / 4)
        centre = self._centre
        if not lower < centre < upper:
            centre = lower + room if centre <= lower else upper - room
        if math.isfinite(lower) and math.isfinite(upper):
            z = z + math.log((centre - lower) / (upper - centre))
            return lower + (upper - lower) / (1 + ca.exp(-z)), -ca.log(2 + 2 * ca.cosh(z))
        if math.isinf(lower) and math.isinf(upper):
            return centre + self._width * z, ca.SX(0)
        bound = lower if math.isfinite(lower) else upper
        z = z * min(self._width / abs(centre - bound), 1)
        return bound + (centre - bound) * ca.exp(z), z

    def _spike(self, near: float) -> bool:
        """Whether the density is infinite at the bound nearer to a value."""
        bound = self.lower if near - self.lower < self.upper - near else self.upper
        return float(self._log(ca.SX(bound))) == math.inf

    def _curve(self) -> Floats:
        """Values that span it, and its density at them, as (2, point); NaN if it is improper."""
        z = ca.SX.sym("z")
        value = self._mapped(z)[0]
        grid = np.linspace(-12, 12, 2001)[None]
        x, log = (
            each.full().ravel() for each in ca.Function("f", [z], [value, self._log(value)])(grid)
        )
        order, density = np.argsort(x), np.exp(log - np.nanmax(log))
        flat = math.isinf(self.upper - self.lower) and np.ptp(density) == 0
        return np.array([x, density / (math.nan if flat else abs(np.trapezoid(density, x)))])[
            :, order
        ]


def _prior(
    name: str,
    given: dict[str, float],
    support: tuple[float, float],
    cut: tuple[Any, Any],
    *rest: Any,
) -> Prior:
    limits = {
        k: number(k, v) for k, v in zip(("lower", "upper"), cut, strict=True) if v is not None
    }
    lower, upper = (
        max(support[0], limits.get("lower", -math.inf)),
        min(support[1], limits.get("upper", math.inf)),
    )
    text = f"{name}({', '.join(f'{k}={v:g}' for k, v in (given | limits).items())})"
    if not lower < upper:
        raise ModelError(f"The bounds of {text} leave no room.")
    return Prior(text, lower, upper, *rest)


def _positive(**given: Any) -> dict[str, float]:
    return {name: number(name, value, positive=True) for name, value in given.items()}


def Normal(
    mean: float, sd: float, *, lower: float | None = None, upper: float | None = None
) -> Prior:
    """A normal distribution, cut off at any bounds given."""
    given, line = {"mean": number("mean", mean)} | _positive(sd=sd), (-math.inf, math.inf)
    return _prior(
        "Normal", given, line, (lower, upper), lambda x: -(((x - mean) / sd) ** 2) / 2, mean, sd
    )


def LogNormal(
    median: float, sigma: float, *, lower: float | None = None, upper: float | None = None
) -> Prior:
    """A quantity whose logarithm is normal, with the standard deviation ``sigma``."""

    def log(x: ca.SX) -> ca.SX:
        return -((ca.log(x / median) / sigma) ** 2) / 2 - ca.log(x)

    given = _positive(median=median, sigma=sigma)
    return _prior("LogNormal", given, (0, math.inf), (lower, upper), log, median, median * sigma)


def Gamma(
    shape: float, rate: float, *, lower: float | None = None, upper: float | None = None
) -> Prior:
    """A gamma distribution, whose mean is ``shape / rate``."""

    def log(x: ca.SX) -> ca.SX:
        return (shape - 1) * ca.log(x) - rate * x

    given = _positive(shape=shape, rate=rate)
    return _prior(
        "Gamma", given, (0, math.inf), (lower, upper), log, shape / rate, shape**0.5 / rate
    )


def Exponential(rate: float, *, lower: float | None = None, upper: float | None = None) -> Prior:
    """An exponential distribution, whose mean is ``1 / rate``."""
    given = _positive(rate=rate)
    return _prior(
        "Exponential", given, (0, math.inf), (lower, upper), lambda x: -rate * x, 1 / rate, 1 / rate
    )


def Beta(a: float, b: float) -> Prior:
    """A beta distribution on 0 to 1, whose mean is ``a / (a + b)``."""

    def log(x: ca.SX) -> ca.SX:
        return (a - 1) * ca.log(x) + (b - 1) * ca.log(1 - x)

    return _prior("Beta", _positive(a=a, b=b), (0, 1), (None, None), log, a / (a + b), 0.25)


def Uniform(lower: float, upper: float) -> Prior:
    """Every value between two bounds is as likely as any other."""
    ends = number("lower", lower), number("upper", upper)
    return _prior("Uniform", {}, ends, ends, lambda x: ca.SX(0), sum(ends) / 2, upper - lower)


def Flat(typical: float, *, lower: float | None = None, upper: float | None = None) -> Prior:
    """No preference at all. The search starts at ``typical``, and the data must settle the rest."""
    given, line = {"typical": number("typical", typical)}, (-math.inf, math.inf)
    return _prior(
        "Flat", given, line, (lower, upper), lambda x: ca.SX(0), typical, abs(typical) or 1
    )
