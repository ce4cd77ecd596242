"""Jumps of the states. Each docstring says how its values are known."""

import numpy as np
import pytest
from pytest import approx

import transcribe as tr

METHODS = pytest.mark.parametrize("method", ["shooting", "collocation"])


def test_sizes_and_times_of_three_doses():
    """Closed form: dose just as the level falls to 1, with three equal gaps to the horizon."""
    p = tr.Problem(48)
    C = p.state("C", initial=2)
    p.dynamics(C=-0.1 * C)
    times = [p.variable(f"t{k}", bounds=(1, 47), guess=12 * k) for k in (1, 2, 3)]
    doses = [p.variable(f"d{k}", bounds=(0, 10), guess=2) for k in (1, 2, 3)]
    for time, dose in zip(times, doses, strict=True):
        p.jump(time, C=C + dose)
    p.subject_to(times[0] + 1 <= times[1], name="first gap")
    p.subject_to(times[1] + 1 <= times[2], name="second gap")
    p.subject_to(C >= 1, name="effective")
    p.subject_to(C <= 6, name="toxic")
    p.minimize(doses[0] + doses[1] + doses[2])

    first = 10 * np.log(2)
    gap = (48 - first) / 3
    solution = tr.solve(p)
    assert solution.status == "optimal"
    assert solution.cost == approx(3 * np.expm1(0.1 * gap), rel=1e-4)
    found = [solution.variables[name] for name in ("t1", "t2", "t3")]
    assert found == approx(first + gap * np.arange(3), abs=0.1)

    # This breaks one limit just before the first dose, and the other just after it.
    late = tr.simulate(p, {"t1": 10, "d1": 6, "t2": 24, "d2": 3, "t3": 36, "d3": 3})
    assert late.status == "infeasible"
    assert late.certificate["effective"].value == approx(2 / np.e, rel=1e-6)
    assert late.certificate["toxic"].value == approx(6 + 2 / np.e, rel=1e-6)
    assert late["C"](10) == approx(6 + 2 / np.e, rel=1e-6)


def test_pulse_vaccination_on_dates():
    """SLSQP on SciPy's simulation, from three starts. The dates are days 14, 42 and 70 of 182."""
    p = tr.Problem(("2021-01-04", "2021-07-05"))
    S, I, V = p.state("S", initial=0.998), p.state("I", initial=0.002), p.state("V", initial=0)
    new = 0.25 * S * I
    p.dynamics(S=-new, I=new - I / 8, V=0)
    shares = [p.variable(f"d{k}", bounds=(0, 0.4)) for k in (1, 2, 3)]
    for date, d in zip(["2021-01-18", "2021-02-15", "2021-03-15"], shares, strict=True):
        p.jump(date, S=S - d * S, V=V + d * S)
    p.minimize(p.integral(new) + 3 * (shares[0] ** 2 + shares[1] ** 2 + shares[2] ** 2))

    solution = tr.solve(p)
    assert solution.status == "optimal"
    assert solution.cost == approx(0.5838728, rel=1e-5)
    found = [solution.variables[name] for name in ("d1", "d2", "d3")]
    assert found == approx([0.23746, 0.11541, 0.03673], abs=2e-3)
    before = solution["S"](14 - 1e-7)
    assert solution["S"](14) == approx((1 - found[0]) * before, rel=1e-6)
    assert solution["V"](14) == approx(found[0] * before, rel=1e-6)


def test_when_to_drop_a_rocket_stage():
    """The rocket equation: the best stages have equal mass ratios, 100 / 28 and 20 / 5.6.

    The first stage's empty tank weighs a ninth of the fuel that it held.
    """
    p = tr.Problem(144)
    v, m = p.state("v", initial=0), p.state("m", initial=100)
    staging = p.variable("staging", bounds=(10, 140), guess=70)
    p.dynamics(v=3000 * 0.6 / m - 9.81, m=-0.6)
    p.jump(staging, m=m - 0.6 * staging / 9)
    p.maximize(p.final(v))

    solution = tr.solve(p)
    assert solution.status == "optimal"
    assert solution.cost == approx(6000 * np.log(100 / 28) - 9.81 * 144, rel=1e-5)
    assert solution.variables["staging"] == approx(120, abs=0.5)
    assert solution["m"](144) == approx(5.6, abs=0.05)


def test_jumps_at_one_time_are_made_in_order_and_from_the_old_values():
    p = tr.Problem(2)
    x, y = p.state("x", initial=1), p.state("y", initial=5)
    p.dynamics(x=0, y=0)
    p.jump(1, x=y, y=x)
    p.jump(1, x=10 * x + p.t)
    found = tr.simulate(p)
    assert [found["x"](0.999), found["x"](1), found["y"](1)] == approx([1, 51, 1])


@METHODS
def test_no_limit_applies_between_two_jumps_at_one_time(method):
    p = tr.Problem(2)
    x, d = p.state("x", initial=0, bounds=(0, 1)), p.variable("d", bounds=(0, 10))
    p.dynamics(x=0)
    p.jump(1, x=x + d)
    p.jump(1, x=x / 4)
    p.maximize(d)
    assert tr.solve(p, method).cost == approx(4, rel=1e-5)


def test_jumps_at_both_ends_of_the_horizon():
    p = tr.Problem(2)
    x = p.state("x", initial=1)
    p.dynamics(x=1)
    p.jump([0, 2], x=3 * x)
    p.subject_to(tr.between(1.5, x, 14), name="both sides")
    p.subject_to(x <= 6, name="until the end", during=(1, 2))
    p.minimize(p.initial(x) + 10 * p.at(0, x) + 100 * p.final(x))
    found = tr.simulate(p)
    assert found.cost == approx(1 + 30 + 1500)
    assert found["x"]([0, 2]) == approx([3, 15])
    assert found[2 * x](0) == approx(6)
    assert found.certificate["both sides"].value == approx(1)
    assert found.certificate["until the end"].value == approx(5)


@pytest.mark.parametrize("method", ["shooting", "collocation", tr.Evolution(polish=False)])
def test_a_control_gives_the_size_of_each_jump(method):
    """A dose at time t is worth exp(t - 3) at the end, and costs its square."""
    p = tr.Problem(3)
    x, u = p.state("x", initial=0), p.control("u", bounds=(0, 1), grid=tr.PiecewiseConstant(1))
    p.dynamics(x=-x)
    p.jump([0, 1, 2], x=x + u)
    p.minimize(p.integral(u**2) - 2 * p.final(x))
    assert tr.solve(p, method).cost == approx(-np.exp([-6, -4, -2]).sum(), rel=1e-5)


def test_a_free_final_time_passes_a_jump_and_has_its_own():
    p = tr.Problem(tr.FreeTime(1, 10, guess=2))
    x = p.state("x", initial=0)
    p.dynamics(x=1)
    p.jump(3, x=x + 1)
    p.jump(p.tf, x=2 * x)
    p.subject_to(p.final(x) >= 12)
    p.minimize(p.tf)
    assert tr.solve(p).cost == approx(5, rel=1e-6)
    assert tr.simulate(p, {"tf": 2.5})["x"](2.5) == approx(5)


def test_a_jump_that_is_no_number_is_named():
    p = tr.Problem(2)
    x = p.state("x", initial=1)
    p.dynamics(x=-1)
    p.jump(1.5, x=tr.sqrt(x))
    found = tr.simulate(p)
    assert found.status == "failed"
    assert "In a jump, the square root" in found.message


def test_each_draw_jumps_at_its_own_time():
    p = tr.Problem(3)
    x = p.state("x", initial=1)
    p.dynamics(x=0)
    p.jump(p.parameter("day", 1), x=2 * x)
    found = tr.simulate(tr.ensemble(p, [{"day": 1}, {"day": 2}]))
    assert found["x"]([0.5, 1.5, 2.5]) == approx(np.array([[1, 1], [2, 1], [2, 2]]))


@pytest.mark.parametrize("time", [0, 100])
def test_a_limit_that_a_jump_at_an_end_breaks_is_reported_there(time):
    p = tr.Problem(100)
    x = p.state("x", initial=1)
    p.dynamics(x=-x / 100)
    p.jump(time, x=3)
    p.subject_to(x <= 2, name="cap")
    check = tr.simulate(p).certificate["cap"]
    assert (check.time, check.value) == (time, approx(3))
