"""Seeded problems that have no known optimum, on which one start often does not suffice.

Each family gives a problem and the options to solve it with.
"""

import numpy as np

import transcribe as tr
from transcribe.problems import lockdown


def outbreak(rng):
    """Distancing against an SEIR epidemic with seasons and waning, under a limit on beds."""
    p = tr.Problem(182 * rng.integers(1, 5))
    seed, gamma, waning = 10 ** rng.uniform(-5, -3), rng.uniform(0.1, 0.25), rng.uniform(0, 0.004)
    start = (1 - 2 * seed, seed, seed, 0, 0)
    S, E, I, H, R = (p.state(name, value) for name, value in zip("SEIHR", start, strict=True))
    u = p.control("u", bounds=(0, 0.8), grid=tr.PiecewiseConstant(every=14))
    season = 1 + rng.uniform(0, 0.3) * tr.cos(2 * np.pi * p.t / 364)
    new = (1 - u) * rng.uniform(1.8, 3.7) * gamma * season * S * I
    p.dynamics(S=waning * R - new, E=new - E / 4, I=E / 4 - gamma * I)
    p.dynamics(H=0.03 * gamma * I - H / 10, R=0.97 * gamma * I + H / 10 - waning * R)
    p.subject_to(H <= rng.uniform(4e-4, 3e-3), name="beds")
    p.minimize(p.integral(u ** int(rng.integers(1, 3)) + rng.choice([0, 20, 100]) * new))
    return p, {}


def other_weights(rng):
    """The lockdown paper's problem with other rates and costs: flatten the wave, or put it off."""
    values = {"beta_A": 0.3095 * rng.uniform(0.85, 1.1), "delta_L": 1 / rng.uniform(50, 150)}
    values |= {"c_L": 10 ** rng.uniform(-0.5, 1), "c_V": 10 ** rng.uniform(-0.5, 1)}
    return lockdown(**values), {"grid": tr.PiecewiseConstant(every=rng.choice([7, 14, 30]))}


def overflow(rng):
    """Those beyond the beds die at a higher rate, so the rates have a kink."""
    p = tr.Problem(rng.uniform(80, 200))
    S, I, D = p.state("S", 0.99), p.state("I", 0.01), p.state("D", 0)
    u = p.control("u", bounds=(0, 0.7), grid=tr.PiecewiseConstant(every=7))
    new = (1 - u) * rng.uniform(0.4, 0.7) * S * I
    deaths = 0.002 * I + 0.02 * tr.maximum(I - rng.uniform(0.03, 0.1), 0)
    p.dynamics(S=-new, I=new - 0.2 * I, D=deaths)
    p.minimize(p.integral(u**2) + 10 ** rng.uniform(2.5, 3.5) * p.final(D))
    return p, {}


def few_changes(rng):
    """A lockdown that may change only a few times, at dates that are optimised."""
    p = tr.Problem(rng.uniform(100, 250))
    S, I = p.state("S", 0.99), p.state("I", 0.01)
    grid = tr.PiecewiseConstant(pieces=int(rng.integers(3, 6)), free_breaks=True, min_length=7)
    u = p.control("u", bounds=(0, 0.7), grid=grid)
    new = (1 - u) * rng.uniform(0.4, 0.6) * S * I
    p.dynamics(S=-new, I=new - 0.2 * I)
    p.subject_to(I <= rng.uniform(0.04, 0.1), name="beds")
    p.minimize(p.integral(u**2))
    return p, {}


def cure(rng):
    """A drug against cells that multiply, with a cost on the logarithm of what is left."""
    p = tr.Problem(rng.uniform(20, 60))
    N = p.state("N", initial=10 ** rng.uniform(6, 12))
    u = p.control("u", bounds=(0, 2), grid=tr.PiecewiseConstant(pieces=10))
    p.dynamics(N=(rng.uniform(0, 0.1) - u) * N)
    p.minimize(tr.log(p.final(N)) + rng.uniform(0.3, 1) * p.integral(u**2))
    return p, {}


def parking(rng):
    """A car must move sideways, which no small move from rest does."""
    p = tr.Problem(rng.uniform(8, 12))
    p.state("x", initial=0, final=0)
    p.state("y", initial=0, final=rng.uniform(0.5, 2))
    heading = p.state("heading", initial=0, final=0)
    v, w = p.control("v", bounds=(-1, 1)), p.control("w", bounds=(-1, 1))
    p.dynamics(x=v * tr.cos(heading), y=v * tr.sin(heading), heading=w)
    p.minimize(p.integral(v**2 + w**2))
    return p, {}


def narrow_wall(rng):
    """A mass must turn back before a wall, and the user asks for a first mesh of three steps."""
    p = tr.Problem(1)
    q, v, u = p.state("q", 0, 0), p.state("v", 1, -1), p.control("u")
    p.dynamics(q=v, v=u)
    p.subject_to(q <= rng.uniform(0.1, 0.24))
    p.minimize(p.integral(u**2) / 2)
    return p, {"method": tr.Shooting(intervals=3)}


FAMILIES = (outbreak, other_weights, overflow, few_changes, cure, parking, narrow_wall)


def drawn(family, seed):
    return family(np.random.default_rng(seed))
