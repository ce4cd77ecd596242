"""Lookup tables, and optima that rest on their knots."""

import numpy as np
import pytest
from planners import close, integrator, near, sir, solve

import transcribe as tr


def test_table_a_tariff_whose_knots_attract_the_control():
    """SLSQP, with a variable for each week that lies above all four lines of this convex table."""
    p, I, u = sir()
    p.subject_to(I <= 0.1)
    tariff = np.interp(u, [0, 0.1, 0.2, 0.35, 0.5], [0, 0.01, 0.04, 0.1225, 0.25])
    p.minimize(p.integral(tariff))
    assert solve(p).cost == close(0.549274)


def test_table_of_a_state_in_the_rates():
    """At full effort the two slopes take log(2) each, and the flat part beyond the end takes 1."""
    p = tr.Problem(tr.FreeTime(0.5, 10))
    x, u = p.state("x", initial=0, final=3), p.control("u", bounds=(0, 1))
    p.dynamics(x=u * tr.interp(x, [0, 1, 2], [1, 2, 1]))
    p.minimize(p.tf)
    assert solve(p).cost == close(1 + 2 * np.log(2))


def test_table_the_three_interpolations():
    """The table is of sin on [0, 4], and x runs from -1 to 5. A step holds from its knot on."""
    xs = np.linspace(0, 4, 41)
    ys = np.sin(xs)
    p = tr.Problem(6)
    x = p.state("x", initial=-1)
    p.dynamics(x=1)
    tables = {k: tr.interp(x, xs, ys, interpolation=k) for k in ("linear", "step", "cubic")}
    run, places = tr.simulate(p), np.array([-0.5, 0.95, 2.37, 4.5])
    assert run[tables["linear"]](places + 1) == close(np.interp(places, xs, ys))
    assert run[tables["step"]](places + 1) == close(ys[[0, 9, 23, 40]])
    assert run[tables["cubic"]](places + 1) == close(np.sin([0, 0.95, 2.37, 4]))


def chosen(solution):
    assert solution.status == "optimal"
    return next(each.strategy for each in solution.stats.tried if each.chosen)


def test_a_variable_rests_on_a_knot_whose_value_is_a_parameter():
    """The slopes are 1 and 3, and the gain is 2."""
    p, _, u = integrator(1)
    v, middle = p.variable("v", bounds=(0, 2)), p.parameter("middle", 1)
    p.minimize(tr.interp(v, [0, 1, 2], [0, middle, 4]) - 2 * v + p.integral(u**2))
    solution = solve(p)
    assert (solution.status, solution.cost) == ("optimal", close(-1))
    assert solution.sensitivities["middle"] == near(1)


@pytest.mark.parametrize("grid", [tr.Free(), tr.PiecewiseConstant(every=1)], ids=str)
def test_a_control_in_the_rates_rests_on_a_knot(grid):
    """A unit of effect is worth 4 - t. It costs 1/2 below the knot, and 2 above it."""
    p = tr.Problem(4)
    x, u = p.state("x", initial=0), p.control("u", bounds=(0, 2), grid=grid)
    p.dynamics(x=np.interp(u, [0, 1, 2], [0, 2, 2.5]))
    p.maximize(p.integral(x - u))
    solution = solve(p)
    assert chosen(solution) == "relaxed_knots"
    assert solution.cost == close(13.25 if grid == tr.Free() else 13)


def test_a_state_rests_on_a_knot_of_the_cost():
    """Above 1 the table costs more than x gains, so x rises at full speed and stays at 1."""
    p, x, _ = integrator(3, bounds=(-1, 1))
    p.minimize(p.integral(np.interp(x, [-5, 1, 5], [0, 0, 12]) - x))
    solution = solve(p)
    assert (chosen(solution), solution.cost) == ("lifted_knots", close(-2.5))


def test_a_fixed_mesh_does_not_keep_its_knots_rounded():
    p = tr.Problem(2)
    x = p.state("x", initial=0)
    p.dynamics(x=p.control("u", bounds=(0, 1)) * tr.interp(x, [0, 1, 9], [1, 2, 2]))
    p.maximize(p.final(x))
    solution = solve(p, tr.Shooting(intervals=400, refine=False))
    assert solution.stats.discrete_cost == close(1 + 2 * (2 - np.log(2)))


def test_a_table_of_numbers_is_numbers():
    assert tr.interp([0.5, 9], [0, 1, 2], [1, 3, 4]).tolist() == [2, 4]
    assert tr.interp(1.5, [0, 1, 2], [1, 3, 4], interpolation="step") == 3
    assert tr.interp(1.5, [0, 1, 2], [0, 1, 4], interpolation="cubic") == close(2.25)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0, 1], [1, 2, 3]), "one value for each"),
        (([1, 0, 2], [1, 2, 3], "step"), "must increase"),
        (([0, 1], [1, np.nan]), "NaN"),
        (([0, 1], [1, 2], "spline"), "Unknown interpolation"),
    ],
)
def test_refusal(arguments, words):
    with pytest.raises(tr.ModelError, match=words):
        tr.interp(tr.Problem(1).t, *arguments)
