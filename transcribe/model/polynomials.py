"""Bases and quadrature rules on [0, 1]."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from .arrays import Floats


def lagrange(knots: Floats, positions: Any, derivative: int = 0) -> Floats:
    """Weights (position, knot) that evaluate the polynomial through values at knots in [0, 1]."""
    series = np.linalg.inv(legendre.legvander(2 * knots - 1, len(knots) - 1))
    series = legendre.legder(series, derivative, scl=2)
    return np.asarray(legendre.legvander(2 * np.asarray(positions) - 1, len(series) - 1) @ series)


@functools.cache
def quadrature(scheme: str, degree: int) -> tuple[Floats, Floats]:
    """The Gauss or Radau points of [0, 1], and their weights."""
    gauss, weights = legendre.leggauss(degree)
    if scheme != "radau":
        return (gauss + 1) / 2, weights / 2
    points = (np.real(legendre.legroots([0] * (degree - 1) + [-1, 1])) + 1) / 2
    points[-1] = 1
    return points, weights / 2 @ lagrange(points, (gauss + 1) / 2)


def bernstein(degree: int, positions: Floats) -> Floats:
    """The Bernstein polynomials, as (polynomial, position).

    A polynomial stays between its least and greatest coefficient in this basis, so bounds on the
    coefficients hold at all times.
    """
    s = positions
    return np.array(
        [math.comb(degree, k) * s**k * (1 - s) ** (degree - k) for k in range(degree + 1)]
    )
