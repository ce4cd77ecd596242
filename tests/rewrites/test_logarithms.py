"""Epidemics that run through many powers of ten, checked by SciPy in logarithms."""

import itertools

import numpy as np
import pytest
from models import METHODS
from scipy.integrate import solve_ivp

import transcribe as tr


def outbreak(days, seed, beta, people=1.0, grid=None):
    p = tr.Problem(days)
    S, E, I = (p.state(n, people * x) for n, x in zip("SEI", (1 - seed, 0, seed), strict=True))
    u = p.control("u", bounds=(0, 0.9), grid=grid or tr.Free())
    infections = p.parameter("beta", beta) * (1 - u) * S * I / people
    p.dynamics(S=-infections, E=infections - E / 3, I=E / 3 - I / 5)
    p.minimize(p.integral(30 * I / people + u**2))
    return p


def rescored(breaks, levels, seed, beta):
    """The cost, and the least and the greatest share of people who are infectious."""

    def rates(t, y, u):
        S, I, ratio = np.exp(y[0]), np.exp(y[1]), y[2]  # the ratio is E / I
        growth, contacts = ratio / 3 - 1 / 5, beta * (1 - u)
        return [-contacts * I, growth, contacts * S - ratio / 3 - ratio * growth, 30 * I + u**2]

    y, seen = [np.log1p(-seed), np.log(seed), 0, 0], []
    for span, u in zip(itertools.pairwise(breaks), levels, strict=True):
        times = np.linspace(*span, 200)
        run = solve_ivp(rates, span, y, "DOP853", times, args=(u,), rtol=1e-13, atol=1e-13).y
        y = run[:, -1]
        seen += [*np.exp(run[1])]
    return y[3], min(seen), max(seen)


@pytest.mark.parametrize("people", [1, 5e6])
@pytest.mark.parametrize(("days", "seed"), [(1, 1e-14), (200, 1e-3), (300, 1e-3), (500, 1e-3)])
@pytest.mark.slow
def test_a_wave_comes_back_from_any_trough(days, seed, people):
    end = 1.8 * days + 230
    problem = outbreak(end, seed, 0.6, people)
    found = tr.simulate(problem, {"u": lambda t: np.where(t < days, 0.9, 0)})
    cost, trough, peak = rescored([0, days, end], [0.9, 0], seed, 0.6)
    assert trough < 1e-12 < 0.1 < peak
    assert found.cost == pytest.approx(cost, rel=1e-9)
    lowest = rescored([0, days], [0.9], seed, 0.6)[1]
    assert found["I"](days) == pytest.approx(lowest * people, rel=1e-7, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_two_years_of_suppression(method):
    problem = outbreak(730, 1e-4, 0.5, grid=tr.PiecewiseConstant(every=30))
    problem.subject_to(problem["I"] <= 0.005, name="beds")
    found = tr.solve(problem, method)
    breaks = found.policy.breaks
    cost, _, peak = rescored(breaks, found["u"](breaks[:-1]), 1e-4, 0.5)
    assert found.status == "optimal"
    assert found.cost == pytest.approx(cost, rel=1e-7)
    assert peak <= 0.005 * (1 + 1e-6)
    # It beats the constant lockdown that just stops growth, and its multipliers are in plain units.
    assert cost < rescored([0, 730], [0.6], 1e-4, 0.5)[0]
    low, high = (tr.solve(problem, method, values={"beta": b}, guess=found) for b in (0.499, 0.501))
    assert found.sensitivities["beta"] == pytest.approx((high.cost - low.cost) / 0.002, rel=1e-3)


@pytest.mark.slow
def test_evolution_meets_a_limit_that_is_touched_several_times():
    problem = outbreak(730, 1e-4, 0.5, grid=tr.PiecewiseConstant(every=30))
    problem.subject_to(problem["I"] <= 0.005, name="beds")
    found = tr.solve(problem, tr.Evolution(seed=0))
    breaks = np.append(np.arange(0, 730, 30), 730)
    cost, _, peak = rescored(breaks, found["u"](breaks[:-1]), 1e-4, 0.5)
    assert peak <= 0.005 * (1 + 1e-6)
    assert cost == pytest.approx(tr.solve(problem).cost, rel=5e-3)
