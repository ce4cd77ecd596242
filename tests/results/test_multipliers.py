"""Costates, multipliers and sensitivities against closed forms and finite differences."""

import numpy as np
import pytest
from models import METHODS, line, sir
from pytest import approx
from scipy.integrate import quad

import transcribe as tr
from transcribe.problems import lockdown, vaccination

T = np.linspace(0, 1, 101)


def close(expected):
    return approx(expected, abs=1e-3 * np.abs(expected).max())


@pytest.fixture(params=[(m, uneven) for m in METHODS for uneven in (False, True)], ids=str)
def solve(request):
    method, uneven = request.param

    def solved(p):
        if uneven:  # a signal's kinks become mesh points
            times = np.sort(np.random.default_rng(1).uniform(0, 1, 40) ** 2)
            p.signal("noise", times, np.arange(40) % 2)
        return tr.solve(p, method)

    return solved


def test_scalar_regulator(solve):
    p = tr.Problem(1)
    x, u = p.state("x", initial=p.parameter("x0", 1)), p.control("u")
    p.dynamics(x=p.parameter("b", 1) * u)
    p.minimize(p.integral(x**2 + u**2) / 2)
    solution = solve(p)
    assert solution.costate("x")(T) == close(np.sinh(1 - T) / np.cosh(1))
    assert solution.sensitivities == approx({"x0": 0.76159416, "b": -0.17080991}, rel=1e-3)
    assert solution.hamiltonian(T) == close(0.20998717)


def test_bryson_denham(solve):
    p = tr.Problem(1)
    x, v, u = p.state("x", 0, 0), p.state("v", 1, -1), p.control("u")
    p.dynamics(x=v, v=u)
    p.subject_to(x <= p.parameter("l", 1 / 9), name="ceiling")
    p.minimize(p.integral(u**2) / 2)
    solution, t = solve(p), T[(abs(T - 1 / 3) > 0.03) & (abs(T - 2 / 3) > 0.03)]
    assert solution.cost == approx(4, rel=2e-6)
    assert solution.costate("x")(t) == close(18 * (t < 1 / 3) - 18 * (t > 2 / 3))
    assert solution.costate("v")(t) == close(np.maximum(abs(18 * t - 9) - 3, 0))
    assert solution.shadow_prices["ceiling"] == close(-36)
    assert solution.sensitivities["l"] == close(-36)
    density = solution.multiplier("ceiling")
    mass, _ = quad(density, 0.3, 0.37, points=density.breaks, limit=2000)
    assert mass == close(18)


def test_minimum_time(solve):
    p = tr.Problem(tr.FreeTime(0.1, 10))
    x0, v0, a = p.parameter("x0", 1), p.parameter("v0", 0), p.parameter("a", 1)
    p.state("x", x0, 0)
    p.dynamics(x=p.state("v", v0, 0), v=p.control("u", bounds=(-a, a)))
    p.minimize(p.tf)
    solution = solve(p)
    assert solution.tf == approx(2, rel=1e-6)
    assert solution["u"]([0.998, 1.002]) == close([-1, 1])
    assert solution.costate("x")(2 * T) == close(1)
    assert solution.costate("v")(2 * T) == close(1 - 2 * T)
    assert solution.sensitivities == approx({"x0": 1, "v0": 1, "a": -1}, rel=1e-3)


def test_integral_constraint(solve):
    p, x, u = line(final=1)
    p.subject_to(p.integral(x) == p.parameter("B", 2), name="area")
    p.minimize(p.integral(u**2) / 2)
    solution = solve(p)
    assert solution.cost == approx(14, rel=1e-6)
    assert solution.costate("x")(T) == close(18 * T - 10)
    assert (solution.shadow_prices["area"], solution.sensitivities["B"]) == close([18, 18])


def test_mixed_constraint(solve):
    p = tr.Problem(1)
    x, u = p.state("x", initial=p.parameter("x0", 1)), p.control("u")
    p.dynamics(x=u)
    p.subject_to(u - x <= 0, name="growth")
    p.minimize(p.integral(u**2) / 2 - 2 * p.final(x))
    solution, t = solve(p), np.minimum(T, np.log(2))
    assert solution.cost == approx(2 * np.log(2) - 21 / 4, rel=1e-6)
    assert solution.costate("x")(T) == close(-np.exp(t) / 2 - 2 * np.exp(-t))
    assert solution.multiplier("growth")(T) == close(2 * np.exp(-t) - np.exp(t) / 2)
    assert solution.shadow_prices["growth"] == close(-0.5)
    assert solution.sensitivities["x0"] == close(-2.5)


def differenced(problem, solution, name, method=None, step=5e-4, tol=1e-6):
    value = solution.values[name]
    low, high = (
        tr.solve(problem, method, values={name: value * k}, guess=solution, tol=tol).cost
        for k in (1 - step, 1 + step)
    )
    return (high - low) / (2 * step * value)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_flagship_against_solving_again(method):
    problem = lockdown()
    solution = tr.solve(problem, method)
    assert solution.shadow_prices["coverage"] == approx(-0.1385, abs=1e-4)
    assert solution.shadow_prices["beds"] == approx(solution.sensitivities["B"])
    for name in ("coverage", "B", "beta_A", "lambda_V", "c_L"):
        expected = differenced(problem, solution, name, method)
        assert solution.sensitivities[name] == approx(expected, rel=1e-3), name


def test_a_parameter_in_a_bound():
    problem = vaccination()
    solution = tr.solve(problem)
    expected = differenced(problem, solution, "u_max", step=0.01, tol=1e-8)
    assert solution.sensitivities["u_max"] == approx(expected, rel=1e-3)
    assert solution.shadow_prices["beds"] == 0


def test_a_parameter_that_moves_a_jump():
    p, x, u = line()
    start = p.parameter("start", 0.4)
    p.minimize(p.integral(u**2 + tr.where(p.t < start, 0, 3 + x)))
    solution = tr.solve(p)
    assert solution.sensitivities["start"] == approx(differenced(p, solution, "start"), rel=1e-3)


@pytest.mark.parametrize(
    ("relation", "price"),
    [(lambda x: x >= 2, 4), (lambda x: 2 <= x, 4), (lambda x: -x <= -2, -4), (lambda x: x == 2, 4)],
)
def test_a_price_is_for_the_constant_side(relation, price):
    p, x, u = line()
    p.subject_to(relation(p.final(x)), name="goal")
    p.minimize(p.integral(u**2))
    assert tr.solve(p).shadow_prices["goal"] == approx(price, rel=1e-5)


def test_only_an_optimum_has_costates():
    with pytest.raises(tr.ModelError, match="Only an optimum"):
        tr.simulate(sir(), {"u": 0}).costate("S")


def test_each_side_of_a_range_has_its_own_price():
    p = tr.Problem(3)
    u = p.control("u", bounds=(-1, 1), grid=tr.PiecewiseConstant(every=1))
    p.state("x", initial=0)
    p.dynamics(x=u)
    p.minimize(p.integral((p.t - 1) * u))
    prices = tr.solve(p).shadow_prices
    assert [prices[f"u.bounds{side}"] for side in ("", ".lower", ".upper")] == approx(
        [1.5, 2, -0.5], rel=1e-5
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_limit_on_an_absolute_value(method, sign):
    # Bryson and Denham's problem costs 4 / (9 limit), on whichever side it touches.
    p = tr.Problem(1)
    x, v, u = p.state("x", 0, final=0), p.state("v", sign, final=-sign), p.control("u")
    p.dynamics(x=v, v=u)
    p.subject_to(abs(x) <= 1 / 9, name="wall")
    p.minimize(p.integral(u**2) / 2)
    found = tr.solve(p, method)
    assert found.cost == pytest.approx(4, rel=1e-5)
    assert found.shadow_prices["wall"] == pytest.approx(-36, rel=1e-3)
    assert found.certificate["wall"].value == pytest.approx(1 / 9, rel=1e-6)
    times = np.linspace(0, 1, 200_001)
    assert np.trapezoid(found.multiplier("wall")(times), times) == pytest.approx(36, rel=1e-2)
