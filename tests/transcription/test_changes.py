"""How fast and how much a control may change."""

import numpy as np
import pytest
from planners import METHODS, close, integrator, near, sir, solve, steps

import transcribe as tr


@pytest.mark.parametrize(("initial", "most"), [(None, 3), (0, 1.875), (1, 2.875)])
def test_max_rate_a_ramp_from_the_initial_value(initial, most):
    """The integral over [0, 2] of min(initial + t, 1.5); a free first value is 1.5 at once."""
    given = {} if initial is None else {"initial": initial}
    p, x, _ = integrator(2, bounds=(0, 1.5), max_rate=1, **given)
    p.maximize(p.final(x))
    assert solve(p).cost == close(most)


@pytest.mark.parametrize("method", METHODS)
def test_max_rate_following_a_sudden_drop(method):
    """The best is a ramp of slope -2 centred on the drop, whose squared error is 1 / 24."""
    p, _, u = integrator(2, max_rate=2)
    p.minimize(p.integral((u - tr.where(p.t < 1, 1, 0)) ** 2))
    solution = solve(p, method)
    assert solution.cost == close(1 / 24)
    assert np.abs(np.diff(solution.policy["u"](np.linspace(0, 2, 2001)))).max() <= 2.001e-3


def test_max_rate_is_certified(tmp_path):
    """The slope of sin(w t) reaches w, and a step is not continuous."""
    p, _, _ = integrator(3, max_rate=1)
    assert tr.simulate(p, {"u": lambda t: np.sin(0.9 * t)}).status == "feasible"
    assert tr.simulate(p, {"u": lambda t: np.sin(1.1 * t)}).status == "infeasible"
    assert tr.simulate(p, steps(tmp_path, [0, 0.1, 0.1])).status == "infeasible"


@pytest.mark.parametrize(("given", "cost"), [({}, 0.684219), ({"initial": 0.25}, 0.839685)])
def test_max_step_gradual_weekly_rules(given, cost):
    """SLSQP."""
    p, I, u = sir(max_step=0.05, **given)
    p.subject_to(I <= 0.1)
    p.minimize(p.integral(u**2))
    solution = solve(p)
    assert solution.cost == close(cost)
    assert np.abs(np.diff(solution.policy["u"](np.arange(1, 100, 7)))).max() <= 0.05001


def test_max_step_too_slow_from_a_standing_start():
    """From 0 in steps of 0.05, the least peak of I is 0.117629 (SLSQP), which is over the limit."""
    p, I, u = sir(max_step=0.05, initial=0)
    p.subject_to(I <= 0.1)
    p.minimize(p.integral(u**2))
    with pytest.raises(tr.Infeasible):
        solve(p)


def test_max_step_is_certified(tmp_path):
    """From 2, the changes are at most 1; then 1.5 at a break; then 1.5 at the start."""
    p, _, _ = integrator(3, grid=tr.PiecewiseConstant(every=1), max_step=1, initial=2)
    assert tr.simulate(p, steps(tmp_path, [3, 2, 1.5])).status == "feasible"
    assert tr.simulate(p, steps(tmp_path, [3, 1.5, 1.5])).status == "infeasible"
    assert tr.simulate(p, steps(tmp_path, [0.5, 1, 1.5])).status == "infeasible"


def test_max_step_is_not_lost_with_the_grid():
    """Steps of 1 from 0 give 1 + 2 + 3. A free control has no breaks, so that is refused."""
    grid = tr.PiecewiseConstant(every=1)
    p, x, _ = integrator(3, bounds=(0, 10), grid=grid, max_step=1, initial=0)
    p.maximize(p.final(x))
    assert solve(p).cost == close(6)
    with pytest.raises(tr.ModelError):
        solve(p, grid=tr.Free())


@pytest.mark.parametrize(("given", "cost"), [({}, 0.763290), ({"initial": 0}, 0.833458)])
def test_variation_a_quadratic_cost_of_change(given, cost):
    """SLSQP."""
    p, I, u = sir(**given)
    p.subject_to(I <= 0.1)
    p.minimize(p.integral(u**2) + 10 * p.variation(u, power=2))
    assert solve(p).cost == close(cost)


def test_variation_most_changes_are_zero():
    """With the price c on change, the two levels move in by c / 4 and c / 6."""
    p, _, u = integrator(5, grid=tr.PiecewiseConstant(every=1))
    p.minimize(p.integral((u - tr.where(p.t < 2, 0, 1)) ** 2) + 0.6 * p.variation(u))
    solution = solve(p)
    assert solution.cost == close(0.525)
    assert solution.policy["u"](np.arange(0.5, 5)) == near([0.15, 0.15, 0.9, 0.9, 0.9])


def test_limits_on_change_have_prices_and_slopes():
    """Steps of s from a give 3 a + 6 s. A slope r from 0 gives 2 r, in a time of 2."""
    p = tr.Problem(3)
    x, before, step = p.state("x", initial=0), p.parameter("before", 1), p.parameter("step", 1)
    p.dynamics(x=p.control("u", grid=tr.PiecewiseConstant(every=1), max_step=step, initial=before))
    p.maximize(p.final(x))
    solution = solve(p)
    assert solution.shadow_prices["u.max_step"] == near(6)
    assert solution.sensitivities == near({"before": 3, "step": 6})
    p, x, _ = integrator(2, max_rate=1, initial=0)
    p.maximize(p.final(x))
    assert solve(p).shadow_prices["u.max_rate"] == near(2)


def test_a_parameter_lifts_a_limit_on_the_slope():
    p = tr.Problem(2)
    x = p.state("x", initial=0)
    p.dynamics(x=p.control("u", bounds=(0, 1.5), max_rate=p.parameter("rate", 1), initial=0))
    p.maximize(p.final(x))
    assert solve(p, values={"rate": np.inf}).cost == close(3)


@pytest.mark.parametrize("method", METHODS)
def test_a_slope_on_a_free_horizon(method):
    """From rest, with a slope of at most 2, x reaches t**2."""
    p = tr.Problem(tr.FreeTime(0.1, 10))
    p.state("x", initial=0, final=4)
    p.dynamics(x=p.control("u", max_rate=2, initial=0))
    p.minimize(p.tf)
    solution = solve(p, method)
    assert (solution.status, solution.cost) == ("optimal", close(2))


def test_each_element_has_its_own_limit():
    p, grid = tr.Problem(2), tr.PiecewiseConstant(every=1)
    x = p.state("x", initial=0, size=3)
    changes = {"max_step": [1, 2, None], "initial": [0, None, 0]}
    p.dynamics(x=p.control("u", bounds=(0, 5), grid=grid, size=3, **changes))
    p.maximize(p.final(x.sum()))
    assert solve(p)["x"](2) == close([3, 10, 10])


def test_the_diagnosis_says_how_much_larger_a_step_would_do():
    p, _, u = integrator(3, final=12, grid=tr.PiecewiseConstant(every=1), max_step=1, initial=0)
    p.minimize(p.integral(u**2))
    with pytest.raises(tr.Infeasible) as raised:
        solve(p)
    assert raised.value.solution.diagnosis.relaxations == near({"x.final": 6, "u.max_step": 1})


def test_a_ramp_given_as_a_function_is_at_its_limit_and_no_more():
    p, _, _ = integrator(3, max_rate=1, initial=0)
    assert tr.simulate(p, {"u": lambda t: min(t, 1.3)}).status == "feasible"
    assert tr.simulate(p, {"u": lambda t: min(1.0001 * t, 1.3)}).status == "infeasible"
    assert tr.simulate(p, {"u": lambda t: 0.001 * (t > 1.3)}).status == "infeasible"
    assert tr.simulate(p, {"u": 0.1}).status == "infeasible"


def test_a_policy_with_a_limited_slope_survives_a_file(tmp_path):
    p, _, u = integrator(2, max_rate=2, initial=1)
    p.minimize(p.integral((u - tr.where(p.t < 1, 1, 0)) ** 2))
    solve(p).policy.to_csv(tmp_path / "policy.csv")
    again = tr.simulate(p, tr.Policy.read_csv(tmp_path / "policy.csv"))
    assert (again.status, again.cost) == ("feasible", close(1 / 24))


def test_a_budget_of_change_and_steps_given_as_a_function():
    p, x, u = integrator(3, bounds=(0, 5), grid=tr.PiecewiseConstant(every=1), initial=0)
    p.subject_to(p.variation(u) <= 2, name="changes")
    p.maximize(p.final(x))
    assert solve(p).cost == close(6)
    run = tr.simulate(p, {"u": lambda t: 2.0 * (t < 1.5)})
    assert run.certificate["changes"].value == close(4)
    with pytest.raises(tr.ModelError, match="not piecewise constant"):
        tr.simulate(p, {"u": np.sin})


WEEKLY = tr.PiecewiseConstant(every=1)


@pytest.mark.parametrize(
    ("control", "words"),
    [
        ({"max_rate": 1, "grid": WEEKLY}, "Use max_step"),
        ({"max_step": 1}, "Use max_rate"),
        ({"max_rate": -1}, "cannot be -1"),
        ({"max_rate": 1, "initial": 2, "bounds": (0, 1)}, "initial value, 2"),
        ({"max_step": 1, "initial": 3, "bounds": (0, 1), "grid": WEEKLY}, "initial value, 3"),
    ],
)
def test_refusal(control, words):
    with pytest.raises(tr.ModelError, match=words):
        tr.solve(integrator(2, **control)[0])


def test_a_variation_that_must_be_large_is_refused():
    p, _, u = integrator(3, bounds=(0, 1), grid=WEEKLY)
    p.maximize(p.variation(u))
    with pytest.raises(tr.ModelError, match="higher variation"):
        tr.solve(p)


def test_a_variation_that_can_be_zero():
    p, I, u = sir()
    p.subject_to(I <= 0.1)
    p.minimize(p.variation(u))
    solution = solve(p)
    assert (solution.status, solution.cost) == ("optimal", close(0))


def test_a_check_says_when_the_change_is_too_large():
    p, _, _ = integrator(10, grid=WEEKLY, max_step=0.1)
    assert tr.simulate(p, {"u": lambda t: 0.5 * (t >= 3)}).certificate["u.max_step"].time == near(3)
    p, _, _ = integrator(10, max_rate=0.1)
    time = tr.simulate(p, {"u": lambda t: np.clip(t - 3, 0, 1)}).certificate["u.max_rate"].time
    assert 3 - 1e-6 < time < 4


def test_the_price_of_a_ramp_that_ends_on_a_bound():
    """The ramp loses 1 / (2 r), whose slope at r = 1/2 is 2."""
    p, x, _ = integrator(4, bounds=(0, 1), max_rate=0.5, initial=0)
    p.maximize(p.final(x))
    assert solve(p).shadow_prices["u.max_rate"] == pytest.approx(2, rel=3e-3)
