"""Families with a closed form: a wall, free final times, a variable, discounting and a saddle."""

import numpy as np
from scipy.special import ellipe, ellipj, ellipk

from .spec import Limit, Plan, Spec, Truth
from .tools import Wave, crossings, held, integral, means, pick, powers


def _mass(z):
    return {"x": z.v, "v": z.u}


def _ends(**values):
    return {f"{name}.final": Limit(name, end, end, at_end=True) for name, end in values.items()}


def _around(rng, horizon):
    return horizon * powers(rng, -1.5, -0.2), horizon * powers(rng, 0.2, 1.5)


def wall(rng):
    """Bryson and Denham's problem, which is convex. The mass slides along a wall nearer than 1/6,
    and touches one between there and 1/4.
    """
    gap = pick(rng, [rng.uniform(0.04, 0.16), rng.uniform(0.175, 0.23)])
    if gap < 1 / 6:
        cost, price, reach = 4 / (9 * gap), -4 / (9 * gap**2), 3 * gap
        first, jerk = -2 / reach, 2 / reach**2
    else:
        cost, price, reach = 2 + 96 * (0.25 - gap) ** 2, -192 * (0.25 - gap), 0.5
        first, jerk = 24 * gap - 8, 24 - 96 * gap
    limits = _ends(x=0.0, v=-1.0) | {"wall": Limit("x", upper=gap)}
    spec = Spec(1.0, {"x": 0.0, "v": 1.0}, {"u": None}, _mass, lambda z: z.u**2 / 2, limits=limits)
    plan = Plan(
        lambda t: {"u": first + jerk * np.minimum(np.minimum(t, 1 - t), reach)}, (reach, 1 - reach)
    )
    return spec, Truth(cost, plan, {"wall": price})


def least_time(rng):
    """A mass is brought to rest at the origin, with one switch. The problem is linear for each
    final time, and the mass can stay there, so the feasible times form one interval.
    """
    distance, speed, force = rng.uniform(1, 4), rng.uniform(-0.7, 1), rng.uniform(0.5, 2)
    fastest = np.sqrt(force * distance + speed**2 / 2)
    switch, horizon = (speed + fastest) / force, (speed + 2 * fastest) / force
    spec = Spec(
        horizon,
        {"x": lambda z: z.distance, "v": speed},
        {"u": None},
        _mass,
        terminal=lambda z: z.tf,
        limits=_ends(x=0.0, v=0.0) | {"u.bounds": Limit("u", -force, force)},
        parameters={"distance": distance},
        free_time=_around(rng, horizon),
    )
    plan = Plan(lambda t: {"u": np.where(t < switch, -force, force)}, (switch,))
    return spec, Truth(horizon, plan, {"x.final": -1 / fastest}, {"distance": 1 / fastest})


def time_or_effort(rng):
    """From rest to rest. For each final time T the problem is convex and costs
    6 distance^2 / T^3 + wage T, which is convex in T.
    """
    distance, horizon = rng.uniform(0.5, 3), rng.uniform(1, 8)
    wage = 18 * distance**2 / horizon**4
    spec = Spec(
        horizon,
        {"x": 0.0, "v": 0.0},
        {"u": None},
        _mass,
        lambda z: z.u**2 / 2 + z.wage,
        limits=_ends(x=distance, v=0.0),
        parameters={"wage": wage},
        free_time=_around(rng, horizon),
    )
    plan = Plan(lambda t: {"u": 6 * distance / horizon**2 * (1 - 2 * t / horizon)})
    prices = {"x.final": 12 * distance / horizon**3}
    return spec, Truth(4 / 3 * wage * horizon, plan, prices, {"wage": horizon})


def capacity(rng):
    """A variable caps the output, and both have convex costs. The output follows demand up to the
    cap, whose marginal cost equals the demand that is not met.
    """
    horizon = rng.uniform(2, 20)
    demand = Wave.random(rng, horizon, mean=2.0, periods=(1, 4))
    size = 2 + demand.amplitude * rng.uniform(-0.7, 0.5)
    breaks = tuple(crossings(demand, size, horizon))
    unmet, loss = (
        integral(
            lambda t, power=power: np.maximum(demand(t) - size, 0) ** power, 0, horizon, breaks
        )
        for power in (1, 2)
    )
    spec = Spec(
        horizon,
        {"x": 0.0},
        {"u": None},
        lambda z: {"x": (z.u - demand(z.t)) ** 2 / 2},
        terminal=lambda z: z.x + z.rent * z.size**2 / 2,
        limits={"cap": Limit("u", upper=lambda z: z.size)},
        parameters={"rent": unmet / size},
        variables=("size",),
    )
    plan = Plan(lambda t: {"u": np.minimum(demand(t), size)}, breaks, {"size": size})
    return spec, Truth((loss + unmet * size) / 2, plan, {"cap": -unmet}, {"rent": size**2 / 2})


def discounted(rng):
    """Nerlove and Arrow's advertising, over 3 to 40 time constants of the discount. It is convex:
    spending equals the current value of goodwill, or its discounted mean over a piece.
    """
    discount, decay, start = rng.uniform(0.03, 0.12), rng.uniform(0.05, 0.3), rng.uniform(0, 3)
    horizon, pieces = rng.uniform(3, 40) / discount, pick(rng, [None, int(rng.integers(10, 60))])
    edges, margin = np.linspace(0, horizon, (pieces or 1) + 1), discount + decay

    def weight(t):
        return np.exp(-discount * t)

    def value(t):
        return -np.expm1(-margin * (horizon - t))

    best = value
    if pieces:
        best = held(edges, means(lambda t: weight(t) * value(t), edges) / means(weight, edges))
    spec = Spec(
        horizon,
        {"x": start},
        {"u": pieces},
        lambda z: {"x": z.u - decay * z.x},
        lambda z: weight(z.t) * (z.u**2 / 2 - z.margin * z.x),
        limits=pick(rng, [{}, {"u.bounds": Limit("u", 0.0, 5.0)}]),
        parameters={"margin": margin},
        steps=2 * Spec.steps,
    )
    gain = integral(lambda t: weight(t) * best(t) ** 2 / 2, 0, horizon, edges)
    legacy, plan = start * value(0), Plan(lambda t: {"u": best(t)}, tuple(edges))
    slopes = {"margin": -(2 * gain + legacy) / margin}
    return spec, Truth(-gain - legacy, plan, sensitivities=slopes, changeable=gain)


def saddle(rng):
    """Euler's column, between its first and second buckling loads. The energy is coercive, so has
    a least value. It is stationary only when straight, a saddle, and at two mirror-image elasticas.
    """
    m = rng.uniform(0.5, 0.97)  # the elliptic parameter; the load is from 3.4 to 10
    K, E = ellipk(m), ellipe(m)
    spec = Spec(
        1.0,
        {"x": 0.0},
        {"u": None},
        lambda z: {"x": z.u},
        lambda z: z.u**2 / 2 + z.load * np.cos(z.x),
        limits=pick(rng, [{}, {"u.bounds": Limit("u", -10.0, 10.0)}]),
        parameters={"load": K**2},
    )
    cost = K**2 * (4 * E / K - 3 + 2 * m)
    plan = Plan(lambda t: {"u": 2 * K * np.sqrt(m) * ellipj(K * t, m)[1]})
    return spec, Truth(cost, plan, {}, {"load": 2 * E / K - 1}, changeable=K**2 - cost)


def out_of_reach(rng):
    """Infeasible: a mass goes furthest under full force, and even then falls short."""
    horizon, force, short = rng.uniform(1, 5), rng.uniform(0.5, 2), powers(rng, -2, 0)
    reach = force * horizon**2 / 2
    spec = Spec(
        horizon,
        {"x": 0.0, "v": 0.0},
        {"u": pick(rng, [None, int(rng.integers(1, 30))])},
        _mass,
        lambda z: z.u**2,
        limits={
            "target": Limit("x", lower=(1 + short) * reach, at_end=True),
            "u.bounds": Limit("u", -force, force),
        },
    )
    relaxations = {"target": short * reach, "u.bounds": short * force}
    plan = Plan(lambda t: {"u": np.full_like(t, force)})
    return spec, Truth(force**2 * horizon, plan, relaxations=relaxations)
