"""Sensitivities to dates, and prices, against closed forms and solving again."""

import numpy as np
import pytest
from claims import bell, every, solve, solved
from models import METHODS, line
from pytest import approx

import transcribe as tr


def test_date_that_falls_on_another_jump():
    """The two jumps only add up, so each day that the inflow starts later saves 1."""
    p = tr.Problem(100)
    x, u = p.state("x", initial=500), p.control("u", bounds=(0, 5))
    opens = p.parameter("opens", 40)
    p.dynamics(x=tr.where(p.t >= opens, 1, 0) - tr.where(p.t >= 40, 3, 0) - u)
    p.minimize(p.integral(u**2) + p.final(x))
    assert solved(p).sensitivities["opens"] == approx(-1, rel=3e-3)


def test_date_that_falls_on_a_step_in_a_signal():
    """The rent does not depend on the date, so each month that the inflow starts later saves 1."""
    p = tr.Problem(12)
    x, u = p.state("x", initial=10), p.control("u", bounds=(0, 1))
    opens, rent = p.parameter("opens", 4), p.signal("rent", [0, 4, 8], [1, 3, 2], "step")
    p.dynamics(x=tr.where(p.t < opens, 0, 1) - u)
    p.minimize(p.integral(rent + u**2) + p.final(x))
    assert solved(p).sensitivities["opens"] == approx(-1, rel=3e-3)


def test_date_in_calendar_years():
    """Doses are given evenly from the arrival d, so the cost is 0.36 / (2022 - d)."""
    p = tr.Problem((2021, 2022))
    p.state("covered", initial=0, final=0.6)
    u, arrival = p.control("u", bounds=(0, 5)), p.parameter("arrival", 2021.25)
    p.dynamics(covered=u * tr.where(p.t >= arrival, 1, 0))
    p.minimize(p.integral(u**2))
    assert solved(p, 0.36 / 0.75).sensitivities["arrival"] == approx(0.36 / 0.75**2, rel=3e-3)


def test_date_of_a_short_release():
    """A release of 10 at d costs 200 (1 - exp(-0.05 (100 - d))), whatever the control does."""
    p = tr.Problem(100)
    x, u = p.state("x", initial=0), p.control("u", bounds=(0, 5))
    day = p.parameter("day", 40)
    p.dynamics(x=u - 0.05 * x + tr.where((p.t >= day) & (p.t < day + 0.005), 2000, 0))
    p.minimize(p.integral(u**2 + x))
    assert solved(p).sensitivities["day"] == approx(-10 * np.exp(-3), rel=3e-3)


def test_two_wards_of_different_size():
    """At full effort they reach 1100 and 20. The relaxation may be one number, or one for each."""
    p = tr.Problem(10)
    x, u = p.state("x", initial=[0, 0], size=2), p.control("u", bounds=(0, 1))
    p.dynamics(x=np.array([120, 3]) - u * np.array([10, 1]))
    p.subject_to(x <= np.array([1000, 10]), name="beds")
    p.minimize(p.integral(u**2))
    give = np.broadcast_to(solve(p).diagnosis.relaxations["beds"], 2)
    assert give[0] == approx(100, rel=1e-3)
    assert give[1] >= 9.99


def test_two_targets_of_different_size():
    """At most 1000 and 10 can be made. The relaxation may be one number, or one for each."""
    p = tr.Problem(10)
    x, u = p.state("x", initial=[0, 0], size=2), p.control("u", bounds=(0, 1), size=2)
    p.dynamics(x=u * np.array([100, 1]))
    p.subject_to(p.final(x) >= np.array([1100, 20]), name="orders")
    p.minimize(p.integral(u @ u))
    give = np.broadcast_to(solve(p).diagnosis.relaxations["orders"], 2)
    assert give[0] == approx(100, rel=1e-3)
    assert give[1] >= 9.99


def floor_from(p, x, u, d):
    p.subject_to(x >= tr.where(p.t >= d, 2 + 0.1 * p.t, -5))
    p.minimize(p.integral(u**2 + 0.1 * x))


def cap_until(p, x, u, d):
    p.subject_to(u <= tr.where(p.t < d, 0.5, 5))
    p.subject_to(p.final(x) == 8)
    p.minimize(p.integral(u**2))


def period(p, x, u, d):
    p.minimize(p.integral(u**2 + x * tr.where(p.t % d < 1, 1, 0)))


def narrow_pulse(p, x, u, d):
    p.minimize(p.integral(u**2 + x * bell(p.t, d, 1e-3)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("grid", [tr.Free(), every(1)], ids=["free", "held"])
@pytest.mark.parametrize("state", [floor_from, cap_until, period, narrow_pulse])
@pytest.mark.slow
def test_a_date_against_solving_again(state, grid, method):
    p, x, u = line(10, grid=grid)
    state(p, x, u, p.parameter("d", 4.3))
    low, high = (tr.solve(p, values={"d": d}, tol=1e-8).cost for d in (4.29, 4.31))
    assert tr.solve(p, method).sensitivities["d"] == approx((high - low) / 0.02, rel=3e-3, abs=1e-6)


def test_a_date_at_which_the_cost_has_a_kink_has_no_sensitivity():
    """The slope is -16 before the day on which the weight halves, and -8 after it."""
    p, x, u = line(10)
    weight = p.parameter("w", 1) * tr.where(p.t < 4, 2, 1)
    p.minimize(p.integral(u**2 + x * weight * tr.where(p.t < p.parameter("d", 4), 1, 0)))
    assert list(solved(p).sensitivities) == ["w"]


def test_equalities_that_repeat_each_other_have_no_price():
    p = tr.Problem(2)
    for name, start, end in (("a", 1, 0), ("b", 0, 0.25), ("c", 0, 0.75)):
        p.state(name, initial=start, final=end)
    u = p.control("u", grid=every(1))
    p.dynamics(a=-u, b=u / 4, c=3 * u / 4)
    p.minimize(p.integral(u**2))
    assert not [name for name in solved(p, 0.5).shadow_prices if name.endswith(".final")]
