"""Families built backwards: choose the optimum and its multipliers, and derive the cost.

With H = L + costate . f + multiplier . g, the costate obeys costate' = -H_x and the control
minimises H. Each problem is convex, so these conditions suffice (Mangasarian, 1966).
"""

import numpy as np

from .spec import Limit, Plan, Spec, Truth
from .tools import Wave, chain, crossings, dot, integral, pick, shifted, sign, vector


def _bounded(rng, curvature):
    """x' = A x + e u, at the cost curvature u^2 / 2 + price(t) u + weights(t) . x.

    The costates do not depend on x, so nothing in the statement hints at the switching times.
    """
    names, A = chain(rng, int(rng.integers(1, 5)))
    A, horizon = shifted(A, rng.uniform(-1, 0.2)), rng.uniform(2, 10)
    costates = [Wave.random(rng, horizon) for _ in names]
    switching = Wave.random(rng, horizon, amplitude=2, periods=(1, 5))  # H_u at u = 0
    lower, upper = pick(rng, [0.0, -rng.uniform(0.3, 0.8)]), rng.uniform(0.3, 0.8)
    start = rng.uniform(0.5, 1.5, len(names))

    def rates(z):
        x = vector(z, names)
        return {n: dot([*row, n == names[-1]], [*x, z.u]) for n, row in zip(names, A, strict=True)}

    def running(z):
        now = [costate(z.t) for costate in costates]
        weights = [
            -c.slope(z.t) - dot(column, now) for c, column in zip(costates, A.T, strict=True)
        ]
        linear = sum(w * x for w, x in zip(weights, vector(z, names), strict=True))
        return curvature * z.u**2 / 2 + (switching(z.t) - now[-1]) * z.u + linear

    def best(t):
        if curvature:
            return np.clip(-switching(t) / curvature, lower, upper)
        return np.where(switching(t) > 0, lower, upper)

    def hamiltonian(t, u):  # its part that depends on u
        return curvature * u**2 / 2 + switching(t) * u

    levels = {-curvature * lower, -curvature * upper}
    breaks = tuple(t for level in levels for t in crossings(switching, level, horizon))

    def total(function):
        return integral(function, 0, horizon, breaks)

    spec = Spec(
        horizon,
        dict(zip(names, [lambda z: z.start, *start[1:]], strict=True)),
        {"u": None},
        rates,
        running,
        lambda z: dot([costate(horizon) for costate in costates], vector(z, names)),
        {"u.bounds": Limit("u", lower, upper)},
        {"start": start[0]},
    )
    # By parts, any policy costs costate(0) . x(0) plus the integral of that part of H.
    least = total(lambda t: hamiltonian(t, best(t)))
    most = total(lambda t: np.maximum(hamiltonian(t, lower), hamiltonian(t, upper)))
    prices = {
        "u.bounds.lower": total(lambda t: np.maximum(curvature * lower + switching(t), 0)),
        "u.bounds.upper": total(lambda t: np.minimum(curvature * upper + switching(t), 0)),
    }
    return spec, Truth(
        dot(start, [costate(0) for costate in costates]) + least,
        Plan(lambda t: {"u": best(t)}, breaks),
        prices,
        {"start": costates[0](0)},
        changeable=most - least,
    )


def saturated(rng):
    """Linear dynamics and a convex cost; the control rests on both of its bounds in turn."""
    return _bounded(rng, curvature=rng.uniform(0.5, 1.1))


def bang_bang(rng):
    """A linear programme; the control switches two to ten times."""
    return _bounded(rng, curvature=0.0)


def _tracking(rng, contact):
    """x' = A x + e u + drift(t), tracking targets for x and u at a quadratic cost.

    The first state stays under a ceiling, which it meets on an "arc" or at a "point", or else the
    last state has a limit at the "end". The drift and the targets make the chosen path optimal.
    """
    count = int(rng.integers(1, 3 if contact == "arc" else 5))
    names, A = chain(rng, count)
    A, horizon = shifted(A, rng.uniform(-1, 0.2)), rng.uniform(2, 8)
    waves = [Wave.random(rng, horizon, mean=2 * sign(rng)) for _ in names]
    smooth = [Wave.random(rng, horizon) for _ in names]
    control, q = Wave.random(rng, horizon), rng.uniform(0.5, 2, count)
    ceiling = Wave.random(rng, horizon, mean=2.0, amplitude=pick(rng, [0, 0.5]))
    entry, mass, depth = horizon * rng.uniform(0.25, 0.5), *rng.uniform(0.5, 2, 2)
    leave = entry + horizon * rng.uniform(0.1, 0.3) * (contact == "arc")
    bend = 4 * depth / horizon**2

    def outside(t):
        return np.minimum(t - entry, 0) + np.maximum(t - leave, 0) if leave > entry else t - entry

    def path(t):
        x, slopes = [wave(t) for wave in waves], [wave.slope(t) for wave in waves]
        if contact != "end":
            x[0] = ceiling(t) - bend * outside(t) ** 2
            slopes[0] = ceiling.slope(t) - 2 * bend * outside(t)
        return x, slopes

    def costates(t):
        first, *rest = (wave(t) for wave in smooth)
        return [first + np.where(t < entry, mass, 0) if contact == "point" else first, *rest]

    def errors(t):
        """The optimal x and u less their targets, from costate' = -H_x and H_u = 0."""
        now = costates(t)
        slopes = [-w.slope(t) - dot(column, now) for w, column in zip(smooth, A.T, strict=True)]
        if contact == "arc":  # the multiplier is a parabola whose area is the mass
            slopes[0] -= 6 * mass * np.maximum((t - entry) * (leave - t), 0) / (leave - entry) ** 3
        return [slope / weight for slope, weight in zip(slopes, q, strict=True)] + [-now[-1]]

    def offsets(z):
        chosen = [*path(z.t)[0], control(z.t)]
        return [a - b for a, b in zip(vector(z, [*names, "u"]), chosen, strict=True)]

    def rates(z):
        rows = zip(names, np.hstack([A, np.eye(count)[:, -1:]]), path(z.t)[1], strict=True)
        away = offsets(z)
        rates = {name: slope + dot(row, away) for name, row, slope in rows}
        return rates | {names[0]: rates[names[0]] + (z.inflow - 1)}

    def effort(terms):
        return dot([*q, 1], [term**2 for term in terms]) / 2

    # The end cost is |x - target|^2 / 2, and its gradient is the costate less an end multiplier.
    last, misses = path(horizon)[0], [float(costate) for costate in costates(horizon)]
    if contact == "end":
        name, side = pick(rng, [("target", 1), ("target", -1), (f"{names[-1]}.final", 0)])
        price = -mass * (side or sign(rng))
        misses[-1] += price
        sides = (None if side > 0 else last[-1], None if side < 0 else last[-1])
        limit = Limit(names[-1], *sides, at_end=True)
    else:
        name, price = "ceiling", -mass
        limit = Limit(names[0], upper=(lambda z: ceiling(z.t)) if ceiling.amplitude else 2.0)
    targets = [float(x - miss) for x, miss in zip(last, misses, strict=True)]
    spec = Spec(
        horizon,
        {name: float(x) for name, x in zip(names, path(0.0)[0], strict=True)},
        {"u": None},
        rates,
        lambda z: effort([a + b for a, b in zip(offsets(z), errors(z.t), strict=True)]),
        lambda z: sum((x - g) ** 2 for x, g in zip(vector(z, names), targets, strict=True)) / 2,
        {name: limit},
        {"inflow": 1.0},
        marks=(entry, leave),
    )
    cost = integral(lambda t: effort(errors(t)), 0, horizon, spec.marks) + dot(misses, misses) / 2
    slope = integral(lambda t: costates(t)[0], 0, horizon, spec.marks)
    return spec, Truth(cost, Plan(lambda t: {"u": control(t)}), {name: price}, {"inflow": slope})


def boundary_arc(rng):
    """Linear and quadratic, so convex; a ceiling of first or second order binds on an arc."""
    return _tracking(rng, "arc")


def touch_point(rng):
    """Linear and quadratic, so convex; a ceiling binds at one time, where the costate jumps."""
    return _tracking(rng, "point")


def end_limit(rng):
    """Linear and quadratic, so convex; an inequality or an equality binds at the end."""
    return _tracking(rng, "end")


def harvest(rng):
    """A logistic stock. Its rate is concave, so the stock is concave in the harvest; the cost is
    convex in the harvest and falls with the stock, so the problem is convex.
    """
    horizon, growth = rng.uniform(3, 12), rng.uniform(0.3, 1.5)
    stock = Wave.random(rng, horizon, mean=0.8, amplitude=0.25)  # over 1/2, so worth(t) > 0
    value, fading = rng.uniform(0.2, 1), rng.uniform(0, 2) / horizon

    def costate(t):
        return -value * np.exp(-fading * t)

    def worth(t):
        return -costate(t) * (fading + growth * (2 * stock(t) - 1))

    def best(t):
        return growth * stock(t) * (1 - stock(t)) - stock.slope(t)

    spec = Spec(
        horizon,
        {"x": stock(0)},
        {"u": None},
        lambda z: {"x": z.growth * z.x * (1 - z.x) - z.u},
        lambda z: (z.u - best(z.t) + costate(z.t)) ** 2 / 2 - worth(z.t) * z.x,
        lambda z: costate(horizon) * z.x,
        {"x.bounds": Limit("x", lower=0.0)},
        {"growth": growth},
    )
    effort = integral(lambda t: costate(t) ** 2 / 2, 0, horizon)
    gain = integral(lambda t: worth(t) * stock(t), 0, horizon) - costate(horizon) * stock(horizon)
    slope = integral(lambda t: costate(t) * stock(t) * (1 - stock(t)), 0, horizon)
    plan = Plan(lambda t: {"u": best(t)})
    return spec, Truth(effort - gain, plan, {}, {"growth": slope}, changeable=max(effort, gain))
