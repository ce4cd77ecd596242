"""An amount with x' = (growth - u) x, through many powers of ten.

Its logarithm is linear in u, so limits on it are linear and the effort, u^2, is convex.
"""

import numpy as np

from .spec import Limit, Plan, Spec, Truth
from .tools import held, pick, powers


def _amount(horizon, start, growth, limits, pieces=None, marks=()):
    return Spec(
        horizon,
        {"x": start},
        {"u": pieces},
        lambda z: {"x": (z.growth - z.u) * z.x},
        lambda z: z.u**2,
        limits=limits,
        parameters={"growth": growth},
        amounts=("x",),
        marks=marks,
    )


def _steady(rng, horizon, start, growth, limit, last):
    """Where only the last value binds, Jensen's inequality makes the best effort constant."""
    effort = growth - np.log(last / start) / horizon
    limits = {"limit": limit}
    if rng.random() < 0.7:
        limits["u.bounds"] = Limit("u", *sorted([0.0, effort * rng.uniform(1.2, 4)]))
    spec = _amount(horizon, start, growth, limits, pick(rng, [None, int(rng.integers(1, 40))]))
    return spec, Truth(
        horizon * effort**2,
        Plan(lambda t: {"u": np.full_like(t, effort)}),
        {"limit": -2 * effort / last},
        {"growth": 2 * horizon * effort},
    )


def runaway(rng):
    """Convex in logarithms. Left alone, the amount would pass its cap by 2 to 16 powers of ten."""
    horizon, start = rng.uniform(10, 200), powers(rng, -3, 3)
    cap = start * powers(rng, 0.3, 5)
    growth = np.log(cap / start * powers(rng, 2, 16)) / horizon
    limit = Limit("x", upper=cap, at_end=rng.random() < 0.3)
    return _steady(rng, horizon, start, growth, limit, cap)


def eradication(rng):
    """Convex in logarithms. The amount must end 2 to 12 powers of ten lower, or higher."""
    horizon, start, ratio = rng.uniform(10, 100), powers(rng, 0, 9), powers(rng, 2, 12)
    growth = rng.uniform(1, 10) / horizon
    if rng.random() < 0.3:
        return _steady(rng, horizon, 1.0, -growth, Limit("x", lower=ratio, at_end=True), ratio)
    last = start / ratio
    return _steady(rng, horizon, start, growth, Limit("x", upper=last, at_end=True), last)


def moving_ceiling(rng):
    """Convex in logarithms, in which the ceiling is a line through 3 to 12 powers of ten."""
    horizon, start = rng.uniform(10, 100), powers(rng, 0, 8)
    first = start * rng.uniform(1.5, 10)
    slope = pick(rng, [-1, -1, 1]) * np.log(powers(rng, 3, 12)) / horizon
    growth = max(slope, 0) + rng.uniform(5, 15) / horizon
    limit = Limit("x", upper=lambda z: first * np.exp(slope * z.t))
    return _steady(rng, horizon, start, growth, limit, first * np.exp(slope * horizon))


def milestones(rng):
    """Convex in logarithms. A cap falls in steps, and the amount just meets each.

    The effort falls at each step and the last cap is held to the end, so every multiplier, which
    is twice a fall in effort, is positive.
    """
    count, horizon, start = int(rng.integers(2, 5)), rng.uniform(10, 100), powers(rng, 3, 9)
    edges = np.cumsum([0, *rng.uniform(1, 2, count + 1)])
    edges *= horizon / edges[-1]
    declines = np.append(np.cumsum(rng.uniform(1, 2, count))[::-1], 0)
    declines *= np.log(powers(rng, 3, 11)) / (declines @ np.diff(edges))
    caps = start * np.append(2, np.exp(-np.cumsum(declines * np.diff(edges)))[:-1])
    growth = rng.uniform(1, 5) / horizon
    efforts = growth + declines

    def cap(z):
        level = caps[0]
        for time, lower in zip(edges[1:-1], caps[1:], strict=True):
            level = np.where(z.t >= time, lower, level)
        return level

    spec = _amount(horizon, start, growth, {"limit": Limit("x", upper=cap)}, marks=tuple(edges))
    return spec, Truth(
        efforts**2 @ np.diff(edges),
        Plan(lambda t: {"u": held(edges, efforts)(t)}, tuple(edges)),
        {"limit": 2 * np.diff(efforts, append=0) @ (1 / np.append(caps[1:], caps[-1]))},
        {"growth": 2 * efforts @ np.diff(edges)},
    )


def overwhelmed(rng):
    """Infeasible: the amount is least under full effort, and even then it grows past its cap."""
    horizon, start, most = rng.uniform(10, 100), powers(rng, -2, 4), rng.uniform(5, 20)
    cap, ratio = start * powers(rng, 0.3, 3), 1 + powers(rng, -2, 1)
    growth = (most + np.log(ratio * cap / start)) / horizon
    limits = {
        "limit": Limit("x", upper=cap, at_end=rng.random() < 0.5),
        "u.bounds": Limit("u", 0.0, most / horizon),
    }
    spec = _amount(horizon, start, growth, limits, pick(rng, [None, int(rng.integers(1, 30))]))
    return spec, Truth(
        most**2 / horizon,
        Plan(lambda t: {"u": np.full_like(t, most / horizon)}),
        relaxations={"limit": (ratio - 1) * cap, "u.bounds": np.log(ratio) / horizon},
    )
