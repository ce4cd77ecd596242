"""Times that the optimiser chooses."""

import numpy as np
import pytest
from planners import METHODS, close, integrator, near, solve

import transcribe as tr


def test_window_ends_that_are_optimised():
    """With b = a + 1 the cost is 1 / a + 4 / (3 - a), which is least at a = 1."""
    p, x, u = integrator(4, final=-1)
    a, b = p.variable("a", bounds=(0.2, 1.6)), p.variable("b", bounds=(1.7, 3.8))
    p.subject_to(b - a >= 1)
    p.subject_to(x >= 1, during=(a, b))
    p.minimize(p.integral(u**2))
    solution = solve(p)
    assert solution.cost == close(3)
    assert [solution.variables["a"], solution.variables["b"]] == near([1, 2])


def test_window_the_shortest_lockdown():
    """By solve_ivp and root finding: the peaks during and after the lockdown both touch 0.1."""
    p = tr.Problem(100)
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.01)
    start = p.variable("start", bounds=(0, 40), guess=10)
    end = p.variable("end", bounds=(10, 100), guess=40)
    beta = tr.where((p.t >= start) & (p.t < end), 0.3, 0.5)
    p.dynamics(S=-beta * S * I, I=beta * S * I - 0.25 * I)
    p.subject_to(I <= 0.1)
    p.minimize(end - start)
    solution = solve(p)
    assert solution.cost == close(6.403349)
    assert solution.variables["start"] == near(10.9987)


def closure(p, start, end):
    """The cost of being closed from start to end, which pays between the times 4 and 8."""
    return p.integral(tr.where((p.t >= start) & (p.t < end), (p.t - 4) * (p.t - 8), 0))


@pytest.mark.parametrize("method", [*METHODS, tr.Evolution(seed=0, polish=True)], ids=str)
def test_times_pass_the_breaks_of_a_weekly_control(method):
    p, _, u = integrator(20, bounds=(0, 2), grid=tr.PiecewiseConstant(every=1.5))
    start, end = (p.variable(name, bounds=(0, 20), guess=g) for name, g in (("a", 5), ("b", 19)))
    p.minimize(closure(p, start, end) + p.integral((u - 1) ** 2))
    solution = solve(p, method)
    assert (solution.status, solution.cost) == ("optimal", close(-32 / 3))
    assert list(solution.variables.values()) == near([4, 8])


def test_a_fixed_length_has_the_slope_of_its_ends():
    """The best closure of length d is centred on 6, so the cost is d**3 / 12 - 4 d."""
    p, _, u = integrator(20)
    start = p.variable("start", bounds=(0, 15))
    p.minimize(closure(p, start, start + p.parameter("days", 2)) + p.integral(u**2))
    solution = solve(p)
    assert (solution.cost, solution.variables["start"]) == (close(2 / 3 - 8), near(5))
    assert solution.sensitivities["days"] == near(-3)


def test_an_end_may_lie_beyond_the_horizon():
    """A closure of 5 covers all of 4 to 7, where the horizon ends, and nothing before."""
    p, _, u = integrator(7)
    start = p.variable("start", bounds=(0, 7), guess=1)
    p.minimize(closure(p, start, start + 5) + p.integral(u**2))
    solution = solve(p)
    assert (solution.cost, solution.variables["start"]) == (close(-9), near(4))


def test_the_order_that_the_guesses_do_not_have_is_found():
    """A steady speed passes 1 and then 2. The other order has to go back, and costs 25 / 4."""
    p, x, u = integrator(4, final=3)
    a, b = (p.variable(name, bounds=(0.2, 3.8), guess=g) for name, g in (("a", 3), ("b", 1)))
    p.subject_to(p.at(a, x) == 1)
    p.subject_to(p.at(b, x) == 2)
    p.minimize(p.integral(u**2))
    solution = solve(p)
    assert solution.cost == close(9 / 4)
    assert list(solution.variables.values()) == near([4 / 3, 8 / 3])


def test_a_ramp_that_starts_at_a_chosen_time():
    """x(4) is (4 - s)**2 / 2, and must reach 2."""
    p = tr.Problem(4)
    x, s = p.state("x", initial=0), p.variable("s", bounds=(0, 4), guess=0.5)
    p.dynamics(x=np.maximum(p.t - s, 0))
    p.subject_to(p.final(x) >= 2)
    p.maximize(s)
    assert solve(p).cost == close(2)


def test_no_slope_is_given_for_a_parameter_that_would_part_two_times():
    p, _, u = integrator(20)
    start = p.variable("start", bounds=(0, 7))
    later = start + p.parameter("delay", 0)
    p.minimize(closure(p, start, 20) + 2 * closure(p, later, 10) + p.integral(u**2))
    assert "delay" not in solve(p).sensitivities


def test_no_price_is_given_for_a_bound_that_lies_on_a_break():
    p, x, _ = integrator(10, bounds=(0, 1), grid=tr.PiecewiseConstant(every=1))
    p.maximize(p.at(p.variable("w", bounds=(0, p.parameter("latest", 2))), x))
    on, off = solve(p), solve(p, values={"latest": 2.5})
    assert not {"latest", "w.bounds"} & {*on.sensitivities, *on.shadow_prices}
    assert (off.sensitivities["latest"], off.shadow_prices["w.bounds"]) == near((1, 1))


@pytest.mark.parametrize(
    ("cost", "least"),
    [(lambda p, x, w: p.at(w, x), 0), (lambda p, x, w: p.peak((x - 6) ** 2, during=(w, w + 2)), 1)],
)
def test_a_value_or_a_peak_that_moves(cost, least):
    p = tr.Problem(10)
    x = p.state("x", initial=0)
    p.dynamics(x=1)
    p.minimize(cost(p, x, p.variable("w", bounds=(0, 8))))
    solution = solve(p)
    assert (solution.status, solution.cost) == ("optimal", close(least))
