"""Families in planners' terms: deadlines, windows, peaks, gradual changes, tables, chosen times."""

import numpy as np

from .spec import Gradual, Limit, Measure, Plan, Spec, Truth
from .tools import Wave, crossings, held, integral, means, pick, sign


def deadline(rng):
    """A leaking store must be filled by a date. The Gramian up to that date gives the optimum."""
    horizon, target = rng.uniform(5, 400), rng.uniform(0.5, 2)
    date, leak = horizon * rng.uniform(0.15, 0.9), rng.uniform(0.3, 3) / horizon
    gramian = -np.expm1(-2 * leak * date) / (2 * leak)

    def when(z):
        return z.date

    spec = Spec(
        horizon,
        {"x": 0.0},
        {"u": None},
        lambda z: {"x": z.u - leak * z.x},
        lambda z: z.u**2,
        limits={"filled": Limit("x", lower=target, during=((when, when),))},
        parameters={"date": date},
        marks=(date,),
    )
    plan = Plan(lambda t: {"u": target / gramian * np.exp(leak * (t - date)) * (t < date)}, (date,))
    slope = -((target / gramian) ** 2) * np.exp(-2 * leak * date)
    return spec, Truth(target**2 / gramian, plan, {"filled": 2 * target / gramian}, {"date": slope})


def chosen_time(rng):
    """Up to a height at a time of one's choice, and then down. The cost is convex in that time, and
    least where the two speeds are equal.
    """
    horizon, high, low = rng.uniform(5, 400), rng.uniform(0.5, 2), rng.uniform(0.3, 1)
    speed = (2 * high + low) / horizon
    time = high / speed

    def when(z):
        return z.s

    spec = Spec(
        horizon,
        {"x": 0.0},
        {"u": None},
        lambda z: {"x": z.u},
        lambda z: z.u**2,
        limits={
            "s.bounds": Limit("s", 0.05 * horizon, pick(rng, [0.9, 1, 3]) * horizon),
            "up": Limit("x", lower=high, during=((when, when),)),
            "down": Limit("x", upper=-low, at_end=True),
        },
        variables=("s",),
        times=("s",),
    )
    plan = Plan(lambda t: {"u": np.where(t < time, speed, -speed)}, (time,), {"s": time})
    return spec, Truth(speed**2 * horizon, plan, {"up": 4 * speed, "down": -2 * speed})


def two_openings(rng):
    """Two services open at chosen times, each when it starts to pay. While the first runs alone it
    costs more or less, so each order of the two has a quadratic cost, and perhaps an optimum.
    """
    horizon, (first, second) = rng.uniform(5, 400), rng.uniform(0.3, 0.7, 2)
    alone, pieces = rng.uniform(-0.1, 0.1), pick(rng, [1, 1, 5, 12])

    def cost(a, b):
        own = sum((c - 1 / 2) - (c * s - s**2 / 2) for c, s in ((first, a), (second, b)))
        return own + alone * max(b - a, 0)

    tied = (first + second) / 2
    a, b = min(
        [(first, second), (first + alone, second - alone), (tied, tied)], key=lambda s: cost(*s)
    )

    def running(z):
        one, other, share = z.t >= z.a, z.t >= z.b, z.t / horizon
        paid = np.where(one, first - share, 0) + np.where(other, second - share, 0)
        return (paid + np.where(one & (z.t < z.b), alone, 0) + (z.u - 1) ** 2) / horizon

    spec = Spec(
        horizon,
        {"x": 1.0},
        {"u": pieces},
        lambda z: {"x": (z.u - np.where(z.t >= z.a, z.x, 0)) / horizon},
        running,
        limits={f"{name}.bounds": Limit(name, 0.1 * horizon, 0.9 * horizon) for name in "ab"},
        variables=("a", "b"),
        times=("a", "b"),
    )
    times = {"a": a * horizon, "b": b * horizon}
    return spec, Truth(
        cost(a, b), Plan(lambda t: {"u": np.ones_like(t)}, tuple(times.values()), times)
    )


def flattened(rng):
    """A wave comes in at a falling rate, and its peak has a price. The problem is convex: effort
    is constant until it matches the inflow, and then follows that down to zero.
    """
    horizon, way = rng.uniform(5, 400), sign(rng)
    dry, price = rng.uniform(0.4, 0.9), rng.uniform(0.1, 0.6)
    top = dry - price / 2
    spec = Spec(
        horizon,
        {"x": 0.0},
        {"u": None},
        lambda z: {"x": way * (dry - z.t / horizon - z.u) / horizon},
        lambda z: z.u**2 / horizon,
        lambda z: way * z.price * z.worst,
        parameters={"price": price},
        measures={"worst": Measure("peak" if way > 0 else "trough", "x")},
    )
    plan = Plan(
        lambda t: {"u": np.clip(dry - t / horizon, 0, price / 2)}, (top * horizon, dry * horizon)
    )
    cost = price * top**2 / 2 + (price / 2) ** 2 * top + (price / 2) ** 3 / 3
    return spec, Truth(cost, plan, sensitivities={"price": top**2 / 2})


def corridor(rng):
    """A level must be high in two windows and low in one between. The optimum is a taut string."""
    horizon, high, low = rng.uniform(5, 400), rng.uniform(1, 2), rng.uniform(0.2, 0.7)
    a, b, c, d, e, f = edges = horizon * np.cumsum(rng.dirichlet(np.full(7, 5.0)))[:-1]
    drop, by_infinity = high - low, rng.random() < 0.4
    speeds = np.array([high / a, 0, -drop / (c - b), 0, drop / (e - d), 0, 0])
    windows = ((a, lambda z: z.closes), (e, f)), ((c, d),)
    spec = Spec(
        horizon,
        {"x": 0.0},
        {"u": None},
        lambda z: {"x": z.u},
        lambda z: z.u**2,
        limits={
            "high": Limit("x", lower=high, during=windows[0], by_infinity=by_infinity),
            "low": Limit("x", upper=low, during=windows[1]),
        },
        parameters={"closes": b},
        marks=tuple(edges),
    )
    plan = Plan(lambda t: {"u": held([0, *edges, horizon], speeds)(t)}, tuple(edges))
    both = 2 * (speeds[4] - speeds[2])
    cost = speeds**2 @ np.diff([0, *edges, horizon])
    return spec, Truth(
        cost, plan, {"high": 2 * speeds[0] + both, "low": -both}, {"closes": speeds[2] ** 2}
    )


def ramp(rng):
    """A target drops, and the control can only slide after it. The problem is convex. The control
    leaves its initial value for the target at once, and its second ramp is centred on the drop.
    """
    horizon, drop, date = rng.uniform(5, 400), rng.uniform(0.5, 1.5), rng.uniform(0.5, 0.7)
    rate, initial = drop / rng.uniform(0.1, 0.4), pick(rng, [None, 1.0, 1 - 0.5 * drop])
    short = 0 if initial is None else 1 - initial
    corners = horizon * np.array([0, short / rate, date - drop / rate / 2, date + drop / rate / 2])
    spec = Spec(
        horizon,
        {"x": 0.0},
        {"u": None},
        lambda z: {"x": z.u / horizon},
        lambda z: (z.u - np.where(z.t < date * horizon, 1, 1 - drop)) ** 2 / horizon,
        marks=(date * horizon,),
        gradual={"u": Gradual(max_rate=rate / horizon, initial=initial)},
    )
    plan = Plan(lambda t: {"u": np.interp(t, corners, [1 - short, 1, 1, 1 - drop])}, tuple(corners))
    return spec, Truth((short**3 / 3 + drop**3 / 12) / rate, plan)


def stairs(rng):
    """More is better at every time, so the control climbs as fast as it may, up to its bound."""
    horizon, pieces = rng.uniform(5, 400), int(rng.integers(3, 30))
    step, initial = rng.uniform(1, 3) / pieces, rng.uniform(0, 0.3)
    worth, edges = Wave.random(rng, horizon, 1.5), np.linspace(0, horizon, pieces + 1)
    values = np.minimum(initial + step * np.arange(1, pieces + 1), 1)
    spec = Spec(
        horizon,
        {"x": 0.0},
        {"u": pieces},
        lambda z: {"x": worth(z.t) * z.u / horizon},
        terminal=lambda z: -z.x,
        limits={"u.bounds": Limit("u", 0.0, 1.0)},
        gradual={"u": Gradual(max_step=step, initial=initial)},
    )
    plan = Plan(lambda t: {"u": held(edges, values)(t)}, tuple(edges))
    return spec, Truth(-(means(worth, edges) @ values) / pieces, plan)


def reluctance(rng):
    """A target with two levels, and a price on change. With the power 2 the optimum solves a linear
    system; with the power 1 it has two levels too, which the price draws together.
    """
    horizon, pieces, power = rng.uniform(5, 400), int(rng.integers(4, 25)), pick(rng, [1, 2])
    edges, early = np.linspace(0, horizon, pieces + 1), int(rng.integers(1, pieces))
    target, price = 1.0 + (np.arange(pieces) >= early), rng.uniform(0.1, 0.8) / pieces
    differences = np.diff(np.eye(pieces), axis=0)
    values = np.linalg.solve(np.eye(pieces) + pieces * price * differences.T @ differences, target)
    if power == 1:
        values = target + pieces * price / 2 * np.where(
            target == 1, 1 / early, 1 / (early - pieces)
        )
    changes = (abs(np.diff(values)) ** power).sum()
    spec = Spec(
        horizon,
        {"x": 0.0},
        {"u": pieces},
        lambda z: {"x": z.u / horizon},
        lambda z: (z.u - np.where(z.t < edges[early], 1, 2)) ** 2 / horizon,
        lambda z: z.price * z.changes,
        parameters={"price": price},
        measures={"changes": Measure("variation", "u", power)},
    )
    plan = Plan(lambda t: {"u": held(edges, values)(t)}, tuple(edges))
    cost = ((values - target) ** 2).mean() + price * changes
    return spec, Truth(cost, plan, sensitivities={"price": changes})


def price_list(rng):
    """Output costs what a convex table says, and sells at a price that varies. The best output is
    the knot at which the table's slope passes that price, or its mean over a piece.
    """
    horizon, count = rng.uniform(5, 400), int(rng.integers(2, 7))
    knots = np.r_[0, np.cumsum(rng.dirichlet(np.full(count, 4.0)))]
    slopes, pieces = np.sort(rng.uniform(1, 3, count)), pick(rng, [None, int(rng.integers(2, 20))])
    costs, price = (
        np.r_[0, np.cumsum(slopes * np.diff(knots))],
        Wave.random(rng, horizon, 2.2, 1, (0.8, 2)),
    )
    edges = np.linspace(0, horizon, (pieces or 1) + 1)
    seen = held(edges, means(price, edges)) if pieces else price
    breaks = (*edges, *(t for slope in slopes for t in crossings(price, slope, horizon)))

    def output(t):
        return knots[np.searchsorted(slopes, seen(t))]

    def running(u, t):
        return (np.interp(u, knots, costs) - price(t) * u - 1) / horizon

    spec = Spec(
        horizon,
        {"x": 0.0},
        {"u": pieces},
        lambda z: {"x": z.u / horizon},
        lambda z: running(z.u, z.t),
        limits={"u.bounds": Limit("u", 0.0, knots[-1])},
    )
    cost = integral(lambda t: running(output(t), t), 0, horizon, breaks)
    return spec, Truth(cost, Plan(lambda t: {"u": output(t)}, breaks))
