"""The parts of the interface beyond states, controls and a fixed horizon."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import METHODS, line, mass, sir
from pytest import approx
from scipy.integrate import solve_ivp

import transcribe as tr
from transcribe.problems import lockdown, vaccination

both = pytest.mark.parametrize("method", METHODS)


@both
def test_free_breaks_find_the_switches(method):
    grid = tr.PiecewiseConstant(pieces=3, free_breaks=True)
    solution = tr.solve(vaccination(), method, grid=grid)
    assert solution.policy.breaks == approx([0, 48.795, 89.885, 365], abs=0.02)
    assert solution.cost == approx(1102.00986e-5, rel=1e-6)


@both
def test_pieces_last_long_enough(method):
    grid = tr.PiecewiseConstant(pieces=5, free_breaks=True, min_length=50)
    solution = tr.solve(vaccination(), method, grid=grid)
    assert np.diff(solution.policy.breaks).min() == approx(50, abs=1e-5)
    even = tr.solve(vaccination(), method, grid=tr.PiecewiseConstant(pieces=5))
    assert 1102.00986e-5 < solution.cost < even.cost


def test_free_breaks_under_a_bed_limit():
    grid = tr.PiecewiseConstant(pieces=5, free_breaks=True, min_length=14)
    solution = tr.solve(lockdown(), grid=grid)
    assert solution.status == "optimal"
    assert 0.02084937 < solution.cost < 0.0215
    for name in solution.policy:
        assert np.diff(solution.policy[name].breaks).min() > 14 - 1e-5


@both
def test_free_breaks_in_a_free_time(method):
    p = tr.Problem((3, tr.FreeTime(3.1, 20)))
    p.state("x", 1, 0)
    grid = tr.PiecewiseConstant(pieces=2, free_breaks=True)
    p.dynamics(x=p.state("v", 0, 0), v=p.control("u", bounds=(-1, 2), grid=grid))
    p.minimize(p.tf)
    root = np.sqrt(3)
    assert tr.solve(p, method).policy.breaks == approx([3, 3 + 2 / root, 3 + root], rel=1e-6)


@both
def test_periodic_ends_and_a_variable(method):
    p = tr.Problem(2 * np.pi)
    x, k = p.state("x"), p.variable("k", bounds=(0, 5))
    p.dynamics(x=tr.sin(p.t) - k * x)
    p.subject_to(p.final(x) == p.initial(x))
    p.minimize(p.integral(x**2) / np.pi + k**2 / 4)  # 1 / (1 + k^2) + k^2 / 4
    solution = tr.solve(p, method)
    assert (solution.cost, solution.variables["k"]) == approx((0.75, 1), rel=1e-4)
    assert solution.policy.initial == {"x": approx(-0.5, rel=1e-4)}
    assert tr.simulate(p, solution.policy).cost == approx(solution.cost, rel=1e-9)


@both
def test_measures_inside_formulas(method):
    p, x, u = line(final=1)
    p.minimize(p.integral(u**2) + 1e3 * p.integral((x - p.integral(x)) ** 2) / p.final(x))
    root = np.sqrt(1e3)
    assert tr.solve(p, method).cost == approx(root / 2 / np.tanh(root / 2), rel=2e-6)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(METHODS))
def test_random_regulators_against_the_riccati_equation(seed, method):
    rng = np.random.default_rng(seed)
    A, B, start = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=3)
    units = 10.0 ** rng.integers(-5, 6, 3)
    p = tr.Problem(2)
    x, u = p.state("x", initial=start * units, size=3) / units, p.control("u", size=2)
    p.dynamics(x=units * (p.parameter("A", A) @ x + B @ u))
    p.minimize(p.integral(x @ x + (u**2).sum()))

    def riccati(t, flat):
        P = flat.reshape(3, 3)
        return (A.T @ P + P @ A - P @ B @ B.T @ P + np.eye(3)).ravel()

    P = solve_ivp(riccati, (0, 2), np.zeros(9), rtol=1e-11, atol=1e-12).y[:, -1].reshape(3, 3)
    solution = tr.solve(p, method)
    assert solution.cost == approx(start @ P @ start, rel=3e-6)
    assert solution.costate("x")(0) * units == approx(
        2 * P @ start, abs=2e-3 * abs(P @ start).max()
    )


@both
def test_unstable_dynamics_are_certified_by_restarts(method):
    p = tr.Problem(10)
    x, u = p.state("x", initial=1), p.control("u")
    p.dynamics(x=10 * x + u)
    p.minimize(p.integral(x**2 + u**2))
    certificate = tr.solve(p, method).certificate
    assert certificate.restarts > 0
    assert certificate.jump <= 1e-6
    assert "restarted" in str(certificate)
    assert tr.solve(mass(), method).certificate.restarts == 0


@pytest.mark.parametrize("interpolation", ["step", "linear", "cubic"])
def test_signals(interpolation):
    from scipy.interpolate import make_interp_spline

    times, values = np.array([-1, 0.2, 0.5, 0.6, 2]), np.array([1.0, 3, -1, 2, 0])
    p, _, u = line()
    d = p.signal("d", times, values, interpolation)
    p.minimize(p.integral((u - d) ** 2 + d))
    spline = make_interp_spline(times, values, {"step": 0, "linear": 1, "cubic": 3}[interpolation])
    solution, t = tr.solve(p), np.linspace(0.003, 0.993, 100)
    assert solution.cost == approx(spline.integrate(0, 1), rel=3e-6)
    assert solution["d"](t) == approx(spline(t))


def test_a_warm_start_at_other_values():
    problem = lockdown()
    first = tr.solve(problem)
    cold, warm = (tr.solve(problem, values={"coverage": 0.21}, guess=g) for g in (None, first))
    assert warm.cost == approx(cold.cost, rel=2e-6)
    assert warm.stats.iterations < cold.stats.iterations


def test_a_guess_chooses_between_local_optima():
    hold = {"u_L": -0.0105, "u_V": lambda t: 0.004 if t < 40 else -0.0006}
    assert tr.solve(lockdown(), guess=hold).cost == approx(0.02995587, rel=1e-5)


@both
def test_the_users_own_scales_and_guesses(method):
    p = tr.Problem(1)
    p.state("x", 0, [1, 2], guess=lambda t: [t, 2 * t], scale=[3, 5], size=2)
    u = p.control("u", guess=(0, 1), scale=7, size=2)
    p.dynamics(x=u * p.variable("k", bounds=(1, 2), scale=4))
    p.minimize(p.integral(u @ u))
    assert tr.solve(pickle.loads(pickle.dumps(p)), method).cost == approx(5 / 4, rel=1e-6)


def test_a_copy_can_be_taken_further():
    p = sir(cap=0.1)
    stricter = copy.deepcopy(p)
    stricter.subject_to(p["I"] <= 0.08)
    assert tr.solve(stricter).cost > 1.5 * tr.solve(p).cost


def test_a_problem_can_grow_after_a_solve():
    p = mass()
    assert tr.solve(p).cost == approx(6)
    p.subject_to(p["v"] <= 1.2)
    assert tr.solve(p).cost == approx(7.68, rel=1e-5)


def test_nan_is_traced_to_its_time():
    p = tr.Problem(3)
    x = p.state("x", initial=1)
    p.state("y", initial=0)
    p.dynamics(x=-1, y=tr.sqrt(x))
    with pytest.raises(tr.SolveError, match=r"rate of 'y', the square root sqrt\(x\) .* t = 1,"):
        tr.solve(p)


def test_too_few_beds_for_the_vaccination_problem():
    with pytest.raises(tr.Infeasible) as caught:
        tr.solve(vaccination("bed-nat90-3000"))
    needed = 3000 + caught.value.diagnosis.relaxations["beds"] * 26_446_435
    assert needed == approx(4083.5, rel=1e-3)
    assert "4083." in str(caught.value)


def test_the_lockdown_problem_as_printed():
    found = tr.solve(lockdown("table2"), strict=False)
    relaxations = found.diagnosis.relaxations
    assert 1 + relaxations["beds"] / found.values["B"] == approx(1.3721, rel=1e-3)
    assert 0.2 + relaxations["coverage"] == approx(0.2806, rel=1e-3)


def test_a_constraint_that_cannot_help_alone_is_absent():
    p, x, _ = line(bounds=(-1, 1))
    p.subject_to(p.final(x) >= 3, name="far")
    p.subject_to(x <= 2, name="wall")
    p.subject_to(x >= -5, name="floor")
    found = tr.solve(p, strict=False).diagnosis
    assert found.relaxations == approx({"far": 2}, rel=1e-4)
    assert "floor" not in found.conflicts


@both
@pytest.mark.parametrize("N", [1e-6, 1e7])
def test_a_price_on_overflow(method, N):
    p, x, u = line(2, initial=2 * N, bounds=(-N, N))
    p.minimize(p.integral(tr.maximum(x - N, 0) + 0.25 * abs(u)))
    solution = tr.solve(p, method)  # it falls to the limit and stays there
    assert (solution.status, list(solution.policy)) == ("optimal", ["u"])
    assert solution.cost == approx(0.75 * N, rel=2e-6)
    assert tr.simulate(p, solution).cost == approx(solution.cost, rel=1e-9)


@both
def test_kinks_in_limits_and_at_the_end(method):
    p = tr.Problem(1)
    x, u = p.state("x", initial=0, size=3), p.control("u", size=3)
    p.dynamics(x=u)
    p.subject_to(p.integral(abs(u).sum()) <= p.parameter("fuel", 3), name="fuel")
    p.minimize(np.max(abs(p.final(x) - [4, -3, 0.5])))
    solution = tr.solve(p, method)
    assert solution.cost == approx(2, rel=2e-6)
    assert solution.shadow_prices["fuel"] == approx(-0.5, rel=1e-4)
    assert list(solution.certificate) == ["fuel"]


def test_a_kink_that_is_wanted_large_stays():
    p, x, _ = line(initial=0.1, bounds=(-1, 1))
    p.minimize(p.parameter("w", -1) * p.integral(abs(x)))
    assert tr.solve(p).cost == approx(-0.6, rel=1e-6)
    assert tr.solve(p, values={"w": 1}).cost == approx(0.005, rel=1e-5)
