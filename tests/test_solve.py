"""What goes wrong for users of other packages. The numbers label the reports that they follow."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from math import e, log, pi
from pathlib import Path

import casadi as ca
import independent
import numpy as np
import pytest
from models import METHODS, line, mass, sir
from pytest import approx

import transcribe as tr

both = pytest.mark.parametrize("method", METHODS)


@both
@pytest.mark.slow
def test_1_zero_states_would_divide_by_zero(method):
    p = tr.Problem(100)
    S, I, R = p.state("S", 0.99), p.state("I", 0.01), p.state("R", 0)
    u = p.control("u", bounds=(0, 0.5))
    new = (1 - u) * 0.5 * S * I / (S + I + R)
    p.dynamics(S=-new, I=new - 0.25 * I, R=0.25 * I)
    p.subject_to(I <= 0.1)
    p.minimize(p.integral(u**2))
    assert tr.solve(p, method).cost == approx(tr.solve(sir(cap=0.1), method).cost, rel=2e-6)


@both
def test_3_nan_in_an_unused_branch(method):
    p = tr.Problem(1)
    x, u = p.state("x", initial=-1), p.control("u")
    p.dynamics(x=u - tr.where(x > 0, tr.sqrt(x), 0))
    p.minimize(p.integral(u**2 + (x + 1) ** 2))
    solution = tr.solve(p, method)
    assert (solution.status, solution.cost) == ("optimal", approx(0, abs=1e-12))


@both
@pytest.mark.parametrize("guess", [None, 10])
def test_4_a_step_out_of_the_domain(method, guess):
    p, _, u = line(guess=guess)
    p.minimize(p.integral(u - tr.log(u)))
    assert tr.solve(p, method).cost == approx(1, rel=1e-6)


def test_4_a_guess_out_of_the_domain():
    p, _, u = line(guess=0)
    p.minimize(p.integral(u - tr.log(u)))
    with pytest.raises(tr.SolveError, match=r"(?s)logarithm log\(u\).*u = 0.*p\.minimize"):
        tr.solve(p)


@both
def test_5_a_jump_inside_a_piece(method):
    p = tr.Problem(1)
    p.state("x", initial=0, final=0)
    u = p.control("u", grid=tr.PiecewiseConstant(pieces=10))
    p.dynamics(x=u - p.signal("d", [0, 0.35], [0, 1], interpolation="step"))
    p.minimize(p.integral(u**2))
    solution = tr.solve(p, method)
    assert (solution.cost, solution["u"](0.33)) == approx((0.4225, 0.65), rel=1e-7)
    assert len(solution.policy.breaks) == 11


@both
def test_8_a_rate_that_changes_with_regime(method):
    p = tr.Problem(2)
    x = p.state("x", initial=0)
    p.dynamics(x=p.control("u", bounds=(0, 1)) - tr.maximum(x - 1, 0))
    p.maximize(p.final(x))
    assert tr.solve(p, method).cost == approx(2 - 1 / e, rel=1e-6)


@pytest.mark.parametrize("exp", [np.exp, tr.exp, ca.exp])
def test_9_anyones_exponential(exp):
    p = tr.Problem(1)
    x = p.state("x", initial=0)
    p.dynamics(x=p.control("u", bounds=(0, 1)) * exp(-x))
    p.maximize(p.final(np.linalg.norm(np.array([x, 0]) * x) ** 0.5))
    assert tr.solve(p).cost == approx(log(2), rel=1e-6)


MATRICES = """
import casadi as ca, numpy as np, transcribe as tr
for mode in (-1, 0, 1):
    ca.GlobalOptions.setNumpyMode(mode)
    for vector in (False, True):
        p = tr.Problem(1)
        if vector:
            x = p.state("x", initial=[-1, 0], final=0, size=2)
        else:
            x = np.array([p.state("q", initial=-1, final=0), p.state("v", initial=0, final=0)])
        u = p.control("u")
        rates = np.array([[0, 1], [0, 0]]) @ x + np.array([0, 1]) * u
        p.dynamics({"x": rates} if vector else dict(zip("qv", rates)))
        p.minimize(p.integral(u**2) / 2)
        print(tr.solve(p).cost)
        assert ca.GlobalOptions.getNumpyMode() == mode
"""


def test_10_numpy_arrays_in_each_of_casadis_modes():
    command = [sys.executable, "-W", "error", "-c", MATRICES]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stderr == ""
    assert [float(cost) for cost in done.stdout.split()] == approx([6] * 6)


@both
def test_11_a_start_with_no_slope(method):
    p = tr.Problem(1)
    x, u = p.state("x", initial=0), p.control("u", bounds=(-1, 1))
    p.dynamics(x=u**3)
    p.minimize((p.final(x) - 1) ** 2 + 0.1 * p.integral(u**2))
    assert 0.0975 <= tr.solve(p, method).cost < 0.1


@both
@pytest.mark.slow
def test_13_warm_starts(method):
    p = sir(cap=0.1)
    cold = tr.solve(p, method)
    warm = tr.solve(p, method, guess=cold)
    assert warm.cost == approx(cold.cost, rel=1e-6)
    assert warm.stats.iterations < cold.stats.iterations / 3
    kind = tr.Shooting if method == "shooting" else tr.Collocation
    doubled = tr.solve(p, kind(intervals=2 * cold.stats.steps), guess=cold)
    assert doubled.cost == approx(cold.cost, rel=2e-6)


def test_14_a_spawned_process():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        solution = pool.submit(tr.solve, mass()).result()
        with pytest.raises(tr.Infeasible, match="not proof"):
            pool.submit(tr.solve, mass(bounds=(-1, 1))).result()
    assert (solution.cost, solution["q"](0.5)) == approx((6, -0.5))


def test_15_threads():
    shared = mass()
    with ThreadPoolExecutor(8) as pool:
        own = pool.map(lambda a: tr.solve(mass(a)).cost, range(1, 9))
        same = pool.map(lambda a: tr.solve(shared, values={"a": a}).cost, range(1, 9))
        assert [*own, *same] == approx([6 * a**2 for a in range(1, 9)] * 2)


@pytest.mark.parametrize(
    "method", [*METHODS, tr.Shooting(intervals=3), tr.Collocation(intervals=3)], ids=str
)
def test_16_a_limit_between_nodes(method):
    p = tr.Problem(1)
    q, v, u = p.state("q", 0, 0), p.state("v", 1, -1), p.control("u")
    p.dynamics(q=v, v=u)
    p.subject_to(q <= 0.23)
    p.minimize(p.integral(u**2) / 2)
    solution = tr.solve(p, method)
    assert solution.cost == approx(2.0384, rel=1e-5)
    assert solution["q"](np.linspace(0, 1, 10_001)).max() <= 0.23 * (1 + 1e-6)


@both
def test_16_a_peak_between_weeks(method):
    solution = tr.solve(sir(cap=0.15, grid=tr.PiecewiseConstant(every=7)), method)
    assert solution.cost > 0.01
    assert solution["I"](np.linspace(0, 100, 100_001)).max() == approx(0.15, rel=1e-6)


@both
def test_19_replay_in_another_integrator(method):
    policy = tr.solve(mass(), method).policy
    last, _ = independent.integrate(lambda t, x, u: [x[1], u[0]], [-1, 0], policy)
    assert last == approx([0, 0], abs=1e-6)


def diagnosed(problem, method):
    with pytest.raises(tr.Infeasible) as caught:
        tr.solve(problem, method)
    return caught.value.diagnosis


@both
def test_20_a_target_out_of_reach(method):
    p, _, u = line(final=2, bounds=(-1, 1))
    p.minimize(p.integral(u**2))
    assert diagnosed(p, method).relaxations == approx({"x.final": 1, "u.bounds": 1}, rel=1e-4)


@both
def test_21_a_cap_out_of_reach(method):
    found = diagnosed(sir(most=0.25, cap=0.05), method)
    assert 0.05 + found.relaxations["beds"] == approx(1 - (1 + log(1.485)) / 1.5, rel=1e-4)
    assert "beds" in str(found)


@both
def test_23_nothing_to_vary(method):
    p = tr.Problem(4)
    q, v = p.state("q", initial=1), p.state("v", initial=0)
    p.dynamics(q=v, v=-q)
    p.subject_to(q >= -0.5, name="floor")
    found = diagnosed(p, method)
    check = found.closest["floor"]
    assert (found.relaxations["floor"], check.time) == approx((0.5, pi), rel=1e-5)
    assert check.during[0] == approx((2 * pi / 3, 4), rel=1e-3)


@both
@pytest.mark.parametrize("a", [1e-12, 1e-6, 1e6, 1e12])
def test_24_any_scale(method, a):
    assert tr.solve(mass(a), method).cost / a**2 == approx(6, rel=1e-6)


@both
def test_25_head_counts(method):
    shares, persons = (tr.solve(sir(N, cap=0.1), method) for N in (1, 1e7))
    t = np.linspace(0, 100, 1001)
    assert persons["u"](t) == approx(shares["u"](t), abs=1e-4)


@both
def test_26_no_step_size_to_tune(method):
    p = sir()
    p.subject_to(p.integral(p["u"]) <= 10)
    p.minimize(p.initial(p["S"]) - p.final(p["S"]))
    solution = tr.solve(p, method)
    assert solution.cost == approx(0.594903, rel=2e-6)
    assert solution["u"]([14.1, 14.3, 34.1, 34.3]) == approx([0, 0.5, 0.5, 0], abs=1e-3)
    assert tr.simulate(p, {"u": 0}).cost == approx(0.790203, rel=1e-6)


@both
def test_28_nan_in_a_constraint(method):
    p = sir(guess=0.1)
    p.subject_to(p["I"] + 0.001 * tr.sqrt(p["u"] - 0.3) <= 0.1, name="beds")
    p.minimize(p.integral(p["u"] ** 2))
    with pytest.raises(tr.SolveError, match=r"'beds', the square root .* u = 0\.1"):
        tr.solve(p, method)


MANY_SOLVES = """
import gc, pathlib, transcribe as tr
from models import mass
for i in range(1000):
    solution = tr.solve(mass(bounds=None if i % 10 else (-1, 1)), strict=False)
    assert solution.status == ("optimal" if i % 10 else "infeasible")
    if i in (299, 999):
        gc.collect()
        print(pathlib.Path("/proc/self/statm").read_text().split()[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs /proc")
def test_29_memory_levels_off():
    # In its own process: the more that other tests have loaded, the rarer are full collections.
    printed = subprocess.check_output(
        [sys.executable, "-c", MANY_SOLVES], cwd=Path(__file__).parent
    )
    pages = [int(line) for line in printed.split()]
    assert pages[1] < 1.05 * pages[0]


@both
def test_30_a_multiplier_on_an_uneven_mesh(method):
    p, _, u = line(grid=tr.PiecewiseConstant(breaks=[0.01, 0.05, 0.5, 0.53]))
    p.subject_to(u <= 1, name="cap")
    p.minimize(p.integral((u - 2) ** 2) / 2)
    for grid in (None, tr.Free()):
        solution = tr.solve(p, method, grid=grid)
        assert solution.multiplier("cap")(np.linspace(0, 1, 201)) == approx(1, rel=1e-3)
        assert solution.shadow_prices["cap"] == approx(-1, rel=1e-5)


@both
@pytest.mark.parametrize("sense", [1, -1])
def test_32_signs_when_maximising(method, sense):
    solution = tr.solve(mass(sense=sense), method)
    assert solution.cost == approx(6 * sense)
    assert solution.costate("q")(0) == approx(-12 * sense, rel=1e-4)
    assert solution.sensitivities["a"] == approx(12 * sense, rel=1e-4)


@both
@pytest.mark.parametrize("end", [2, 2.137])
def test_35_no_ringing_on_a_singular_arc(method, end):
    p, x, _ = line(end, initial=1, bounds=(-1, 1))
    p.minimize(p.integral(x**2))
    solution = tr.solve(p, method)
    assert solution.cost == approx(1 / 3, rel=1e-6)
    assert abs(np.diff(solution["u"](np.linspace(0, end, 20_001)))).sum() == approx(1, abs=0.05)


def test_a_limit_on_the_very_state_that_is_maximised():
    """Its multiplier cancels the costate, so the controls seem to have no effect on the cost."""
    p = tr.Problem(10)
    x = p.state("x", initial=0)
    p.dynamics(x=p.control("u", (0, 1), tr.PiecewiseConstant(every=1)) * (p.t < 3))
    p.subject_to(x <= 2)
    p.maximize(p.final(x))
    solution = tr.solve(p, time_limit=60)
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(2))
    assert solution.stats.steps < 200
