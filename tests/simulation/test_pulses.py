"""No pulse, window or cycle is stepped over."""

import casadi as ca
import numpy as np
import pytest
from claims import bell, solved, solved_or_refused
from hypothesis import given, settings
from hypothesis import strategies as st
from models import line
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.special import i0e, ndtr

import transcribe as tr
from transcribe.epidemic import Compartments


def test_epidemic_seeded_by_one_gathering():
    """SciPy, with steps of at most a tenth of a day, finds a peak of some 63 000."""
    m = Compartments(p := tr.Problem(365))
    S, I, R = m.add(S=1e6, I=0, R=0)
    m.infection(S, I, 0.3 * S * I / 1e6)
    m.flow(S, I, 1e-5 * S * bell(p.t, 45, 0.2))
    m.flow(I, R, 0.2 * I)
    p.subject_to(I <= 20_000, name="beds")
    p.minimize(p.final(R))

    def rates(t, y):
        new = y[0] * (0.3 * y[1] / 1e6 + 1e-5 * bell(t, 45, 0.2))
        return [-new, new - 0.2 * y[1], 0.2 * y[1]]

    true = solve_ivp(rates, (0, 365), [1e6, 0, 0], max_step=0.1, rtol=1e-9, atol=1e-9).y
    s = tr.simulate(p, {})
    assert s.status == "infeasible", s.certificate["beds"]
    assert s.certificate["beds"].value == approx(true[1].max(), rel=1e-4)
    assert s.cost == approx(true[2, -1], rel=1e-4)


def test_largest_safe_injection():
    """A bell into a first-order decay has a closed form; the dose takes its peak to the limit."""
    p = tr.Problem(168)
    c, dose = p.state("c", initial=0), p.variable("dose", bounds=(0, 1000))
    p.dynamics(c=dose / 40 * bell(p.t, 77, 0.05) - 0.1 * c)
    p.subject_to(c <= 10, name="toxic")
    p.maximize(p.integral(c))
    after = np.linspace(0, 1, 100_001)
    peak = (np.exp(0.005**2 / 2 - 0.1 * after) * ndtr(after / 0.05 - 0.005)).max()
    s = solved(p, 10 / peak * (1 - np.exp(0.005**2 / 2 - 9.1)) / 0.1)
    assert s.variables["dose"] == approx(400 / peak, rel=1e-4)


def test_price_spike_in_a_year():
    """The spike adds 73 u, so the cost 365 (u - 1)^2 + 73 u is least at u = 0.9."""
    p = tr.Problem(365)
    p.state("used", initial=0)
    u = p.control("u", bounds=(0, 2), grid=tr.PiecewiseConstant(pieces=1))
    p.dynamics(used=u)
    p.minimize(p.integral((u - 1) ** 2 + 73 * bell(p.t, 230, 0.1) * u))
    s = solved(p, 365 * 0.01 + 73 * 0.9)
    assert s["u"](100) == approx(0.9, rel=1e-3)


def test_capacity_that_dips_for_half_a_day():
    """The level stays at 50, and the capacity dips to 20 at t = 137."""
    p = tr.Problem(365)
    level, u = p.state("level", initial=50), p.control("u", bounds=(-1, 1))
    p.dynamics(level=u)
    p.subject_to(level <= 100 - 80 * tr.exp(-(((p.t - 137) / 0.2) ** 2)), name="capacity")
    s = tr.simulate(p, {"u": 0})
    assert s.status == "infeasible", s.certificate["capacity"]
    assert s.certificate["capacity"].violation == approx(30, rel=1e-4)


def infusion(horizon, limit):
    p = tr.Problem(horizon)
    x, u = p.state("x", initial=0), p.control("u", bounds=(0, 1e4))
    p.dynamics(x=u - 0.1 * x)
    p.subject_to(x <= limit, name="toxic")
    p.minimize(p.integral(u))
    return p


def test_policy_of_one_hour_in_a_year():
    """2400 a day for an hour is 100, twice the limit."""
    s = tr.simulate(infusion(365, 50), {"u": lambda t: 2400.0 * (100.3 <= t < 100.3 + 1 / 24)})
    assert s.cost == approx(100, rel=1e-4)
    assert not s.certificate["toxic"].ok


def test_policy_of_five_minutes_a_day():
    """28 doses of 100 each; the level stays under 110, and the policy is never negative."""
    s = tr.simulate(infusion(28 * 24, 500), {"u": lambda t: 1200.0 * (8 <= t % 24 < 8 + 5 / 60)})
    assert s.cost == approx(2800, rel=1e-4)
    assert s.status == "feasible", s.message


def test_limit_at_one_instant():
    """Reaching 20 by t = 40 costs 20^2 / 40. A ModelError, or no claim of an optimum, will do."""
    p = tr.Problem(100)
    x, u = p.state("x", initial=0), p.control("u", bounds=(-5, 5))
    p.dynamics(x=u)
    p.subject_to(x >= tr.where(p.t == 40, 20, -100), name="waypoint")
    p.minimize(p.integral(u**2))
    solved_or_refused(p, 10)


def test_limit_in_a_window_of_minutes():
    """The stock is 5 throughout, and must be 20 for about six minutes around day 40."""
    p = tr.Problem(100)
    x, u = p.state("x", initial=5), p.control("u", bounds=(-5, 5))
    p.dynamics(x=u)
    p.subject_to(x >= tr.where((p.t - 40) ** 2 <= 0.002**2, 20, 0), name="audit")
    s = tr.simulate(p, {"u": 0})
    assert s.status == "infeasible", s.certificate["audit"]
    assert s.certificate["audit"].violation == approx(15)


def test_daily_tariff_for_32_days():
    """The pump runs in the cheaper half of each day, at a mean price of 2 - 2 / pi."""
    p = tr.Problem(32)
    water, u = p.state("water", initial=0), p.control("u", bounds=(0, 1))
    p.dynamics(water=u)
    p.subject_to(p.final(water) >= 16, name="need")
    p.minimize(p.integral((2 + tr.cos(2 * np.pi * p.t)) * u))
    solved(p, 16 * (2 - 2 / np.pi))


def test_daily_efficiency_for_64_days():
    """By Cauchy and Schwarz the effort follows the efficiency, whose mean square is 9 / 8."""
    p = tr.Problem(64)
    x, u = p.state("x", initial=0), p.control("u", bounds=(0, 2))
    p.dynamics(x=u * (1 + 0.5 * tr.cos(2 * np.pi * p.t)))
    p.subject_to(p.final(x) >= 50, name="need")
    p.minimize(p.integral(u**2))
    solved(p, 50**2 / (64 * 9 / 8))


def total(horizon, rate):
    """The simulation of x' = rate(t, clock), where the clock is a state that equals the time."""
    p = tr.Problem(horizon)
    x, clock = p.state("x", initial=0), p.state("clock", initial=0)
    p.dynamics(x=rate(p.t, clock), clock=1)
    p.minimize(p.final(x) + p.integral(rate(p.t, clock)))
    return tr.simulate(p)


SHAPES = {
    "bell": lambda z: tr.exp(-(z**2)) / np.sqrt(np.pi),
    "tent": lambda z: tr.maximum(0, 1 - abs(z)),
    "box": lambda z: tr.where((z > 0) & (z < 1), 1, 0),
    "tanh": lambda z: (tr.tanh(z) - tr.tanh(z - 2)) / 4,
    "erf": lambda z: (tr.erf(z) - tr.erf(z - 2)) / 4,
    "rational": lambda z: np.sqrt(2) / np.pi / (1 + z**4),
    "clipped": lambda z: 0.75 * tr.clip(1 - z * z, 0, 1),
}


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=4)
@given(centre=st.floats(10, 355), power=st.floats(-5, -1), by_state=st.booleans())
def test_a_pulse_of_area_one_on_a_trend(shape, centre, power, by_state):
    def rate(t, clock):
        z = ((clock if by_state else t) - centre) / 10**power
        return t / 365 + SHAPES[shape](z) / 10**power

    s = total(365, rate)
    assert (s.cost, s.certificate.note) == (approx(2 * 183.5, rel=1e-7), "")


def test_a_pulse_each_day():
    windows = total(365, lambda t, _: tr.where(t % 1 < 1e-4, 1e4, 0))
    assert windows.cost == approx(2 * 365, rel=1e-7)
    bells = total(20, lambda t, _: tr.exp(-1e6 * tr.sin(np.pi * (t - 0.37)) ** 2))
    assert bells.cost == approx(2 * 20 * i0e(5e5), rel=1e-7)


def test_a_peak_that_a_state_sets_off():
    p = tr.Problem(365)
    p.dynamics({(age := p.state("age", initial=0)): 1})
    p.subject_to(tr.exp(-(((age - 99.1) / 1e-3) ** 2)) <= 0.5, name="peak")
    check = tr.simulate(p).certificate["peak"]
    half = 1e-3 * np.sqrt(np.log(2))
    assert (check.ok, check.value) == (False, approx(1, rel=1e-7))
    assert np.ravel(check.during) - 99.1 == approx([-half, half], rel=1e-4)


def test_a_pulse_at_a_time_that_the_policy_chooses():
    p = tr.Problem(365)
    p.dynamics({(x := p.state("x", initial=0)): bell(p.t, p.variable("day"), 0.01)})
    p.minimize(p.final(x))
    assert tr.simulate(p, {"day": 33.3}).cost == approx(1, rel=1e-8)


@pytest.mark.parametrize(
    "instant", [lambda t: t == 0.7, lambda t: (t >= 1) & (t <= 1), lambda t: t >= 2]
)
def test_a_limit_at_one_instant_is_checked_and_not_dropped(instant):
    p, x, u = line(2)
    p.subject_to(x >= tr.where(instant(p.t), 1, -10), name="waypoint")
    p.minimize(p.integral(u**2))
    assert tr.simulate(p, {"u": 0}).certificate["waypoint"].violation == 1
    assert tr.simulate(p, {"u": 2}).status == "feasible"
    with pytest.raises(tr.ModelError, match="single instant"):
        tr.solve(p)


def test_what_is_only_sampled_is_said_to_be():
    p = infusion(365, 50)
    assert "sampled at intervals of 0.011" in tr.simulate(p, {"u": lambda t: 1.0}).certificate.note
    assert tr.simulate(p, {"u": 1}).certificate.note == ""
    table = ca.interpolant("table", "linear", [[0, 1, 2, 3]], [1, 2, 0, 1])
    s = total(3, lambda t, _: table(t.sx))
    assert s.cost == approx(6, rel=1e-8)
    assert "only sampled" in s.certificate.note


def test_a_pulse_within_a_free_horizon():
    """The pulse brings half of the way, and 50^2 / T + T is least at T = 50."""
    p = tr.Problem(tr.FreeTime(10, 400))
    u = p.control("u", bounds=(0, 2))
    p.dynamics({p.state("x", 0, 100): u + 50 * bell(p.t, 20, 0.01)})
    p.minimize(p.integral(u**2) + p.tf)
    solved(p, 100)


def test_evolution_sees_a_pulse():
    p = tr.Problem(365)
    u = p.control("u", bounds=(0, 2), grid=tr.PiecewiseConstant(pieces=1))
    p.dynamics({p.state("used", initial=0): u})
    p.minimize(p.integral((u - 1) ** 2 + 73 * bell(p.t, 230, 0.1) * u))
    assert tr.solve(p, tr.Evolution(generations=60))["u"](1) == approx(0.9, rel=1e-3)
