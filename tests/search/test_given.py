"""Starts that the user gives."""

import pickle

import pytest
from models import METHODS
from pytest import approx

import transcribe as tr
from transcribe.problems import lockdown


def test_a_warm_start_at_other_values():
    problem = lockdown()
    first = tr.solve(problem)
    cold, warm = (tr.solve(problem, values={"coverage": 0.21}, guess=g) for g in (None, first))
    assert warm.cost == approx(cold.cost, rel=2e-6)
    assert warm.stats.iterations < cold.stats.iterations


def test_a_guess_chooses_between_local_optima():
    hold = {"u_L": -0.0105, "u_V": lambda t: 0.004 if t < 40 else -0.0006}
    assert tr.solve(lockdown(), guess=hold).cost == approx(0.02995587, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_users_own_scales_and_guesses(method):
    p = tr.Problem(1)
    p.state("x", 0, [1, 2], guess=lambda t: [t, 2 * t], scale=[3, 5], size=2)
    u = p.control("u", guess=(0, 1), scale=7, size=2)
    p.dynamics(x=u * p.variable("k", bounds=(1, 2), scale=4))
    p.minimize(p.integral(u @ u))
    assert tr.solve(pickle.loads(pickle.dumps(p)), method).cost == approx(5 / 4, rel=1e-6)
