"""Two small problems, and helpers, for the tests of what planners state.

Each expected value there is a closed form, or comes from a computation that does not use
transcribe. "SLSQP" means SciPy's SLSQP on the 15 weekly values, over an RK4 simulation in steps of
0.02 days or less; eight starts all led to the one optimum.
"""

import pytest

import transcribe as tr

METHODS = ["shooting", "collocation"]


def close(value):
    return pytest.approx(value, rel=1e-4, abs=1e-7)


def near(value):
    """For where an optimum lies, which is less sharp than its cost."""
    return pytest.approx(value, rel=1e-2, abs=1e-3)


def solve(p, method=None, **options):
    solution = tr.solve(p, method, time_limit=120, **options)
    assert solution.certificate.ok
    return solution


def integrator(horizon, final=None, **control):
    """x' = u, from x = 0. Moving by d in a time s takes at least d**2 / s of integral(u**2)."""
    p = tr.Problem(horizon)
    x = p.state("x", initial=0, final=final)
    u = p.control("u", **control)
    p.dynamics(x=u)
    return p, x, u


def sir(**control):
    """The README's epidemic, without its limit and its objective."""
    p = tr.Problem(100)
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.01)
    u = p.control("u", bounds=(0, 0.5), grid=tr.PiecewiseConstant(every=7), **control)
    p.dynamics(S=-(1 - u) * 0.5 * S * I, I=(1 - u) * 0.5 * S * I - 0.25 * I)
    return p, I, u


def steps(folder, values):
    """A policy for u that holds each value for one unit of time."""
    rows = "".join(f"{k},{k + 1},{value}\n" for k, value in enumerate(values))
    (folder / "policy.csv").write_text("t_start,t_end,u\n" + rows)
    return tr.Policy.read_csv(folder / "policy.csv")
