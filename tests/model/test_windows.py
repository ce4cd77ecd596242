"""Limits and integrals in windows, and limits that are infinite."""

import numpy as np
import pytest
from planners import METHODS, close, integrator, near, sir, solve

import transcribe as tr


@pytest.mark.parametrize("method", METHODS)
def test_window_limits_in_several_windows(method):
    """x rises by 1 until 1.3, falls by 1 from 2.1 to 2.9, and rises by 1 from 3.7 to 5.3."""
    p, x, u = integrator(7)
    p.subject_to(x >= 1, during=[(1.3, 2.1), (5.3, 6)])
    p.subject_to(x <= 0, during=(2.9, 3.7))
    p.minimize(p.integral(u**2))
    assert solve(p, method).cost == close(1 / 1.3 + 1 / 0.8 + 1 / 1.6)


def test_window_a_budget_over_two_windows():
    """The windows last 1 in all, so a budget b gives the cost b**2 + (3 - b)**2 / 2."""
    p, _, u = integrator(3, final=3)
    p.subject_to(p.integral(u, during=[(0.5, 1.2), (2, 2.3)]) <= 0.2, name="budget")
    p.minimize(p.integral(u**2))
    solution = solve(p)
    assert solution.cost == close(3.96)
    assert solution.shadow_prices["budget"] == near(-2.4)


def test_window_the_certificate_looks_only_there():
    """x is sin(t). The windows are closed, so each broken limit is at its worst on an end."""
    p, x, _ = integrator(6)
    p.subject_to(x <= 0.5, name="start", during=(2, 4))
    p.subject_to(x <= 0.5, name="end", during=(0.2, 1))
    p.subject_to(x <= 0.5, name="kept", during=(3, 6))
    checks = tr.simulate(p, {"u": np.cos}).certificate
    assert checks["kept"].ok
    for name, time in [("start", 2), ("end", 1)]:
        assert checks[name].violation == close(np.sin(time) - 0.5)
        assert checks[name].time == close(time)


def test_inf_a_limit_that_a_parameter_switches_off():
    """Ending at x costs x**2 - 2 x: -1 with no limit, and -3/4 under a limit of 1/2."""
    p, x, u = integrator(1, bounds=(-np.inf, np.inf))
    p.subject_to(x <= p.parameter("cap", np.inf), name="cap")
    p.minimize(p.integral(u**2) - 2 * p.final(x))
    assert solve(p).cost == close(-1)
    assert solve(p, values={"cap": 0.5}).cost == close(-0.75)
    table = tr.sweep(p, [{"cap": 0.5}, {"cap": np.inf}], workers=1, time_limit=60)
    assert table["cost"].tolist() == close([-0.75, -1])


def test_inf_no_limit_after_some_time():
    """u is 1/4 until time 1, and 1 afterwards; the cost is the integral of u**2 - 2 u."""
    p, x, u = integrator(2)
    p.subject_to(x <= tr.where(p.t <= 1, 0.25, np.inf))
    p.minimize(p.integral(u**2) - 2 * p.final(x))
    assert solve(p).cost == close(1 / 16 - 1 / 2 - 1)


def test_inf_the_wrong_sign_never_holds():
    """Every number is below inf, and none is below -inf. The second may be refused."""
    p, x, _ = integrator(1)
    p.subject_to(x <= np.inf)
    assert tr.simulate(p, {"u": 1}).status == "feasible"
    try:
        p.subject_to(x <= -np.inf)
        run = tr.simulate(p, {"u": 1})
    except tr.ModelError:
        return
    assert not run.certificate.ok


def test_a_weekly_control_counts_with_its_value_before_a_window_ends():
    p, _, u = integrator(3, bounds=(0, 1), grid=tr.PiecewiseConstant(every=1))
    p.subject_to(u <= 0.25, during=(1, 2))
    p.maximize(p.integral(u))
    assert solve(p).policy["u"]([0.5, 1.5, 2.5]) == close([1, 0.25, 1])


def test_a_formula_need_not_be_a_number_outside_its_window():
    """x must reach 1 / e by time 1, and the logarithm has no value at the start."""
    p, x, u = integrator(2, guess=1)
    p.subject_to(np.log(x) >= -1, during=(1, 2))
    p.minimize(p.integral(u**2))
    assert solve(p).cost == close(np.exp(-2))


def test_a_limit_is_said_to_be_broken_only_in_its_windows():
    p, x, _ = integrator(6)
    p.subject_to(x <= 0.5, name="low", during=[(0, 1), (2, 4)])
    spans = tr.simulate(p, {"u": np.cos}).certificate["low"].during
    assert np.ravel(spans) == near([np.pi / 6, 1, 2, 5 * np.pi / 6])


def test_a_limit_that_never_applies_says_so():
    p, x, _ = integrator(2)
    p.subject_to(x <= 0, name="late", during=(p.parameter("start", 5), None))
    run = tr.simulate(p, {"u": 1})
    assert run.status == "feasible"
    assert str(run.certificate["late"]) == "late applies at no time"


def test_no_slope_is_given_for_a_deadline_on_a_break():
    """A later deadline takes in another piece and an earlier does not: the cost has a kink."""
    p, x, u = integrator(3, grid=tr.PiecewiseConstant(every=1))
    p.subject_to(p.at(p.parameter("deadline", 2), x) >= 1)
    p.minimize(p.integral(u**2))
    assert "deadline" not in solve(p).sensitivities
    slope = solve(p, values={"deadline": 1.5}).sensitivities["deadline"]
    assert slope == near(-1 / 1.25**2)


@pytest.mark.parametrize("method", [*METHODS, tr.Evolution(seed=0, pieces=2, polish=True)], ids=str)
def test_a_signal_that_is_infinite_for_a_while(method):
    p, x, u = integrator(2, bounds=(0, 2))
    cap = p.signal("cap", [0, 1], [0.25, np.inf], interpolation="step")
    p.subject_to(x <= cap)
    p.minimize(p.integral(u**2) - 2 * p.final(x))
    assert solve(p, method).cost == close(1 / 16 - 1 / 2 - 1)


def test_an_infinite_parameter_among_other_terms():
    p, x, u = integrator(1)
    slack, cap = p.variable("slack", bounds=(0, 0.25)), p.parameter("cap", np.inf)
    p.subject_to(p.final(x) <= cap + slack)
    p.subject_to(x <= cap + p.t)
    p.minimize(p.integral(u**2) - 2 * p.final(x))
    assert (solve(p).cost, solve(p, values={"cap": 0.25}).cost) == close((-1, -0.75))


def test_a_limit_that_is_finite_at_one_instant_is_not_dropped():
    p, x, _ = integrator(2)
    p.subject_to(x <= tr.where(p.t == 1, 0.5, np.inf), name="once")
    assert tr.simulate(p, {"u": 1}).certificate["once"].violation == close(0.5)


def test_a_window_on_what_does_not_vary_is_refused():
    p, _, u = integrator(2)
    p.subject_to(p.integral(u) <= 1, during=(0, 1))
    with pytest.raises(tr.ModelError, match="Give the window to integral"):
        tr.simulate(p, {"u": 0})


def test_a_conflict_in_an_early_window_is_diagnosed():
    """So little effort lets the wave pass the limit, and no later control can matter."""
    p, I, u = sir()
    p.subject_to(I <= 0.1, name="beds")
    p.subject_to(p.integral(u, during=(0, 17)) <= 1.5, name="budget")
    p.minimize(p.integral(u**2))
    assert set(tr.solve(p, strict=False).diagnosis.conflicts) >= {"beds", "budget"}


def test_controls_that_cost_nothing_after_a_window_need_not_be_settled():
    """The README's optimum has no lockdown after day 30 anyway."""
    p, I, u = sir()
    p.subject_to(I <= 0.1)
    p.minimize(p.integral(u**2, during=(0, 30)))
    solution = solve(p)
    assert (solution.status, solution.cost) == ("optimal", close(0.508853))


def test_free_breaks_find_the_ends_of_a_window():
    p, x, u = integrator(6, bounds=(0, 1), grid=tr.PiecewiseConstant(pieces=3, free_breaks=True))
    p.subject_to(u <= 0.2, during=(1, 2.5))
    p.maximize(p.final(x))
    assert solve(p).cost == close(4.8)
