"""Small problems that many tests share."""

import transcribe as tr

METHODS = ["shooting", "collocation"]


def sir(N=1.0, most=0.5, cap=None, grid=None, guess=None):
    """An epidemic whose contacts can be cut. With a cap, the objective is the least effort."""
    p = tr.Problem(100)
    beta = p.parameter("beta", 0.5)
    S, I = p.state("S", initial=0.99 * N), p.state("I", initial=0.01 * N)
    u = p.control("u", bounds=(0, most), grid=grid, guess=guess)
    p.dynamics(S=-(1 - u) * beta * S * I / N, I=(1 - u) * beta * S * I / N - 0.25 * I)
    if cap is not None:
        p.subject_to(I <= p.parameter("cap", cap * N), name="beds")
        p.minimize(p.integral(u**2))
    return p


def mass(a=1.0, bounds=None, grid=None, sense=1):
    """Move a unit mass from -a to 0 in unit time. The least effort is 6 a^2."""
    p = tr.Problem(1)
    p.state("q", initial=-p.parameter("a", a), final=0)
    v, u = p.state("v", initial=0, final=0), p.control("u", bounds=bounds, grid=grid)
    p.dynamics(q=v, v=u)
    (p.minimize if sense > 0 else p.maximize)(sense * p.integral(u**2) / 2)
    return p


def line(horizon=1, initial=0, final=None, **control):
    """x' = u, with no objective yet."""
    p = tr.Problem(horizon)
    x, u = p.state("x", initial=initial, final=final), p.control("u", **control)
    p.dynamics(x=u)
    return p, x, u
