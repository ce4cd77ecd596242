"""Delays in states and controls. Each docstring says how its values are known."""

import math
from itertools import pairwise

import numpy as np
import pytest
from pieces import TIGHT, held_values
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import transcribe as tr

METHODS = pytest.mark.parametrize("method", ["shooting", "collocation"])


def least_squares_plan(free, response, horizon):
    """Unit pieces u that minimise the integral of x^2 + u^2, for x = free(t) + response(t) @ u.

    It is exact if x is straight between multiples of 0.1. Gives the pieces and the cost.
    """
    cells = np.arange(10 * horizon)[:, None]
    t = 0.1 * (cells + 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)).ravel()
    a, b = np.sqrt(0.05) * response(t[:, None]), np.sqrt(0.05) * free(t)
    u = np.linalg.solve(a.T @ a + np.eye(horizon), -a.T @ b)
    return u, np.sum((a @ u + b) ** 2) + u @ u


def test_gollmann_kern_maurer():
    """Göllmann, Kern and Maurer (2009). x is 1 until t = 2, so the closed form is 2 + tanh 1."""
    p = tr.Problem(3)
    x, u = p.state("x", initial=1), p.control("u")
    p.dynamics(x=p.delayed(x, 1) * p.delayed(u, 2, history=0))
    p.minimize(p.integral(x**2 + u**2))

    solution = tr.solve(p)
    assert solution.status == "optimal"
    assert solution.cost == approx(2 + np.tanh(1), rel=1e-5)
    assert solution.policy["u"](0.5) == approx(-np.sinh(0.5) / np.cosh(1), abs=0.01)
    assert solution["x"](3) == approx(1 / np.cosh(1), abs=0.005)


def test_state_delay_as_a_parameter():
    """Closed form, for lags from 1 to 2: u = -1.5 - 1.5 max(2 - lag - t, 0)."""
    p = tr.Problem(2)
    lag = p.parameter("lag", 1.0)
    x, u = p.state("x", initial=1), p.control("u")
    p.dynamics(x=p.delayed(x, lag) + u)
    p.minimize(3 * p.final(x) + p.integral(u**2))

    def best(lag):
        return 3 * (3 + (2 - lag) ** 2 / 2) - 9 / 4 * (lag + ((3 - lag) ** 3 - 1) / 3)

    solution = tr.solve(p)
    assert solution.status == "optimal"
    assert solution.cost == approx(3, rel=1e-4)
    assert solution.policy["u"](0.5) == approx(-2.25, abs=0.02)
    assert tr.solve(p, values={"lag": 1.37}).cost == approx(best(1.37), rel=1e-4)


def test_not_a_whole_number_of_periods():
    """Exact least squares: piece k acts from k + 1.3 to k + 2.3, and the history until 1.3."""
    p = tr.Problem(6)
    x = p.state("x", initial=1)
    u = p.control("u", grid=tr.PiecewiseConstant(every=1))
    p.dynamics(x=p.delayed(u, 1.3, history=0.5))
    p.minimize(p.integral(x**2 + u**2))

    pieces, cost = least_squares_plan(
        lambda t: 1 + 0.5 * np.minimum(t, 1.3), lambda t: np.clip(t - 1.3 - np.arange(6), 0, 1), 6
    )
    solution = tr.solve(p)
    assert solution.status == "optimal"
    assert solution.cost == approx(cost, rel=1e-5)
    assert held_values(solution, "u", range(7)) == approx(pieces, abs=2e-3)


def test_fourteen_days_from_dose_to_immunity():
    """CasADi on the same model in Z = S + W, where Z' = -(force + v(t - 14)) Z.

    W have had a dose and can still be infected. F sums the force of infection, so `spared` is the
    share of them that gets through the 14 days. With no delay the cost would be 0.4484.
    """
    p = tr.Problem(140)
    S, W, F = p.state("S", initial=0.995), p.state("W", initial=0), p.state("F", initial=0)
    E, I = p.state("E", initial=0.003), p.state("I", initial=0.002)
    v = p.control("v", bounds=(0, 0.02), grid=tr.PiecewiseConstant(every=7))
    force = 0.35 * I
    spared = tr.exp(p.delayed(F, 14) - F)
    p.dynamics(
        S=-force * S - v * S,
        W=v * S - force * W - spared * p.delayed(v * S, 14, history=0),
        F=force,
        E=force * (S + W) - E / 4,
        I=E / 4 - I / 6,
    )
    p.minimize(p.integral(force * (S + W) + 30 * v**2))

    solution = tr.solve(p)
    assert solution.status == "optimal"
    assert solution.cost == approx(0.5653034, rel=1e-4)
    doses = held_values(solution, "v", range(0, 22, 7))
    assert doses == approx([0.01579, 0.01368, 0.01150], rel=0.02)


def test_simulation_with_histories_that_vary():
    """The method of steps, in SciPy. A history is read at the earlier time, which is negative."""

    def old_x(t):
        return 0.5 + 0.2 * t

    def old_u(t):
        return 0.6 - 0.5 * t

    def harvest(t):
        return 0.2 + 0.1 * np.sin(t)

    p = tr.Problem(8)
    x, u = p.state("x", initial=0.5), p.control("u")
    crowding, taken = p.delayed(x, 1, history=old_x), p.delayed(u, 0.37, history=old_u)
    p.dynamics(x=x * (1.8 * (1 - crowding) - taken))
    p.minimize(p.integral(x))

    steps = []

    def true(t):
        if t <= 1e-12:
            return np.array([old_x(t), 0])
        return next(step for step in steps if t <= step.t_max + 1e-12)(t)

    def rates(t, y, source):
        return [y[0] * (1.8 * (1 - true(t - 1)[0]) - source(t - 0.37)), y[0]]

    for a, b in pairwise(sorted([*range(9), *(np.arange(8) + 0.37)])):
        source = old_u if a == 0 else harvest
        run = solve_ivp(rates, (a, b), true(a), dense_output=True, args=(source,), **TIGHT)
        steps.append(run.sol)

    solution = tr.simulate(p, {"u": harvest})
    times = [0.2, 1, 2.5, 5.1, 8]
    assert solution.status == "feasible"
    assert solution["x"](times) == approx([true(t)[0] for t in times], rel=1e-6)
    assert solution.cost == approx(true(8)[1], rel=1e-6)


def steps_of_growth(rate, by, t):
    """The solution of x' = rate x(t - by) from a history of 1."""
    terms = range(min(int(t / by) + 1, 60) + 1)
    return math.fsum((rate * (t - (k - 1) * by)) ** k / math.factorial(k) for k in terms)


@pytest.mark.parametrize("by", [1e-9, 1e-3, 0.07, 0.9, 2.999, 50])
def test_a_delay_of_any_length(by):
    p = tr.Problem(3)
    x = p.state("x", initial=1)
    p.dynamics(x=-1.3 * p.delayed(x, by))
    assert tr.simulate(p)["x"](3) == approx(steps_of_growth(-1.3, by, 3), rel=1e-8)


@METHODS
@pytest.mark.parametrize("by", [0, 0.01])
def test_a_delay_below_a_step_is_optimised(by, method):
    """The cost is linear in u, and the costate is the growth that is left."""
    p = tr.Problem(1)
    x, u = p.state("x", initial=0), p.control("u", grid=tr.PiecewiseConstant(pieces=1))
    p.dynamics(x=p.delayed(x, p.parameter("by", by)) + u)
    p.minimize(p.integral(u**2) - 2 * p.final(x))
    gain = steps_of_growth(1, by, 1) - 1 if by else math.e - 1
    assert tr.solve(p, method).cost == approx(-(gain**2), rel=1e-6)


def test_delays_of_delays_of_time_and_of_signals():
    p = tr.Problem(5)
    x, s = p.state("x", initial=2), p.signal("s", [0, 5], [1, 6])
    once = p.delayed(x * s + p.t, 1, history=lambda t: -t)
    twice, held = p.delayed(once, 1.5, history=7), p.delayed(x * s + p.t, 2)
    p.dynamics(x=1)
    found = tr.simulate(p)

    def inner(t):
        return (2 + t) * (1 + t) + t

    assert found[twice]([1, 2, 4]) == approx([7, 0.5, inner(1.5)])
    assert found[held]([0.5, 3]) == approx([inner(0), inner(1)])


def test_a_history_that_takes_no_symbol_and_one_for_each_element():
    p = tr.Problem(1)
    x, by = p.state("x", initial=0, size=2), p.parameter("by", 1)
    p.dynamics(x=p.delayed(x, by, history=lambda t: [math.cos(t), 1 if t < -1.5 else 0]))
    assert tr.simulate(p)["x"](1) == approx([math.sin(1), 0])
    later = tr.simulate(p, values={"by": 2})["x"](1)
    assert later == approx([math.sin(2) - math.sin(1), 0.5])


def test_a_short_pulse_in_the_past_is_not_stepped_over():
    p = tr.Problem(100)
    x, _ = p.state("x", initial=0), p.state("y", initial=0)
    pulse = tr.exp(-(((p.t - 20) / 0.01) ** 2))
    p.dynamics(x=-2e4 * (p.t - 20) * pulse, y=p.delayed(x, 41.3))
    assert tr.simulate(p)["y"](100) == approx(0.01 * math.sqrt(math.pi), rel=1e-6)


def test_breaks_that_meet_but_for_rounding_leave_no_sliver():
    p = tr.Problem(1.2)
    p.state("x", initial=0)
    u = p.control("u", grid=tr.PiecewiseConstant(every=0.1))
    p.dynamics(x=u)
    p.subject_to(u + p.delayed(u, 0.3, history=0) <= 1, name="both")
    on = tr.simulate(p, {"u": lambda t: float(int(t * 10) % 6 < 3)})
    assert on.status == "feasible"


@METHODS
def test_a_limit_and_an_end_value_on_what_is_delayed(method):
    """x(t - 1) <= 1 holds x to 1 until t = 2, and x(2) is paid for."""
    p = tr.Problem(3)
    x, u = p.state("x", initial=0), p.control("u", grid=tr.PiecewiseConstant(every=1))
    p.dynamics(x=u)
    p.subject_to(p.delayed(x, 1) <= 1, name="cap")
    p.minimize(p.integral(u**2) - 4 * p.final(x) - p.final(p.delayed(x, 1)))
    found = tr.solve(p, method)
    assert (found.status, found.cost) == ("optimal", approx(0.5 - 5 - 4, rel=1e-6))
    assert found.shadow_prices["cap"] == approx(-4, rel=1e-4)


@METHODS
def test_least_time_with_a_delayed_state(method):
    """x is 3 at t = 1, and then 3 + 2 s + s^2."""
    p = tr.Problem(tr.FreeTime(0.5, 10))
    x = p.state("x", initial=1, final=4)
    p.dynamics(x=p.delayed(x, 1) + p.control("u", bounds=(0, 1)))
    p.minimize(p.tf)
    found = tr.solve(p, method)
    assert (found.status, found.cost) == ("optimal", approx(math.sqrt(2), rel=1e-5))


def test_least_time_with_a_delayed_control():
    p = tr.Problem(tr.FreeTime(0.5, 10))
    _, v = p.state("x", initial=1, final=0), p.state("v", initial=0, final=0)
    p.dynamics(x=v, v=p.delayed(p.control("u", bounds=(-1, 1)), 0.4, history=0))
    p.minimize(p.tf)
    found = tr.solve(p)
    assert (found.status, found.cost) == ("optimal", approx(2.4, rel=1e-5))


@pytest.mark.parametrize("method", ["shooting", "collocation", tr.Evolution(polish=False)])
def test_a_jump_at_an_optimised_time_comes_back(method):
    p = tr.Problem(4)
    x, y = p.state("x", initial=0), p.state("y", initial=0)
    when = p.variable("when", bounds=(0, 4), guess=1)
    p.dynamics(x=-x, y=p.delayed(x, 0.7))
    p.jump(when, x=x + when)
    p.maximize(p.final(y))
    best = minimize_scalar(lambda t: t * math.expm1(t - 3.3), bounds=(0, 3.3), method="bounded")
    assert tr.solve(p, method).cost == approx(-best.fun, rel=1e-6)


def test_each_draw_has_its_own_delay():
    p = tr.Problem(3)
    x = p.state("x", initial=1)
    p.dynamics(x=-p.delayed(x, p.parameter("by", 1)))
    found = tr.simulate(tr.ensemble(p, [{"by": 0.4}, {"by": 1.1}]))
    assert found["x"](3) == approx([steps_of_growth(-1, by, 3) for by in (0.4, 1.1)], rel=1e-8)


@pytest.mark.parametrize("guess", [0.7, 1.6])
def test_a_free_final_time_does_not_stick_at_the_breaks_of_a_delayed_control(guess):
    """u is constant while it can still act, so the cost is 1 / (T - 0.3) + T^2."""
    p = tr.Problem(tr.FreeTime(0.6, 2, guess=guess))
    x, u = p.state("x", initial=0), p.control("u")
    p.dynamics(x=p.delayed(u, 0.3, history=0))
    p.subject_to(p.final(x) >= 1)
    p.minimize(p.integral(u**2) + p.tf**2)
    best = minimize_scalar(lambda end: 1 / (end - 0.3) + end**2, bounds=(0.6, 2))
    assert tr.solve(p).cost == approx(best.fun, rel=1e-6)


def test_a_limit_on_a_delayed_free_control_and_a_state():
    """From t = 0.37 on, the limit holds x' to x, and the cost wants all of that."""
    p = tr.Problem(1.5)
    x, u = p.state("x", initial=1), p.control("u", bounds=(0, 10))
    p.dynamics(x=(late := p.delayed(u, 0.37, history=0)))
    p.subject_to(late <= x, name="growth")
    p.maximize(p.final(x))
    found = tr.solve(p)
    assert (found.status, found.cost) == ("optimal", approx(math.exp(1.13), rel=1e-5))
    assert found.shadow_prices["growth"] == approx(math.expm1(1.13), rel=1e-3)
