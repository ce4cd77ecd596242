"""Answers do not hang on the sizes of a start, on loose bounds, on units or on constants."""

import numpy as np
import pytest
from claims import bryson_denham, every, solved
from models import line, sir
from pytest import approx
from scipy.linalg import solve_continuous_are

import transcribe as tr


def test_beds_in_an_epidemic_that_would_run_away():
    """By convexity u is constant, and just lets I grow tenfold: the cost is 41.011."""
    p = tr.Problem(182)
    I = p.state("I", initial=100)
    u = p.control("u", bounds=(0, 0.8), grid=every(7))
    p.dynamics(I=((1 - u) * 0.5 - 0.25) * I)
    p.subject_to(I <= 1000, name="beds")
    p.minimize(p.integral(u**2))
    s = solved(p, 182 * ((0.25 - np.log(10) / 182) / 0.5) ** 2)
    assert s["I"](182) <= 1000.01


def test_final_bacterial_load():
    """By convexity the dose is constant, and just cuts the load tenfold."""
    p = tr.Problem(48)
    N = p.state("N", initial=1000)
    dose = p.control("dose", bounds=(0, 1), grid=every(6))
    p.dynamics(N=(0.7 - 1.2 * dose) * N)
    p.subject_to(p.final(N) <= 100, name="load")
    p.minimize(p.integral(dose**2))
    s = solved(p, 48 * ((0.7 + np.log(10) / 48) / 1.2) ** 2)
    assert s["N"](48) <= 100.001


def test_unstable_scalar_regulator():
    """The Riccati equation gives 1 + sqrt(2); the horizon is long enough for its steady value."""
    p = tr.Problem(40)
    x, u = p.state("x", initial=1), p.control("u")
    p.dynamics(x=x + u)
    p.minimize(p.integral(x**2 + u**2))
    solved(p, 1 + np.sqrt(2))


def test_inverted_pendulum_for_fifteen_seconds():
    """SciPy's algebraic Riccati solution; the horizon is over 40 time constants."""
    A, B = np.array([[0, 1], [9.81, 0]]), np.array([0.0, 1.0])
    p = tr.Problem(15)
    x, u = p.state("x", initial=[0.1, 0], size=2), p.control("u")
    p.dynamics(x=A @ x + B * u)
    p.minimize(p.integral(x[0] ** 2 + x[1] ** 2 + u**2))
    solved(p, 0.01 * solve_continuous_are(A, B[:, None], np.eye(2), np.eye(1))[0, 0])


def test_bound_of_a_billion_on_a_force():
    """Bryson and Denham's problem costs 4, and its force never exceeds 6."""
    solved(bryson_denham(bounds=(-1e9, 1e9)), 4)


def test_bound_of_a_billion_on_production():
    """The shortfall of 100 is made evenly over twelve months."""
    p = tr.Problem(12)
    stock = p.state("stock", initial=20)
    make = p.control("make", bounds=(0, 1e9), grid=every(1))
    p.dynamics(stock=make - 10)
    p.subject_to(stock >= 0, name="in stock")
    p.minimize(p.integral(make**2))
    solved(p, 100**2 / 12)


def test_ceiling_that_falls_exponentially():
    """In logarithms the ceiling is a line, so the effort is constant and meets it at the end."""
    p = tr.Problem(30)
    load = p.state("load", initial=1e8)
    u = p.control("u", bounds=(0, 2), grid=every(1))
    p.dynamics(load=-u * load)
    p.subject_to(load <= 2e8 * tr.exp(-0.6 * p.t), name="ceiling")
    p.minimize(p.integral(u**2))
    s = solved(p, 30 * (0.6 - np.log(2) / 30) ** 2)
    assert s["load"](30) <= 2e8 * np.exp(-18) * 1.0001


def test_a_gigawatt_hour_in_joules():
    """The power is constant and stores half of the target K, at a cost of K^2 / 48."""
    p = tr.Problem(24)
    stored, power = p.state("stored", initial=0), p.control("power", grid=every(1))
    p.dynamics(stored=power)
    p.minimize(p.integral(power**2) + (p.final(stored) - 3.6e12) ** 2 / 24)
    solved(p, 3.6e12**2 / 48)


def test_a_fund_of_ten_trillion():
    """Ten equal yearly payments of 1e12 reach the target."""
    p = tr.Problem(10)
    fund, pay = p.state("fund", initial=0), p.control("pay")
    p.dynamics(fund=pay)
    p.subject_to(p.final(fund) >= 1e13, name="target")
    p.minimize(p.integral(pay**2))
    solved(p, 1e25)


def test_fixed_cost_changes_no_sensitivity():
    """The cost is 1e6 + a^2 tanh(10), and the control starts at -a tanh(10)."""
    p = tr.Problem(10)
    x, u = p.state("x", initial=p.parameter("a", 1.0)), p.control("u")
    p.dynamics(x=u)
    p.minimize(1e6 + p.integral(x**2 + u**2))
    s = solved(p)
    assert s.sensitivities["a"] == approx(2, rel=3e-3)
    assert s["u"](0) == approx(-1, rel=1e-2)


def test_fixed_cost_changes_no_shadow_price():
    """The derivative of 4 / (9 l) at l = 1 / 9 is -36."""
    s = solved(bryson_denham(fixed_cost=1e8))
    assert s.shadow_prices["wall"] == approx(-36, rel=3e-3)


def test_cost_on_the_log_of_what_is_left():
    """The cost is log(1e9) plus the integral of u^2 / 2 - u, which is least at u = 1."""
    p = tr.Problem(40)
    N, u = p.state("N", initial=1e9), p.control("u", bounds=(0, 2), grid=every(4))
    p.dynamics(N=-u * N)
    p.minimize(tr.log(p.final(N)) + p.integral(u**2 / 2))
    solved(p, np.log(1e9) - 20, rel=1e-3)


def regulator(horizon, growth, **control):
    p = tr.Problem(horizon)
    x, u = p.state("x", initial=1), p.control("u", **control)
    p.dynamics(x=growth * x + u)
    p.minimize(p.integral(x**2 + u**2))
    return p


@pytest.mark.parametrize("horizon", [1e4, pytest.param(1e8, marks=pytest.mark.slow)])
def test_a_very_long_horizon_is_not_certified_at_zero_control(horizon):
    """The Riccati equation P**2 + 2 P = 1 gives sqrt(2) - 1. Doing nothing costs 0.5."""
    solved(regulator(horizon, -1, bounds=(-1, 1)), np.sqrt(2) - 1)


def test_a_start_that_runs_away_through_forty_powers_of_ten():
    solved(regulator(100, 1), 1 + np.sqrt(2))


@pytest.mark.parametrize(("target", "bounds"), [(1e-12, (0, 1)), (1e22, None)])
def test_a_target_that_only_the_cost_names(target, bounds):
    """Half of it is reached, at a cost of half its square."""
    p, x, u = line(bounds=bounds)
    p.minimize(p.integral(u**2) + (p.final(x) - target) ** 2)
    assert solved(p).cost / target**2 == approx(0.5, rel=1e-6)


def test_an_optimum_of_doing_nothing():
    p, x, u = line(bounds=(0, 1))
    p.subject_to(x <= 5)
    p.minimize(p.integral(u**2))
    assert solved(p).cost < 1e-30
    assert solved(sir(cap=0.9)).cost < 1e-12


def test_a_small_move_of_a_large_state():
    """The tolerance on the limit is 100, which must not be spent on the cost."""
    p, x, u = line(initial=1e8)
    p.subject_to(p.final(x) >= 1e8 + 1)
    p.minimize(p.integral(u**2))
    solved(p, 1)


def test_a_pole_on_a_cart_for_a_hundred_time_constants():
    A = np.array([[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 11, 0]])
    B, p = np.array([0, 1, 0, -1]), tr.Problem(30)
    x, u = p.state("x", [0, 0, 0.1, 0], size=4), p.control("u", bounds=(-50, 50))
    p.dynamics(x=A @ x + B * u)
    p.minimize(p.integral(x @ x + u**2))
    solved(p, 0.01 * solve_continuous_are(A, B[:, None], np.eye(4), np.eye(1))[2, 2])


def test_an_axis_that_stays_at_rest():
    p = tr.Problem(1)
    p.state("x", initial=0, final=[1, 0], size=2)
    u = p.control("u", size=2, bounds=(-10, 20))
    p.dynamics(x=p.state("v", initial=0, final=0, size=2), v=u)
    p.minimize(p.integral(u @ u))
    solved(p, 12, rel=1e-6)


def test_a_fixed_cost_that_a_state_runs_up():
    """The control starts at -tanh(10), as it does without the constant."""
    p, x, u = line(10, initial=1)
    p.dynamics({(spent := p.state("spent", initial=0)): 1e6 + x**2 + u**2})
    p.minimize(p.final(spent))
    s = solved(p)
    assert (s.cost - 1e7, s["u"](0)) == approx((1, -1), rel=1e-3)


@pytest.mark.parametrize("ratio", [1e-11, 1e11])
def test_an_amount_that_must_move_through_eleven_powers_of_ten(ratio):
    """By convexity in the logarithm, the rate is constant."""
    p = tr.Problem(20)
    x, u = p.state("x", initial=3), p.control("u", grid=every(4))
    p.dynamics(x=u * x)
    p.subject_to(p.final(x) >= 3 * ratio if ratio > 1 else p.final(x) <= 3 * ratio)
    p.minimize(p.integral(u**2))
    solved(p, np.log(ratio) ** 2 / 20)


def test_saving_rate_centuries_ahead():
    """Far from both ends it is Ramsey's 0.3 * 0.05 / 0.11."""
    p = tr.Problem(600)
    k = p.state("k", initial=2, bounds=(0.01, None))
    saving = p.control("saving", bounds=(0, 0.9), grid=every(10))
    p.dynamics(k=saving * k**0.3 - 0.05 * k)
    p.maximize(p.integral(tr.exp(-0.06 * p.t) * tr.log((1 - saving) * k**0.3)))
    s = solved(p)
    assert s["saving"]([205, 305, 405, 485]) == approx([0.3 * 0.05 / 0.11] * 4, rel=1e-2)


def test_advertising_far_ahead():
    """Far from the end the spending is 0.18 / (0.08 + 0.1) = 1."""
    p = tr.Problem(500)
    goodwill = p.state("goodwill", initial=0)
    u = p.control("u", bounds=(0, 5), grid=every(10))
    p.dynamics(goodwill=u - 0.1 * goodwill)
    p.maximize(p.integral(tr.exp(-0.08 * p.t) * (0.18 * goodwill - u**2 / 2)))
    s = solved(p)
    assert s["u"]([105, 205, 305, 405]) == approx([1] * 4, rel=1e-2)


def test_a_linear_cost_far_ahead():
    """A unit of spending brings 0.5 / (0.08 + 0.1) back, so all is spent until near the end."""
    p = tr.Problem(500)
    goodwill, u = p.state("goodwill", initial=0), p.control("u", bounds=(0, 5), grid=every(10))
    p.dynamics(goodwill=u - 0.1 * goodwill)
    p.maximize(p.integral(tr.exp(-0.08 * p.t) * (0.5 * goodwill - u)))
    assert solved(p)["u"]([105, 305, 405]) == approx(5, rel=1e-3)
