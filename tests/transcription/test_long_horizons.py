"""Horizons of very many time constants, whose transients lie inside one even step."""

import numpy as np
import pytest
from oversized import decay
from pytest import approx

import transcribe as tr


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "counted"), [(1e12, False), (1e8, True)])
def test_the_transient_at_the_start_is_optimised(horizon, counted):
    """The Riccati equation P**2 + 2 P = 1 gives sqrt(2) - 1. Doing nothing costs 0.5."""
    p = decay(horizon)
    if counted:  # a mode that never decays
        p.dynamics({p.state("total", initial=0): p["x"] ** 2})
    solution = tr.solve(p)
    assert solution.status == "optimal"
    assert solution.cost == approx(np.sqrt(2) - 1, rel=1e-5)


@pytest.mark.slow
def test_so_is_the_one_at_the_end():
    """The cheapest way from rest to x = 1 costs the other root's size, sqrt(2) + 1."""
    p = tr.Problem(1e7)
    x, u = p.state("x", initial=0, final=1), p.control("u", bounds=(-5, 5))
    p.dynamics(x=u - x)
    p.minimize(p.integral(u**2 + x**2))
    solution = tr.solve(p)
    assert solution.status == "optimal"
    assert solution.cost == approx(np.sqrt(2) + 1, rel=1e-5)


def test_a_decay_is_not_said_to_grow_without_bound():
    times = np.array([1, 10, 1e12])
    solution = tr.simulate(decay(1e12), {"u": 0.5})
    assert solution.status == "feasible"
    assert "without bound" not in solution.message
    assert solution["x"](times) == approx((1 + np.exp(-times)) / 2)
