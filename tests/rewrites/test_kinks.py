"""Absolute values, maxima and minima in costs and limits."""

import numpy as np
import pytest
from models import METHODS, line
from pytest import approx

import transcribe as tr


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("N", [1e-6, 1e7])
def test_a_price_on_overflow(method, N):
    p, x, u = line(2, initial=2 * N, bounds=(-N, N))
    p.minimize(p.integral(tr.maximum(x - N, 0) + 0.25 * abs(u)))
    solution = tr.solve(p, method)  # it falls to the limit and stays there
    assert (solution.status, list(solution.policy)) == ("optimal", ["u"])
    assert solution.cost == approx(0.75 * N, rel=2e-6)
    assert tr.simulate(p, solution).cost == approx(solution.cost, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_kinks_in_limits_and_at_the_end(method):
    p = tr.Problem(1)
    x, u = p.state("x", initial=0, size=3), p.control("u", size=3)
    p.dynamics(x=u)
    p.subject_to(p.integral(abs(u).sum()) <= p.parameter("fuel", 3), name="fuel")
    p.minimize(np.max(abs(p.final(x) - [4, -3, 0.5])))
    solution = tr.solve(p, method)
    assert solution.cost == approx(2, rel=2e-6)
    assert solution.shadow_prices["fuel"] == approx(-0.5, rel=1e-4)
    assert list(solution.certificate) == ["fuel"]


def test_a_kink_that_is_wanted_large_stays():
    p, x, _ = line(initial=0.1, bounds=(-1, 1))
    p.minimize(p.parameter("w", -1) * p.integral(abs(x)))
    assert tr.solve(p).cost == approx(-0.6, rel=1e-6)
    assert tr.solve(p, values={"w": 1}).cost == approx(0.005, rel=1e-5)
