"""Algebraic unknowns. Each docstring says how its values are known."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from scipy.special import lambertw

import transcribe as tr

METHODS = pytest.mark.parametrize("method", ["shooting", "collocation"])


def test_contact_responds_to_incidence():
    """CasADi with Newton's method inside the rates; SciPy with Lambert's W agrees to 1e-10."""
    p = tr.Problem(140)
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.01)
    u = p.control("u", bounds=(0, 0.6), grid=tr.PiecewiseConstant(every=14))
    contact = p.algebraic("contact", guess=1)
    new = (1 - u) * contact * 0.35 * S * I
    p.equation(contact == tr.exp(-60 * new))
    p.dynamics(S=-new, I=new - I / 7)
    p.minimize(p.integral(u**2 + 600 * I**2))

    solution = tr.solve(p)
    assert solution.status == "optimal"
    assert solution.cost == approx(41.847102, rel=1e-5)
    assert "contact" not in solution.policy
    for t in (0, 33.3, 131):
        a = 60 * (1 - solution.policy["u"](t)) * 0.35 * solution["S"](t) * solution["I"](t)
        assert solution["contact"](t) == approx(lambertw(a).real / a, rel=1e-6)


@pytest.mark.slow
def test_path_limit_on_the_unknown():
    """Bryson and Denham's closed form, 4 / (9 l): z <= 1 is the same as x <= l = 1/9."""
    p = tr.Problem(1)
    x, v = p.state("x", initial=0, final=0), p.state("v", initial=1, final=-1)
    u, z = p.control("u"), p.algebraic("z", guess=0)
    p.dynamics(x=v, v=u)
    p.equation(z**3 + z == 18 * x)
    p.subject_to(z <= 1, name="strain")
    p.minimize(p.integral(u**2 / 2))

    solution = tr.solve(p)
    assert solution.status == "optimal"
    assert solution.cost == approx(4, rel=1e-4)
    assert solution["z"](np.linspace(0, 1, 1001)).max() == approx(1, abs=1e-5)


def test_simulation_where_the_unknown_jumps():
    """Closed form: while u is constant, log z + 1.5 z^2 falls at the rate u."""
    p = tr.Problem(3)
    x, u = p.state("x", initial=10), p.control("u", grid=tr.PiecewiseConstant(breaks=[2]))
    z = p.algebraic("z", guess=1)
    p.dynamics(x=-z)
    p.equation(z**3 + z == u * x)
    p.subject_to(z <= 2.2, name="flow")
    p.minimize(p.integral(z))

    def later(z0, fall):
        return brentq(lambda z: np.log(z / z0) + 1.5 * (z**2 - z0**2) + fall, 1e-6, 9)

    before = later(2, 2)
    after = brentq(lambda z: z**3 + z - 3 * (before**3 + before), 0, 9)
    last = later(after, 3)
    solution = tr.simulate(p, {"u": lambda t: np.where(t < 2, 1.0, 3.0)})
    assert solution["z"]([0, 1, 3]) == approx([2, later(2, 1), last], rel=1e-6)
    assert solution.cost == approx(10 - (last**3 + last) / 3, rel=1e-6)
    assert solution.status == "infeasible"
    assert solution.certificate["flow"].value == approx(after, rel=1e-5)


def test_a_pendulum_of_index_three_is_refused():
    """The rod's length says nothing of its tension until it is differentiated twice."""
    p = tr.Problem(1)
    x, y = p.state("x", initial=0.6), p.state("y", initial=-0.8)
    vx, vy = p.state("vx", initial=0), p.state("vy", initial=0)
    u, tension = p.control("u", bounds=(-1, 1)), p.algebraic("tension", guess=8)
    p.dynamics(x=vx, y=vy, vx=u - tension * x, vy=-9.81 - tension * y)
    p.minimize(p.integral(x**2 + u**2))

    def finish_and_solve():
        p.equation(x**2 + y**2 == 1)
        tr.solve(p)

    with pytest.raises(tr.ModelError, match=r"(?i)index"):
        finish_and_solve()


@METHODS
@pytest.mark.parametrize("side", [1, -1])
def test_the_root_that_the_guess_picks_is_followed_far_from_it(side, method):
    p = tr.Problem(5)
    x, u = p.state("x", initial=0), p.control("u", grid=tr.PiecewiseConstant(every=2.5))
    z = p.algebraic("z", guess=1.2 * side)
    p.equation((z - 3 * x) ** 2 == 1)
    p.dynamics(x=u)
    p.minimize(p.integral(u**2) - p.final(z))
    found = tr.solve(p, method)
    assert (found.status, found.cost) == ("optimal", approx(-11.25 - side, rel=1e-6))
    assert found["z"](2) == approx(9 + side, rel=1e-4)


def test_a_root_keeps_its_branch_across_a_jump_of_the_control():
    p = tr.Problem(2)
    p.state("x", initial=0)
    u, z = p.control("u"), p.algebraic("z", guess=1)
    p.equation((z - u) ** 2 == 1)
    p.dynamics(x=z)
    assert tr.simulate(p, {"u": lambda t: 0 if t < 1 else 5})["x"](2) == approx(7)


def test_bounds_pick_a_root_without_a_guess_and_are_checked():
    p = tr.Problem(3)
    x, z = p.state("x", initial=4), p.algebraic("z", bounds=(-2.5, 0))
    p.equation(z**2 == x)
    p.dynamics(x=1)
    found = tr.simulate(p)
    assert found["z"](0) == approx(-2)
    assert found.certificate["z.bounds"].value == approx(-math.sqrt(7))
    assert found.to_frame([0])["z"].item() == approx(-2)


def test_coupled_unknowns_beside_one_that_is_written_out():
    p = tr.Problem(1)
    x, z, total = p.state("x", initial=[1, 2], size=2), p.algebraic("z", size=2), p.algebraic("w")
    p.equation(total == z.sum())
    p.equation(1e6 * (z**3 + z + z[::-1] / 2) == 1e6 * x)
    p.dynamics(x=-z)
    p.minimize(p.integral(total))
    found = tr.simulate(p)
    z, x = found["z"](0.6), found["x"](0.6)
    assert z**3 + z + z[::-1] / 2 == approx(x, rel=1e-8)
    assert found.cost == approx(3 - found["x"](1).sum(), rel=1e-8)


def test_the_rate_and_the_past_of_an_unknown():
    """z is the root of 1 + t."""
    p = tr.Problem(3)
    x, z = p.state("x", initial=1), p.algebraic("z", guess=1)
    p.equation(z**2 == x)
    p.dynamics(x=1)
    p.minimize(p.integral(p.rate(z)) + 10 * p.final(p.delayed(z, 1)))
    assert tr.simulate(p).cost == approx(1 + 10 * math.sqrt(3), rel=1e-8)


@pytest.mark.parametrize(
    ("initial", "said"), [(1, "become singular at t = 1"), (-1, "No solution of the equations")]
)
def test_a_root_that_ends_or_never_was(initial, said):
    p = tr.Problem(2)
    x, z = p.state("x", initial=initial), p.algebraic("z", guess=1)
    p.equation(z**2 == x)
    p.dynamics(x=-1)
    found = tr.simulate(p)
    assert found.status == "failed"
    assert said in found.message
