"""Families made backwards from their optimum, with a ceiling, delays and algebraic unknowns.

In terms of a flow f, x' = a x + b x(t - lag) + f + forcing, and the cost is convex. The path, the
costate and the ceiling's multiplier are chosen, and the forcing and the reference follow from the
conditions of optimality, which suffice. The control maps one-to-one to f, through the unknowns.
"""

import numpy as np

from .spec import Delay, Limit, Plan, Roots, Spec, Truth
from .tools import Wave, cubic_root, integral, pick, powers, sign


def _track(rng, roots=None, flow=lambda z: z.u, control=lambda f, x: f, delayed=False, **limits):
    """``control`` gives u for a flow and a state. An unknown named y is sinh(x)."""
    horizon, roots = rng.uniform(5, 400), roots or Roots()
    path, wave = (
        Wave.random(rng, horizon, 1, 0.4, (0.3, 1.5)),
        Wave.random(rng, horizon, 0, 0.6, (0.3, 1.5)),
    )
    a, b = rng.uniform(-2, 0.5), delayed * sign(rng) * rng.uniform(0.5, 2)
    lag, weight = horizon * powers(rng, -1.3, -0.2), rng.uniform(1, 5)
    first, last = horizon * rng.uniform([0.2, 0.6], [0.4, 0.8])
    push, lifted = rng.uniform(0.5, 3), "y" in roots.guesses

    def costate(t):
        return wave(t) * (1 - t / horizon)

    def multiplier(t):
        return push * np.maximum((t - first) * (last - t), 0) * 4 / (last - first) ** 2

    def reference(t):
        slope = horizon * wave.slope(t) * (1 - t / horizon) - wave(t)
        echo = b * wave(t + lag) * np.maximum(1 - (t + lag) / horizon, 0) if delayed else 0
        return path(t) + (slope + a * costate(t) + echo + multiplier(t)) / weight

    def ceiling(z):
        height = (
            path(z.t)
            + 4 * (np.maximum(first - z.t, 0) ** 2 + np.maximum(z.t - last, 0) ** 2) / horizon**2
        )
        return np.sinh(height) if lifted else height

    def rates(z):
        memory = b * (z.old - path(z.t - lag)) if delayed else 0
        return {
            "x": path.slope(z.t)
            + (a * (z.x - path(z.t)) + memory + flow(z) + costate(z.t)) / horizon
        }

    def mean(function):
        return integral(function, 0, horizon, (first, last, horizon - lag)) / horizon

    spec = Spec(
        horizon,
        {"x": path(0)},
        {"u": None},
        rates,
        lambda z: (flow(z) ** 2 + weight * (z.x - reference(z.t)) ** 2) / (2 * horizon),
        limits={"ceiling": Limit("y" if lifted else "x", upper=ceiling)} | limits,
        parameters={"lag": lag} if delayed else {},
        marks=(first, last, horizon - lag),
        steps=64,
        delays={"old": Delay(lambda z: z.x, lambda z: z.lag, path)} if delayed else {},
        roots=roots,
    )
    cost = mean(lambda t: costate(t) ** 2 + weight * (path(t) - reference(t)) ** 2) / 2
    price = -mean(lambda t: multiplier(t) / (np.cosh(path(t)) if lifted else 1))
    slopes = {"lag": -b * mean(lambda t: costate(t) * path.slope(t - lag))} if delayed else {}
    plan = Plan(lambda t: {"u": control(-costate(t), path(t))})
    return spec, Truth(cost, plan, {"ceiling": price}, slopes)


def delayed_arc(rng):
    """A delayed state that runs along its ceiling."""
    return _track(rng, delayed=True)


def implicit_input(rng, delayed=False):
    """The flow is the root of a cubic, and the ceiling may be on a second unknown."""
    second = rng.random() < 0.5
    roots = Roots(
        {"w": 0.0} | ({"y": 1.0} if second else {}),
        lambda z: [z.w**3 + z.w - z.u * (1 + z.x**2), *([np.arcsinh(z.y) - z.x] if second else [])],
        lambda z: {"w": cubic_root(z.u * (1 + z.x**2))} | ({"y": np.sinh(z.x)} if second else {}),
    )
    return _track(rng, roots, lambda z: z.w, lambda f, x: (f**3 + f) / (1 + x**2), delayed)


def root_and_delay(rng):
    """An implicit flow, and a delayed state."""
    return pick(rng, [implicit_input, several_roots, coupled_roots])(rng, delayed=True)


def several_roots(rng, delayed=False):
    """w^3 - 3 w has three roots for every allowed control. The guess picks one; bounds may too."""
    branch = int(rng.integers(3))

    def root(value):
        return 2 * np.cos((np.arccos(value / 2) + 2 * np.pi * branch) / 3)

    centre, gain = root(0.0), 2 if branch == 2 else 5
    guess, limits = centre + rng.uniform(-0.2, 0.2), {"u.bounds": Limit("u", -1.6, 1.6)}
    if rng.random() < 0.4:
        limits["w.bounds"] = Limit("w", *[(1.01, 3.0), (-3.0, -1.01), (-0.99, 0.99)][branch])
    roots = Roots(
        {"w": guess},
        lambda z: [z.w**3 - 3 * z.w - z.u - 0.1 * np.sin(z.x)],
        lambda z: {"w": root(z.u + 0.1 * np.sin(z.x))},
        several=True,
    )

    def control(f, x):
        w = centre + f / gain
        return w**3 - 3 * w - 0.1 * np.sin(x)

    return _track(rng, roots, lambda z: gain * (z.w - centre), control, delayed, **limits)


def coupled_roots(rng, delayed=False):
    """Three unknowns, as one vector or apart, and no equation has just one of them."""

    def solved(z):
        total, y = cubic_root(z.u), np.sinh(z.x)
        return {"p": (total + y) / 2, "q": (total - y) / 2, "y": y}

    def residuals(z):
        total = z.p + z.q
        return [total**3 + total - z.u, z.p - z.q - z.y, np.arcsinh((z.y + z.p - z.q) / 2) - z.x]

    roots = Roots({"p": 0.5, "q": -0.5, "y": 1.0}, residuals, solved, vector=rng.random() < 0.7)
    return _track(rng, roots, lambda z: z.p + z.q, lambda f, x: f**3 + f, delayed)
