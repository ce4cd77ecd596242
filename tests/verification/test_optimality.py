"""What the statuses ``optimal`` and ``infeasible`` rest on."""

import math

import numpy as np
import pytest
from claims import every, solve, solved, solved_or_refused
from models import METHODS, line
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import ellipe, ellipk

import transcribe as tr


def test_when_to_stop_investing():
    """exp(s / 2) (10 - s) is greatest at s = 8. No other optimum may be claimed."""
    p = tr.Problem(10)
    capital, stop = p.state("capital", initial=1), p.variable("stop", bounds=(0, 10))
    investing = tr.where(p.t < stop, 1, 0)
    p.dynamics(capital=0.5 * investing * capital)
    p.maximize(p.integral((1 - investing) * capital))
    solved_or_refused(p, 2 * np.exp(4))


def test_work_stops_two_days_before_a_free_end():
    """100 / (T - 2) + T is least at T = 12. A ModelError, or no claim of an optimum, will do."""
    p = tr.Problem(tr.FreeTime(5, 50))
    p.state("done", initial=0, final=10)
    u = p.control("u", bounds=(0, 5), grid=tr.PiecewiseConstant(pieces=1))
    working = tr.where(p.t < p.tf - 2, 1, 0)
    p.dynamics(done=u * working)
    p.minimize(p.integral(u**2 * working) + p.tf)
    solved_or_refused(p, 22)


def test_road_that_turns_to_sand():
    """25 / s + 100 / (10 - s) is 22.5 at best. A ModelError, or no claim of an optimum, will do."""
    p = tr.Problem(10)
    x, u = p.state("x", initial=0, final=10), p.control("u", bounds=(0, 5))
    p.dynamics(x=u * tr.where(x < 5, 1, 0.5))
    p.minimize(p.integral(u**2))
    solved_or_refused(p, 22.5)


def test_equal_shares_for_two_regions_are_the_worst():
    """SciPy along the budget: infections peak at equal shares, and are least at an uneven one."""
    p = tr.Problem(100)
    S, I = p.state("S", initial=[0.99] * 2, size=2), p.state("I", initial=[0.01] * 2, size=2)
    u = p.control("u", bounds=(0, 0.8), grid=tr.PiecewiseConstant(pieces=1), size=2)
    new = 0.3 * (1 - u) * S * I
    p.dynamics(S=-new, I=new - 0.1 * I)
    p.subject_to(u[0] + u[1] <= 0.7, name="budget")
    p.minimize(2 - p.final(S[0] + S[1]))

    def infected(effort):
        def rates(t, y):
            new = 0.3 * (1 - effort) * y[0] * y[1]
            return [-new, new - 0.1 * y[1]]

        return 1 - solve_ivp(rates, (0, 100), [0.99, 0.01], rtol=1e-9, atol=1e-12).y[0, -1]

    solved(p, min(infected(a) + infected(0.7 - a) for a in np.linspace(0, 0.35, 15)))


def test_column_buckles_under_its_load():
    """Above the load pi^2 / 4 the straight column is a saddle; Euler's elastica is the minimum."""
    p = tr.Problem(1)
    angle, bend = p.state("angle", initial=0), p.control("bend", bounds=(-10, 10))
    p.dynamics(angle=bend)
    p.minimize(p.integral(bend**2 / 2 + 4 * tr.cos(angle)))
    m = brentq(lambda m: ellipk(m) - 2, 0, 0.99)
    solved(p, 4 * (4 * ellipe(m) / ellipk(m) - 3 + 2 * m))


def test_parking_sideways():
    """A quarter turn, a step of 1 and a quarter turn back take 1 + pi of the 10 seconds."""
    p = tr.Problem(10)
    p.state("x", initial=0, final=0)
    p.state("y", initial=0, final=1)
    heading = p.state("heading", initial=0, final=0)
    v, w = p.control("v", bounds=(-1, 1)), p.control("w", bounds=(-1, 1))
    p.dynamics(x=v * tr.cos(heading), y=v * tr.sin(heading), heading=w)
    p.minimize(p.integral(v**2 + w**2))
    s = solved(p)

    def rates(t, y):
        return [s["v"](t) * np.cos(y[2]), s["v"](t) * np.sin(y[2]), s["w"](t)]

    end = solve_ivp(rates, (0, 10), [0, 0, 0], max_step=0.02, rtol=1e-8, atol=1e-10).y[:, -1]
    assert end == approx([0, 1, 0], abs=1e-3)


def test_swing_pumped_from_rest():
    """It is 4 over the Gramian's larger eigenvalue, (T + |sin T|) / 2; |u| stays under 0.4."""
    p = tr.Problem(10)
    x, v = p.state("x", initial=0), p.state("v", initial=0)
    u = p.control("u", bounds=(-1, 1))
    p.dynamics(x=v, v=u - x)
    p.subject_to(p.final(x**2 + v**2) >= 4, name="energy")
    p.minimize(p.integral(u**2))
    solved(p, 8 / (10 + abs(np.sin(10))))


@pytest.mark.parametrize("method", ["shooting", "collocation"])
def test_an_overflow_that_never_runs_changes_nothing(method):
    """h stays below 1, so h' = u - h; Pontryagin gives u = exp(t - 1) / 2."""
    p = tr.Problem(1)
    h, u = p.state("h", initial=0), p.control("u", bounds=(0, 0.9))
    p.dynamics(h=u - h - tr.sqrt(tr.maximum(h - 1, 0)))
    p.minimize(p.integral(u**2) - p.final(h))
    found = tr.solve(p, method, time_limit=120)
    assert found.cost == approx(-(1 - math.exp(-2)) / 8, rel=1e-5)


def test_a_concave_charge_on_the_positive_part():
    """Both terms of the integrand are zero at u = -2, and never negative."""
    p = tr.Problem(1)
    p.state("x", initial=0)
    u = p.control("u", bounds=(-3, 2), grid=tr.PiecewiseConstant(pieces=2))
    p.dynamics(x=u)
    p.minimize(1 + p.integral(np.clip(u, 0, None) ** 0.7 + (u + 2) ** 2))
    assert tr.solve(p, time_limit=120).cost == approx(1, rel=1e-5)


def test_more_equalities_than_unknowns_but_consistent():
    """All three ends say u1 + u2 = 1; the least u1**2 + 9 u2**2 is then 0.9."""
    p = tr.Problem(2)
    p.state("a", initial=1, final=0)
    p.state("b", initial=0, final=0.25)
    p.state("c", initial=0, final=0.75)
    u = p.control("u", grid=tr.PiecewiseConstant(pieces=2))
    p.dynamics(a=-u, b=u / 4, c=3 * u / 4)
    p.minimize(p.integral(tr.where(p.t < 1, 1, 9) * u**2))
    found = tr.solve(p, time_limit=120)
    assert (found.status, found.cost) == ("optimal", approx(0.9, rel=1e-5))


@pytest.mark.slow
def test_dielectrophoretic_particle():
    """Chang, Petit and Rouchon (2006), as in OptimalControlProblems.jl; plain CasADi collocation
    from a final time of 10 gives 7.81193 on 100 intervals and 7.81135 on 400."""
    p = tr.Problem(tr.FreeTime(0, None))
    p.state("x", initial=1, final=2)
    y = p.state("y", initial=0)
    u = p.control("u", bounds=(-1, 1))
    p.dynamics(x=y * u - 0.75 * u**2, y=u - y)
    p.minimize(p.tf)
    solved(p, 7.8113)


@pytest.mark.parametrize("fixed_cost", [0, 1e6])
def test_a_jump_that_the_policy_moves_is_named(fixed_cost):
    """Crossing later would save on the charge, which no derivative shows."""
    p, x, u = line(10, bounds=(0, 5), grid=every(5))
    p.minimize(p.integral(fixed_cost + (u - 1) ** 2 + tr.where(x > 4.321, 0.1, 0)))
    s = solve(p)
    assert (s.status, "(4.321<x)" in s.message) == ("feasible", True)
    assert s.sensitivities == s.shadow_prices == {}


@pytest.mark.parametrize(
    "charge",
    [
        lambda x: tr.where(x > 0, 2 * x**2, x**2),
        lambda x: (x > 0) * (1 + 2 * x**2) + (x <= 0) * (1 + x**2) - 1,
        lambda x: x**2 + tr.maximum(x, 0) ** 2,
    ],
)
def test_branches_that_meet_are_no_jump(charge):
    """The level ends where 4 x = 1, give or take the effort."""
    p, x, u = line(4, initial=-1, bounds=(0, 1))
    p.minimize(p.integral(charge(x) + 1e-3 * u**2 - x))
    assert solved(p)["x"](4) == approx(0.25, rel=1e-3)


@pytest.mark.slow
def test_a_path_straight_through_an_obstacle():
    """The shortest way round is two tangents and a sixth of the circle."""
    p = tr.Problem(1)
    x, u = p.state("x", [-2, 0], [2, 0], size=2), p.control("u", size=2)
    p.dynamics(x=u)
    p.subject_to(x @ x >= 1)
    p.minimize(p.integral(u @ u))
    solved(p, (2 * np.sqrt(3) + np.pi / 3) ** 2)


@pytest.mark.slow
def test_a_horizon_that_collapses_is_no_evidence():
    p, _, _ = line(tr.FreeTime(0, 3), final=5, bounds=(-2, -1))
    assert solve(p).status == "failed"


@pytest.mark.parametrize("latest", [100, 365])
@pytest.mark.slow
def test_a_free_horizon_waits_for_a_delivery(latest):
    """A third of the doses is in stock, and the rest take 20 days from the delivery on day 40."""
    p = tr.Problem(tr.FreeTime(10, latest))
    given, stock = p.state("given", 0, final=3e5), p.state("stock", 1e5, bounds=(0, None))
    rate = p.control("rate", bounds=(0, 1e4))
    p.dynamics({given: rate, stock: tr.where((p.t >= 40) & (p.t < 42), 2e5, 0) - rate})
    p.minimize(p.tf)
    solved(p, 60)


def test_an_inflection_is_left():
    p, x, _ = line(bounds=(-1, 1), grid=every(0.25))
    p.minimize(5 + p.final(x) ** 3)
    solved(p, 4)


@pytest.mark.parametrize(("depth", "fixed"), [(1, 0), (0.5, 1), (1e-4, 0), (9e-4, 1)])
def test_an_inflection_at_zero_is_left_however_near_the_bound(depth, fixed):
    """From above, Newton's method closes in on u = 0, where the Hessian is always positive."""
    p, _, u = line(bounds=(-depth, 1), guess=0.5, grid=every(0.25))
    p.minimize(fixed + p.integral(u**3))
    assert solved(p).cost - fixed == approx(-(depth**3), rel=1e-4)


@pytest.mark.parametrize("where", ["variable", "state", "element"])
def test_so_is_one_in_anything_else_that_closes_in_on_zero(where):
    p, x, u = line(bounds=(-1, 1), guess=0.5, grid=every(1))
    if where == "variable":
        p.minimize(p.variable("v", bounds=(-1, 1), guess=0.5) ** 3 + p.integral(u**2))
    elif where == "state":
        p.minimize(p.final(x) ** 3)
    else:
        w = p.control("w", bounds=(-1, 1), size=2, guess=0.5, grid=every(1))
        p.minimize(p.integral(u**2 + w[0] ** 4 + w[1] ** 3))
    solved(p, -1)


@pytest.mark.parametrize(
    ("cost", "least", "guess", "pieces", "method"),
    [
        (lambda p, x, u: p.integral(u**3), -1, 0.5, 1, "collocation"),
        (lambda p, x, u: p.integral(u**3), -1, 0.5, 4, "collocation"),
        (lambda p, x, u: p.integral(x**3), -1 / 4, 0.1, 1, "collocation"),
        (lambda p, x, u: 1 + p.final(x) ** 3, 0, 0.1, 1, "shooting"),
        (lambda p, x, u: 1 + p.final(x) ** 3, 0, 0.8, 1, "collocation"),
    ],
    ids=["many states", "beside bounds", "in a state", "at the end", "lost in a constant"],
)
def test_nothing_pulls_a_move_back_to_an_inflection(cost, least, guess, pieces, method):
    p, x, u = line(bounds=(-1, 1), guess=guess, grid=every(1 / pieces))
    p.minimize(cost(p, x, u))
    found = tr.solve(p, method)
    assert (found.status, found.cost) == ("optimal", approx(least, abs=1e-6))


def test_so_is_one_on_only_some_pieces():
    p, _, u = line(2, bounds=(-1, 1), guess=0.75, grid=every(1))
    p.minimize(p.integral(tr.where(p.t < 1, (u - 0.5) ** 3, u)))
    solved(p, -(1.5**3) - 1)


def test_a_minimum_at_zero_with_no_curvature_stands():
    p, _, u = line(bounds=(-1, 1), guess=0.5)
    p.minimize(1 + p.integral(u**4))
    solved(p, 1, 1e-12)


def test_a_kink_that_the_start_rests_on_is_left():
    p, x, _ = line(bounds=(-1, 1))
    p.maximize(p.integral(abs(x)))
    solved(p, 0.5)


def test_a_saddle_in_the_variables_is_left():
    p = tr.Problem(1)
    v = p.variable("v", bounds=(-2, 2), size=2)
    p.dynamics({(x := p.state("x", initial=0)): v[0] * v[1]})
    p.minimize(p.final(x))
    solved(p, -4)


@pytest.mark.parametrize("bound", [10, 1e9])
def test_a_saddle_is_left_whatever_the_bounds_and_constants(bound):
    p, angle, bend = line(bounds=(-bound, bound))
    p.minimize(1e6 + p.integral(bend**2 / 2 + 4 * tr.cos(angle)))
    m = brentq(lambda m: ellipk(m) - 2, 0, 0.99)
    assert solved(p).cost - 1e6 == approx(4 * (4 * ellipe(m) / ellipk(m) - 3 + 2 * m), rel=1e-4)


@pytest.mark.parametrize(
    "effect", [lambda u: tr.where(u > 0.9, u, 0), lambda u: 10 * tr.maximum(u - 0.9, 0)]
)
def test_a_control_that_acts_only_near_its_bound_is_not_called_infeasible(effect):
    p = tr.Problem(10)
    x, u = p.state("x", initial=0), p.control("u", bounds=(0, 1))
    p.dynamics(x=effect(u))
    p.subject_to(p.final(x) >= 5)
    p.minimize(p.integral(u**2))
    assert tr.simulate(p, {"u": 1}).status == "feasible"
    assert solve(p).status != "infeasible"


@pytest.mark.parametrize("method", METHODS)
def test_a_wrong_derivative_gives_no_optimum(method, monkeypatch):
    """The optimiser is told that the control does 20 % more than it does, and converges."""
    from transcribe.transcription.functions import Differentiated

    real = Differentiated.jacobian

    def wrong(self, inputs, theta):
        rows, columns = self.jacobian_pattern
        return real(self, inputs, theta) * np.where((rows == 0) & (columns == 1), 1.2, 1)[:, None]

    monkeypatch.setattr(Differentiated, "jacobian", wrong)
    p, x, u = line(initial=1, grid=every(0.25))
    p.minimize(p.integral(x**2 + u**2))
    assert tr.solve(p, method, strict=False, time_limit=120).status != "optimal"
