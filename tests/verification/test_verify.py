"""The verifier depends on problem and policy alone, and measures each limit by its own size."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import METHODS, line
from pytest import approx
from scipy.stats import poisson

import transcribe as tr
from transcribe.model.case import Case
from transcribe.model.clock import Clock
from transcribe.model.freeze import freeze
from transcribe.simulation.plan import Plan
from transcribe.verification.verify import certify, simulated


def test_clean_up_milestones():
    """At t = 29 the pollutant is 1e8 exp(-0.58 * 29) = 4.96, against a limit of 1."""
    p = tr.Problem(30)
    x, u = p.state("x", initial=1e8), p.control("u", bounds=(0, 2))
    p.dynamics(x=-u * x)
    p.subject_to(x <= p.signal("cap", [0, 10, 20, 29], [2e8, 1e6, 1e3, 1], "step"), name="permit")
    s = tr.simulate(p, {"u": 0.58})
    assert s.status == "infeasible", s.certificate["permit"]
    assert s.certificate["permit"].violation == approx(1e8 * np.exp(-0.58 * 29) - 1, rel=1e-3)


def test_cure_from_a_trillion_cells():
    """1e12 exp(-0.8 * 30) = 37.75 cells are left, against a limit of 1."""
    p = tr.Problem(30)
    cells, dose = p.state("cells", initial=1e12), p.control("dose", bounds=(0, 2))
    p.dynamics(cells=(0.1 - dose) * cells)
    p.subject_to(p.final(cells) <= 1, name="cure")
    s = tr.simulate(p, {"dose": 0.9})
    assert s.status == "infeasible", s.certificate["cure"]
    assert s.certificate["cure"].value == approx(1e12 * np.exp(-24), rel=1e-4)


def test_maximum_does_not_hide_an_undefined_limit():
    """x + 0.5 is negative after t = 1.5; there NumPy's maximum of its logarithm is NaN."""
    p = tr.Problem(2)
    x = p.state("x", initial=1)
    p.dynamics(x=-1)
    p.subject_to(np.maximum(np.log(x + 0.5), -1) <= 1)
    assert not tr.simulate(p).certificate.ok


def epidemic(grid, **hints):
    p = tr.Problem(100)
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.01, bounds=(0, None), **hints)
    u = p.control("u", bounds=(0, 0.8), grid=grid)
    p.dynamics(S=-(1 - u) * 0.5 * S * I, I=(1 - u) * 0.5 * S * I - 0.25 * I)
    p.subject_to(I <= 0.08 + 0.02 * tr.sin(p.t / 9), name="beds")
    p.subject_to(p.final(I) <= 0.02, name="end")
    p.minimize(p.integral(u**2))
    return p


def overflow(grid, **hints):
    p = tr.Problem(2)
    x, u = p.state("x", initial=2, **hints), p.control("u", bounds=(-1, 1), grid=grid)
    p.dynamics(x=u)
    p.subject_to(abs(u) <= 0.4 + 0.2 * x, name="gentle")
    p.subject_to(x <= 2 * p.integral(x), name="even")
    p.minimize(p.integral(tr.maximum(x - 1, 0) + 0.25 * abs(u) + 0.1 * u**2))
    return p


def out_of_reach(grid, **hints):
    p = tr.Problem(2)
    p.state("x", initial=0, final=3, **hints)
    p.dynamics(x=p.control("u", bounds=(-1, 1), grid=grid))
    return p


@pytest.mark.slow
@settings(max_examples=24)
@given(
    build=st.sampled_from([epidemic, overflow, out_of_reach]),
    pieces=st.sampled_from([None, 5, 12]),
    method=st.sampled_from(
        [*METHODS, tr.Shooting(intervals=10, refine=False), tr.Evolution(generations=20)]
    ),
    guess=st.none() | st.floats(0.01, 1e4),
    scale=st.none() | st.floats(1e-2, 1e2),
    tol=st.sampled_from([1e-4, 1e-6, 1e-7]),
)
def test_the_certificate_of_a_solve_is_that_of_a_simulation(
    build, pieces, method, guess, scale, tol
):
    grid = tr.PiecewiseConstant(pieces=pieces) if pieces else None
    found = tr.solve(build(grid, guess=guess, scale=scale), method, tol=tol, strict=False)
    again = tr.simulate(build(None), found.policy, tol=tol)
    assert found.certificate.restarts == 0
    assert (again.cost, again.certificate) == (found.cost, found.certificate)


def decaying(**initial):
    p = tr.Problem(30)
    return p, *(p.state(name, initial=value) for name, value in initial.items())


def test_a_ceiling_that_is_a_state():
    """The two meet at t = 20 log 2, and x ends at 2.2 times y, both below ten."""
    p, x, y = decaying(x=1e8, y=2e8)
    p.dynamics(x=-0.55 * x, y=-0.6 * y)
    p.subject_to(x <= y, name="under")
    assert tr.simulate(p).certificate["under"].during[0] == approx((20 * np.log(2), 30), rel=1e-4)


def test_what_is_left_of_a_decay_is_not_zero():
    p, x = decaying(x=1e12)
    p.dynamics(x=-0.8 * x)
    p.subject_to(p.final(x) <= 0, name="gone")
    check = tr.simulate(p).certificate["gone"]
    assert (check.ok, check.violation) == (False, approx(1e12 * np.exp(-24), rel=1e-8))


@pytest.mark.parametrize(("outflow", "ok"), [(10.001, False), (10 + 1e-6, True)])
def test_a_stock_is_measured_by_its_own_size(outflow, ok):
    p = tr.Problem(10)
    p.state("stock", initial=100, bounds=(0, 1e12))
    p.dynamics(stock=-outflow, other=p.state("other", initial=1e15))
    check = tr.simulate(p).certificate["stock.bounds"]
    assert (check.ok, check.relative) == (ok, approx(outflow / 10 - 1, rel=1e-3))
    assert ("holds to within 1.0e-07" in str(check)) == ok


def test_a_limit_that_passes_through_zero():
    p, x, _ = line(10, initial=1e-8)
    p.subject_to(x <= tr.sin(p.t))
    assert tr.simulate(p, {"u": np.cos}).status == "feasible"
    assert tr.simulate(p, {"u": lambda t: np.cos(t) + 1e-5}).status == "infeasible"


@pytest.mark.parametrize("broken", range(4))
def test_each_kind_of_limit_is_checked(broken):
    room = np.where(np.arange(4) == broken, -1e-5, 1e-5)
    p, x, _ = line(bounds=(0, 1 + room[0]))
    p.subject_to(x * (1 - x) <= 0.25 + room[1], name="peak")
    p.subject_to(p.final(x) >= 1 - room[2], name="end")
    p.subject_to(p.integral(x) <= 0.5 + room[3], name="total")
    certificate = tr.simulate(p, {"u": 1}).certificate
    failed = [name for name, check in certificate.items() if not check.ok]
    assert (certificate.ok, failed) == (False, [["u.bounds", "peak", "end", "total"][broken]])


def test_the_wrong_sign_of_infinity_is_refused():
    p, x, _ = line()
    p.subject_to(x <= np.inf)
    assert tr.simulate(p, {"u": 1}).status == "feasible"
    p.subject_to(x <= -np.inf)
    with pytest.raises(tr.ModelError, match="can never hold"):
        tr.simulate(p, {"u": 1})


def test_fmax_drops_what_is_undefined():
    p, x, _ = line(2, initial=1)
    p.subject_to(np.fmax(np.log(x + 0.5), -1) <= 1)
    assert tr.simulate(p, {"u": -1}).certificate.ok


def alone(horizon, rate, initial=0):
    p = tr.Problem(horizon)
    x = p.state("x", initial=initial)
    p.dynamics(x=rate(p.t, x))
    p.minimize(p.final(x))
    return tr.simulate(p)


def test_a_decay_is_not_said_to_grow_without_bound():
    assert alone(1e12, lambda t, x: 0.5 - x, 1).cost == approx(0.5, rel=1e-9)


@pytest.mark.parametrize(
    ("rate", "initial"),
    [(lambda t, x: -0.1 * (x - 5) + tr.where(x < 20, 3, 0), 15), (lambda t, x: -tr.sign(x), 1)],
)
@pytest.mark.slow
def test_a_sliding_mode_ends(rate, initial):
    s = alone(24, rate, initial)
    assert (s.status, "back and forth" in s.message) == ("failed", True)


def test_a_rate_that_stops_at_a_threshold():
    assert alone(3, lambda t, x: tr.where(x < 1, 1, 0)).cost == approx(1, rel=1e-8)


def test_a_pole_is_not_crossed():
    assert "past t = 1.1," in alone(3, lambda t, x: 1 / (1.1 - t)).message
    p, _, _ = line(3)
    p.minimize(p.integral(1 / (1.1 - p.t) ** 2))
    assert tr.simulate(p, {"u": 0}).status == "failed"


def test_a_root_is_no_pole():
    p, _, _ = line(4)
    p.minimize(p.integral(1 / tr.sqrt(p.t)))
    assert tr.simulate(p, {"u": 0}).cost == approx(4, rel=1e-7)


def test_a_rate_whose_terms_cancel():
    """exp(x) - 1 decays as exp(-t), until rounding takes over."""
    s = alone(100, lambda t, x: tr.exp(-x) - 1, 1)
    assert s["x"](10) == approx(np.log1p(np.expm1(1) * np.exp(-10)), rel=1e-7)
    assert abs(s.cost) < 1e-14


def test_a_long_chain_of_empty_states():
    p = tr.Problem(50)
    x = p.state("x", initial=np.eye(40)[0], size=40)
    p.dynamics(x=(np.eye(40, k=-1) - np.eye(40)) @ x)
    assert tr.simulate(p)["x"](50) == approx(poisson.pmf(np.arange(40), 50), rel=1e-7, abs=0)


def test_a_seed_far_below_what_later_drives_the_state():
    """A trickle of 1e-20 is all that the growth has to work on, until a flood comes at the end."""
    s = alone(51, lambda t, x: x + tr.where(t < 50, 1e-20, 1e9))
    assert s["x"](49) == approx(1e-20 * np.expm1(49), rel=1e-7)


def test_a_state_that_sinks_and_grows_back():
    p = tr.Problem(200)
    x, u = p.state("x", initial=1), p.control("u")
    p.dynamics(x=tr.where(p.t < 100, -1, 1) * x + u)
    s = tr.simulate(p, {"u": lambda t: 1.0 * (t >= 199)})
    assert s["x"](198) == approx(np.exp(-2), rel=1e-7)


@pytest.mark.parametrize(("error", "ok"), [(1e-8, True), (1e-3, False)])
def test_a_restart_is_judged_where_it_happens(error, ok):
    """At t = 25 the state is down to 1e-11 of its peak, so either jump is nothing against that."""
    p, x = decaying(x=1)
    p.dynamics(x=-x)
    case, restarts = Case.of(freeze(p)), (np.array([25.0]), np.array([[np.exp(-25) * (1 + error)]]))
    with np.errstate(all="ignore"):
        truth = simulated(case, Plan.read(case, {}), 1e-6, Clock(), restarts)
        certificate = certify(truth, 1e-6, restarts)
    assert (certificate.ok, certificate.jump) == (ok, approx(error, rel=0.1))
