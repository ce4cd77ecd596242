"""Families with jumps, on fixed dates and at chosen times."""

import itertools

import numpy as np

from .spec import Jump, Limit, Plan, Spec, Truth
from .tools import held, pick


def pulses(rng):
    """A leaking store loses a share, and gains a dose and some of the control, on each date.

    Dates may be ends, breaks or each other. The last value is linear and the cost quadratic.
    """
    horizon, pieces, start = rng.uniform(5, 400), int(rng.integers(1, 9)), rng.uniform(0.1, 0.5)
    leak, target = rng.uniform(0.2, 1.5) / horizon, rng.uniform(1, 2)
    edges, count = np.linspace(0, horizon, pieces + 1), int(rng.integers(1, 5))
    options = [0.0, horizon, pick(rng, edges), *horizon * rng.uniform(0.05, 0.95, 2)]
    dates, keeps = [pick(rng, options) for _ in range(count)], rng.uniform(0.5, 1.1, count)
    spills = rng.uniform(0, 0.3, count) * (rng.random(count) < 0.5)
    names, moving = [f"d{k}" for k in range(count)], dates.count(options[-1]) == 1

    def optimum(date):
        """The cost, the pieces and the doses, by a pass back from the end."""
        own = [date if each == options[-1] else each for each in dates]
        worth, by_piece, by_dose = 1.0, np.zeros(pieces), np.zeros(count)
        for b, a in itertools.pairwise([horizon, *np.unique([*edges, *own])[::-1]]):
            piece = min(np.searchsorted(edges, a, side="right"), pieces) - 1
            by_piece[piece] -= worth * np.expm1(-leak * (b - a)) / leak / horizon
            worth *= np.exp(-leak * (b - a))
            for k in reversed([k for k in range(count) if own[k] == a]):
                by_piece[piece] += worth * spills[k]
                by_dose[k], worth = worth, worth * keeps[k]
        miss = target - worth * start
        half = miss / (pieces * by_piece @ by_piece + by_dose @ by_dose)
        return half * miss, 2 * half, half * pieces * by_piece, half * by_dose

    def jump(k):
        date = (lambda z: z.date) if moving and dates[k] == options[-1] else dates[k]

        def new(z):
            return {"x": keeps[k] * z.x + getattr(z, names[k]) + (spills[k] and spills[k] * z.u)}

        return Jump((date,), new)

    date, step = options[-1], 1e-7 * horizon
    cost, price, values, sizes = optimum(date)
    spec = Spec(
        horizon,
        {"x": start},
        {"u": pieces},
        lambda z: {"x": z.u / horizon - leak * z.x},
        lambda z: z.u**2 / horizon,
        lambda z: sum(getattr(z, name) ** 2 for name in names),
        {"filled": Limit("x", lower=target, at_end=True)},
        {"date": date} if moving else {},
        tuple(names),
        jumps=tuple(map(jump, range(count))),
    )
    plan = Plan(
        lambda t: {"u": held(edges, values)(t)}, tuple(edges), dict(zip(names, sizes, strict=True))
    )
    slope = (optimum(date + step)[0] - optimum(date - step)[0]) / (2 * step)
    return spec, Truth(cost, plan, {"filled": price}, {"date": slope} if moving else {})


def doses(rng):
    """A decaying level must stay above a floor. Each dose is best given just as it gets there, and
    the cost is convex in the gaps, so they are equal.
    """
    horizon, count, floor = rng.uniform(5, 400), int(rng.integers(1, 5)), rng.uniform(0.5, 2)
    first, decay = horizon * rng.uniform(0.1, 0.3), count * rng.uniform(0.5, 1.5) / horizon
    gap = (horizon - first) / count
    times = {f"s{k}": first + k * gap for k in range(count)}
    sizes = {f"d{k}": floor * np.expm1(decay * gap) for k in range(count)}
    limits = {"floor": Limit("x", lower=floor)}
    for name, time in times.items():
        early, late = time + gap * rng.uniform(0.1, 0.49, 2) * [-1, 1]
        limits[f"{name}.bounds"] = Limit(name, max(early, first / 4), late)
    limits |= {f"{name}.bounds": Limit(name, 0.0, 20 * floor) for name in sizes}

    def jump(time, size):
        return Jump((lambda z: getattr(z, time),), lambda z: {"x": z.x + getattr(z, size)})

    spec = Spec(
        horizon,
        {"x": floor * np.exp(decay * first)},
        {},
        lambda z: {"x": -z.decay * z.x},
        terminal=lambda z: sum(getattr(z, name) for name in sizes),
        limits=limits,
        parameters={"decay": decay},
        variables=(*times, *sizes),
        times=tuple(times),
        jumps=tuple(map(jump, times, sizes)),
    )
    cost, growth = sum(sizes.values()), np.exp(decay * gap)
    plan = Plan(lambda t: {}, (), times | sizes)
    return spec, Truth(
        cost, plan, {"floor": cost / floor + growth}, {"decay": floor * growth * horizon}
    )


def staging(rng):
    """A rocket drops a tank that weighs a share of the fuel burnt so far. By the rocket equation,
    the best stages have equal mass ratios.
    """
    horizon, tank, ratio = rng.uniform(5, 400), rng.uniform(0.05, 0.15), rng.uniform(2, 3.5)
    burnt = 1 - 1 / ratio
    flow = burnt * (2 - (1 + tank) * burnt) / horizon
    spec = Spec(
        horizon,
        {"v": 0.0, "m": 1.0},
        {},
        lambda z: {"v": flow / z.m, "m": -flow},
        terminal=lambda z: -z.v,
        limits={"s.bounds": Limit("s", 0.1 * horizon, pick(rng, [0.97, 1]) * horizon)},
        variables=("s",),
        times=("s",),
        jumps=(Jump((lambda z: z.s,), lambda z: {"m": z.m - tank * flow * z.t}),),
    )
    return spec, Truth(-2 * np.log(ratio), Plan(lambda t: {}, (), {"s": burnt / flow}))
