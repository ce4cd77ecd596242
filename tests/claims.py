"""What the tests of true statements share."""

import numpy as np
from pytest import approx

import transcribe as tr


def every(length):
    return tr.PiecewiseConstant(every=length)


def solve(p):
    return tr.solve(p, strict=False, time_limit=120)


def solved(p, cost=None, rel=1e-4):
    """The solution, which must be optimal and, if a cost is given, have that cost."""
    s = solve(p)
    assert s.status == "optimal", s.message
    if cost is not None:
        assert s.cost == approx(cost, rel=rel)
    return s


def solved_or_refused(p, cost, rel=1e-4):
    """For a feasible problem that may be out of scope: the optimum, or no claim to have it."""
    try:
        s = solve(p)
    except tr.ModelError:
        return
    assert s.status != "infeasible", s.message
    if s.status == "optimal":
        assert s.cost == approx(cost, rel=rel)


def bell(t, centre, width):
    """A smooth pulse of area one."""
    return tr.exp(-(((t - centre) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))


def bryson_denham(bounds=None, fixed_cost=0):
    """With the wall at l <= 1/6 the least effort is 4 / (9 l) (Bryson and Ho, 1975)."""
    p = tr.Problem(1)
    x, v = p.state("x", initial=0, final=0), p.state("v", initial=1, final=-1)
    u = p.control("u", bounds=bounds)
    p.dynamics(x=v, v=u)
    p.subject_to(x <= 1 / 9, name="wall")
    p.minimize(fixed_cost + p.integral(u**2 / 2))
    return p
