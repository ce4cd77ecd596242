"""Families with levels, whose optimum is the best of all schedules, each scored in closed form."""

import itertools
from dataclasses import replace

import numpy as np

from .rules import admissible, in_a_gap, random_rules
from .spec import Delay, Jump, Limit, Plan, Roots, Spec, Truth
from .tools import Wave, held, means, pick


def _plan(edges, values, **variables):
    return Plan(lambda t: {"u": held(edges, values)(t)}, tuple(edges), variables)


def _outbreak(rng, chance=0.3, jumps=False, late=False, implicit=False, hopeless=False):
    """x' = b (1 - x) x - g x is logistic while u holds, so it peaks at the end of a stretch."""
    horizon, start, weight = rng.uniform(5, 400), rng.uniform(0.02, 0.2), rng.uniform(0.3, 3)
    rules, pieces = random_rules(rng, horizon, chance)
    edges, price = np.linspace(0, horizon, pieces + 1), Wave.random(rng, horizon, 1, 0.6)
    recovery, effect = rng.uniform(2, 5) / horizon, rng.uniform(0.6, 0.9)
    contact, share = recovery * rng.uniform(1.8, 3), rng.uniform(0.03, 0.1)
    lag, before = late * horizon / pieces * pick(rng, [1, rng.uniform(0.02, 2)]), rng.random()
    arrivals = [pick(rng, edges), horizon * rng.random()] * jumps

    u = admissible(rules, pieces, horizon / pieces)
    x, cost = np.full(len(u), start), u**2 @ means(price, edges) / pieces
    peak = x
    times = np.unique([0, *np.minimum(edges + lag, horizon), *arrivals])
    for a, b in itertools.pairwise([*times, horizon]):
        if a in arrivals and (a < b or horizon in arrivals):
            x = x + share * (1 - x)
        piece = np.searchsorted(edges[:-1], (a + b) / 2 - lag) - 1
        rate = contact * (1 - effect * (u[:, piece] if piece >= 0 else before))
        growth = rate - recovery
        crowding = 1 + rate * x * np.expm1(growth * (b - a)) / growth
        peak, x = np.maximum(peak, x), x * np.exp(growth * (b - a)) / crowding
        peak, cost = np.maximum(peak, x), cost + weight * np.log(crowding) / rate / horizon
    cap = in_a_gap(peak, peak.min() + rng.uniform(0.1, 0.9) * (peak[cost.argmin()] - peak.min()))
    cap = peak.min() * rng.uniform(0.6, 0.98) if hopeless else cap
    best = peak.argmin() if hopeless else np.where(peak <= cap, cost, np.inf).argmin()

    def force(z):
        return (1 - effect * (z.felt if late else z.u)) * z.x

    roots = Roots(
        {"w": 0.1},
        lambda z: [z.w + np.arctan(z.w) - force(z) - np.arctan(force(z))],
        lambda z: {"w": force(z)},
    )
    spec = Spec(
        horizon,
        {"x": start},
        {"u": pieces},
        lambda z: {"x": contact * (z.w if implicit else force(z)) * (1 - z.x) - recovery * z.x},
        lambda z: (price(z.t) * z.u**2 + weight * z.x) / horizon,
        limits={"cap": Limit("x", upper=cap)},
        gradual={"u": rules},
        delays={"felt": Delay(lambda z: z.u, lag, before)} if late else {},
        jumps=(Jump(tuple(arrivals), lambda z: {"x": z.x + share * (1 - z.x)}),) * jumps,
        roots=roots if implicit else Roots(),
    )
    relaxations = {"cap": peak.min() - cap} if hopeless else {}
    return spec, Truth(cost[best], _plan(edges, u[best]), relaxations=relaxations)


def tiers(rng):
    """An outbreak under a cap, with tiers that may change at will."""
    return _outbreak(rng, chance=0)


def ruled_tiers(rng):
    """An outbreak under a cap, with dwell times and limits on changes."""
    return _outbreak(rng, chance=0.6)


def no_schedule(rng):
    """An outbreak whose cap is below the peak of every schedule."""
    return _outbreak(rng, jumps=rng.random() < 0.3, hopeless=True)


def tiers_and_jumps(rng):
    """An outbreak with imported cases, at a change of tier or an end, and within a piece."""
    return _outbreak(rng, jumps=True)


def late_tiers(rng):
    """An outbreak on which each tier acts after a delay."""
    return _outbreak(rng, late=True, jumps=rng.random() < 0.3)


def implicit_tiers(rng):
    """An outbreak whose force of infection is an algebraic unknown."""
    return _outbreak(rng, implicit=True, late=rng.random() < 0.3)


def tiers_and_time(rng):
    """A pump with levels, and a time: the end, the start of a second pump, or that of a delivery.

    Under each schedule the cost is monotone in that time, so the need fixes it.
    """
    horizon, kind = rng.uniform(5, 400), pick(rng, ["end", "phase", "jump"])
    rules, pieces = random_rules(rng, horizon, 0.3)
    price, rent = Wave.random(rng, horizon, 1, 0.6), rng.uniform(0.5, 2)
    need, edges = rng.uniform(0.45, 0.75), np.linspace(0, horizon, pieces + 1)
    common = {"limits": {"need": Limit("x", lower=need, at_end=True)}}
    if kind == "end":
        rules = replace(rules, min_dwell=None)  # pieces stretch with the horizon
    u = admissible(rules, pieces, horizon / pieces)
    effort, pumped = u**2 @ means(price, edges) / pieces, u.mean(axis=1)
    common |= {"initial": {"x": 0.0}, "controls": {"u": pieces}, "gradual": {"u": rules}}
    if kind == "end":
        stretch = np.maximum(need / np.maximum(pumped, 1e-9), 0.5)
        cost = np.where(stretch <= 4, stretch * (effort + rent / 3), np.inf)
        best = cost.argmin()
        spec = Spec(
            horizon * stretch[best],
            rates=lambda z: {"x": z.u / horizon},
            running=lambda z: (price(z.t / z.tf * horizon) * z.u**2 + rent / 3) / horizon,
            free_time=(horizon / 2, 4 * horizon),
            **common,
        )
        return spec, Truth(cost[best], _plan(edges * stretch[best], u[best]), provable=False)
    early = np.maximum(need - pumped, 0.1)  # what the second source gives: 1 - s / horizon
    cost = effort + 2 * rent * early**2
    best = cost.argmin()
    common["limits"]["s.bounds"] = Limit("s", 0.1 * horizon, 0.9 * horizon)
    delivery = Jump((lambda z: z.s,), lambda z: {"x": z.x + 1 - z.s / horizon})
    spec = Spec(
        horizon,
        rates=lambda z: {
            "x": (z.u + (np.where(z.t < z.s, 0, 1) if kind == "phase" else 0)) / horizon
        },
        running=lambda z: price(z.t) * z.u**2 / horizon,
        terminal=lambda z: 2 * rent * (1 - z.s / horizon) ** 2,
        variables=("s",),
        times=("s",),
        jumps=(delivery,) * (kind == "jump"),
        **common,
    )
    plan = _plan(edges, u[best], s=horizon * (1 - early[best]))
    return spec, Truth(cost[best], plan, provable=False)
