"""Values at one time, peaks and troughs."""

import numpy as np
import pytest
from planners import METHODS, close, integrator, near, sir, solve

import transcribe as tr


@pytest.mark.parametrize("method", METHODS)
def test_at_waypoints_off_any_round_mesh(method):
    """The least energy through given positions is b' inv(G) b, with G the Gram matrix."""
    times, places = np.array([0.713, 1.379, 2.0]), np.array([1.0, -0.5, 0.0])
    p = tr.Problem(2)
    x, v, u = p.state("x", initial=0), p.state("v", initial=0), p.control("u")
    p.dynamics(x=v, v=u)
    for time, place in zip(times, places, strict=True):
        p.subject_to(p.at(time, x) == place)
    p.minimize(p.integral(u**2))
    solution = solve(p, method)
    a, b = np.minimum.outer(times, times), np.maximum.outer(times, times)
    assert solution.cost == close(places @ np.linalg.solve(a**2 * (3 * b - a) / 6, places))
    assert solution["x"](times) == pytest.approx(places, abs=1e-4)


def test_at_a_deadline_that_is_a_parameter():
    """Reaching 1 by the deadline d costs 1 / d."""
    p, x, u = integrator(4)
    p.subject_to(p.at(p.parameter("deadline", 1.25), x) >= 1)
    p.minimize(p.integral(u**2))
    first = solve(p)
    assert first.cost == close(0.8)
    assert first.sensitivities["deadline"] == near(-0.64)
    assert solve(p, values={"deadline": 2.7}).cost == close(1 / 2.7)
    table = tr.sweep(p, [{"deadline": 0.4}, {"deadline": 3.3}], workers=1, time_limit=60)
    assert table["cost"].tolist() == close([1 / 0.4, 1 / 3.3])


def test_at_a_time_that_is_optimised():
    """The cost is 1 / s + 4 / (3 - s), which is least at s = 1."""
    p, x, u = integrator(3, final=-1)
    p.subject_to(p.at(p.variable("s", bounds=(0.2, 2.8)), x) == 1)
    p.minimize(p.integral(u**2))
    solution = solve(p)
    assert solution.cost == close(3)
    assert solution.variables["s"] == near(1)


def test_at_the_new_value_at_a_break():
    """Time 1 belongs to the second piece, so the control is 0, 2, 0."""
    p, _, u = integrator(3, grid=tr.PiecewiseConstant(every=1))
    p.subject_to(p.at(1, u) == 2)
    p.minimize(p.integral(u**2))
    assert solve(p).policy["u"]([0.5, 1.5, 2.5]) == pytest.approx([0, 2, 0], abs=1e-3)


def test_at_a_limit_at_one_instant_is_not_dropped():
    """Reaching 1 at time 0.7 costs 1 / 0.7. A refusal will do; a certified cost of 0 will not."""
    p, x, u = integrator(2)
    p.minimize(p.integral(u**2))
    try:
        p.subject_to(x >= tr.where(p.t == 0.7, 1, -10))
        solution = solve(p)
    except tr.ModelError:
        return
    assert solution.cost == close(1 / 0.7)


def test_peak_flatten_the_curve_on_a_budget():
    """SLSQP."""
    p, I, u = sir()
    p.subject_to(p.integral(u) <= 10)
    p.minimize(p.peak(I))
    solution = solve(p)
    assert solution.cost == close(0.0460368)
    assert solution["I"](np.linspace(0, 100, 10_001)).max() == close(solution.cost)


def test_peak_of_a_simulated_policy():
    """With no control the peak of I is I0 + S0 - r (1 + log(S0 / r)), where r = 0.5."""
    height = 1 - 0.5 * (1 + np.log(0.99 / 0.5))
    p, I, _ = sir()
    p.subject_to(p.peak(I) <= 0.1, name="beds")
    p.minimize(p.peak(I) - p.trough(I, during=(0, 20)))
    run = tr.simulate(p, {"u": 0})
    assert run.cost == pytest.approx(height - 0.01, rel=1e-5)
    assert run.status == "infeasible"
    assert run.certificate["beds"].violation == close(height - 0.1)


@pytest.mark.parametrize("method", [*METHODS, "evolution"])
def test_peak_every_method(method):
    """The cost is (2 - u)**2 / 2 + 4 u**2, which is least at u = 2 / 9."""
    p = tr.Problem(4)
    x = p.state("x", initial=0)
    u = p.control("u", bounds=(0, 1), grid=tr.PiecewiseConstant(pieces=1))
    p.dynamics(x=2 - p.t - u)
    p.minimize(p.peak(x) + p.integral(u**2))
    if method == "evolution":
        assert solve(p, tr.Evolution(seed=0)).cost == pytest.approx(16 / 9, rel=1e-3)
    else:
        assert solve(p, method).cost == close(16 / 9)


def test_peak_raise_the_trough_of_a_window():
    """The stock falls, so its trough is at time 3; u is 1/2 until then, and the value is 7/4."""
    p = tr.Problem(4)
    stock, u = p.state("stock", initial=4), p.control("u", bounds=(0, 0.8))
    p.dynamics(stock=u - 1)
    p.maximize(p.trough(stock, during=(1, 3)) - p.integral(u**2))
    assert solve(p).cost == close(1.75)


def test_peak_a_peak_that_must_be_high():
    """Lifting the hump from 1/2 to 1, and coming back, costs 1/2. A refusal will do; 0 will not."""
    p = tr.Problem(2)
    x, u = p.state("x", initial=0, final=0), p.control("u")
    p.dynamics(x=1 - p.t + u)
    p.minimize(p.integral(u**2))
    highest = p.peak(x)
    try:
        p.subject_to(highest >= 1)
        solution = solve(p)
    except tr.ModelError:
        return
    assert solution.cost == close(0.5)


def test_peak_each_draw_has_its_own():
    """The mean of a - u + u**2 over a = 1 and 3 is least at u = 1/2. The worst draw gives 2.75."""
    p = tr.Problem(1)
    x, u = p.state("x", initial=0), p.control("u", bounds=(0, 0.9))
    p.dynamics(x=p.parameter("a", 2) - u)
    p.minimize(p.peak(x) + p.integral(u**2))
    assert solve(tr.ensemble(p, [{"a": 1}, {"a": 3}])).cost == close(1.75)


def test_a_value_at_a_time_in_the_cost_and_in_a_path_limit():
    """x may not pass twice its value a at time 1. The cost, 3 a**2 / 2 - 6 a, is least at 2."""
    p, x, u = integrator(3)
    p.subject_to(x <= 2 * p.at(1, x))
    p.minimize(p.integral(u**2) - 6 * p.final(x) + 6 * p.at(1, x))
    solution = solve(p)
    assert (solution.cost, solution[p.at(1, x)]) == close((-6, 2))


def test_a_check_gives_the_time_of_its_value():
    p, x, _ = integrator(6)
    p.subject_to(p.at(2, x) + 1 <= p.final(x), name="value")
    p.subject_to(2 * p.peak(x) <= 1, name="peak")
    checks = tr.simulate(p, {"u": np.cos}).certificate
    assert (checks["value"].time, checks["peak"].time) == near((2, np.pi / 2))
    assert checks["value"].violation == close(np.sin(2) + 1 - np.sin(6))


def test_measures_that_are_made_after_the_solve():
    p, x, _ = integrator(6)
    run = tr.simulate(p, {"u": np.cos})
    found = p.at(2, x), p.peak(x, during=(2, 6)), p.trough(x), p.integral(x, during=(0, np.pi))
    assert [run[each] for each in found] == close([np.sin(2), np.sin(2), -1, 2])


def test_a_free_horizon_lasts_until_a_value_is_read():
    """Speed 1 reaches 1 in a time of 1, but the value is wanted at time 2."""
    p = tr.Problem(tr.FreeTime(0.1, 5))
    x = p.state("x", initial=0)
    p.dynamics(x=p.control("u", bounds=(0, 1)))
    p.subject_to(p.at(2, x) >= 1)
    p.minimize(p.tf)
    assert solve(p).cost == close(2)


def test_each_element_has_its_own_peak():
    """The cost of each is w (2 - u)**2 / 2 + 4 u**2, least at u = 2 w / (w + 8)."""
    p, weights = tr.Problem(4), np.array([1.0, 4.0])
    x = p.state("x", initial=0, size=2)
    u = p.control("u", bounds=(0, 1), grid=tr.PiecewiseConstant(pieces=1), size=2)
    p.dynamics(x=2 - p.t - u)
    p.minimize(weights @ p.peak(x) + p.integral(u @ u))
    assert solve(p)["u"](1) == near(2 * weights / (weights + 8))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda p, x: p.at(3, x), "outside the horizon"),
        (lambda p, x: p.subject_to(p.at(p.parameter("d", 3), x) >= 1), "3, lies outside"),
        (lambda p, x: p.minimize(p.peak(x, during=(p.parameter("a", 1.5), 1))), "ends before"),
        (lambda p, x: p.subject_to(p.at(p.final(x), x) >= 1), "Cannot use final"),
        (lambda p, x: p.subject_to(p.at(np.sqrt(p.parameter("a", -1)), x) >= 1), "not a number"),
        (lambda p, x: p.maximize(p.peak(x)), "higher peak"),
        (lambda p, x: p.subject_to(p.trough(x) <= -1), "lower trough"),
        (lambda p, x: p.subject_to(p.peak(x) == 1), "higher peak"),
        (lambda p, x: p.subject_to(x + 1 <= p.peak(x)), "higher peak"),
        (lambda p, x: p.minimize(x), "peak"),
    ],
)
def test_refusal(mistake, words):
    p, x, _ = integrator(2, bounds=(-1, 1))
    with pytest.raises(tr.ModelError, match=words):
        mistake(p, x) or tr.solve(p)


def test_a_peak_far_from_zero_is_still_lowered():
    """The level starts at a million. The effort is 1/2, until the inflow falls below that."""
    p = tr.Problem(4)
    x, u = p.state("x", initial=1e6), p.control("u", bounds=(0, 1))
    p.dynamics(x=2 - p.t - u)
    p.minimize(p.peak(x) + p.integral(u**2))
    assert solve(p).cost - 1e6 == close(1.5**2 / 2 + 0.25 * 1.5 + 0.5**3 / 3)
