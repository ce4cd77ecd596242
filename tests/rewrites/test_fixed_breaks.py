"""Free breaks, which start from where many fixed pieces put them."""

import numpy as np
import pytest
from models import METHODS
from pytest import approx

import transcribe as tr
from transcribe.problems import lockdown, vaccination


@pytest.mark.parametrize("method", METHODS)
def test_free_breaks_find_the_switches(method):
    grid = tr.PiecewiseConstant(pieces=3, free_breaks=True)
    solution = tr.solve(vaccination(), method, grid=grid)
    assert solution.policy.breaks == approx([0, 48.795, 89.885, 365], abs=0.02)
    assert solution.cost == approx(1102.00986e-5, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_pieces_last_long_enough(method):
    grid = tr.PiecewiseConstant(pieces=5, free_breaks=True, min_length=50)
    solution = tr.solve(vaccination(), method, grid=grid)
    assert np.diff(solution.policy.breaks).min() == approx(50, abs=1e-5)
    even = tr.solve(vaccination(), method, grid=tr.PiecewiseConstant(pieces=5))
    assert 1102.00986e-5 < solution.cost < even.cost


@pytest.mark.slow
def test_free_breaks_under_a_bed_limit():
    grid = tr.PiecewiseConstant(pieces=5, free_breaks=True, min_length=14)
    solution = tr.solve(lockdown(), grid=grid)
    assert solution.status == "optimal"
    assert 0.02084937 < solution.cost < 0.0215
    for name in solution.policy:
        assert np.diff(solution.policy[name].breaks).min() > 14 - 1e-5


@pytest.mark.parametrize("method", METHODS)
def test_free_breaks_in_a_free_time(method):
    p = tr.Problem((3, tr.FreeTime(3.1, 20)))
    p.state("x", 1, 0)
    grid = tr.PiecewiseConstant(pieces=2, free_breaks=True)
    p.dynamics(x=p.state("v", 0, 0), v=p.control("u", bounds=(-1, 2), grid=grid))
    p.minimize(p.tf)
    root = np.sqrt(3)
    assert tr.solve(p, method).policy.breaks == approx([3, 3 + 2 / root, 3 + root], rel=1e-6)
