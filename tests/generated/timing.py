"""Families with data that are easy to step over: pulses, windows and many cycles."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from .spec import Limit, Plan, Spec, Truth
from .tools import held, integral, means, pick, powers

#: The width of a pulse, in powers of ten of the horizon: from an hour to four days in a year.
WIDTHS = (-4, -2)
#: In widths. Beyond nine a bell is under 1e-17 of its height.
BELL_MARKS = np.linspace(-9, 9, 73)
STEPS_PER_PERIOD = 16
#: Powers of two fall in step with a solver's own even grids.
PERIODS = (3, 7, 12, 24, 32, 32, 50, 64, 64)


@dataclass(frozen=True)
class Pulse:
    """A bell with this standard deviation, or a window of this half-width. Its height is one."""

    centre: float
    width: float
    smooth: bool

    @classmethod
    def random(cls, rng, horizon):
        centre, width = horizon * rng.uniform(0.2, 0.8), horizon * powers(rng, *WIDTHS)
        return cls(centre, width, rng.random() < 0.6)

    def __call__(self, t, centre=None):
        centre = self.centre if centre is None else centre
        if self.smooth:
            return np.exp(-(((t - centre) / self.width) ** 2) / 2)
        return np.where((t >= centre - self.width) & (t < centre + self.width), 1.0, 0.0)

    @property
    def area(self):
        return self.width * (np.sqrt(2 * np.pi) if self.smooth else 2)

    @property
    def marks(self):
        return tuple(self.centre + self.width * (BELL_MARKS if self.smooth else np.array([-1, 1])))


def pulse_in_rate(rng):
    """A release into a leaking store. The last value is linear in u and the cost is quadratic, so
    the problem is convex, and the Gramian gives its optimum.
    """
    horizon, start, dose = rng.uniform(5, 400), rng.uniform(0.5, 1), rng.uniform(1, 4)
    pulse, leak, weight = Pulse.random(rng, horizon), rng.uniform(0.3, 2) / horizon, 3 / horizon
    spread = leak * pulse.width
    left = dose * np.exp(-leak * (horizon - pulse.centre))
    left *= np.exp(spread**2 / 2) if pulse.smooth else np.sinh(spread) / spread
    miss = start * np.exp(-leak * horizon) + left
    costate = weight * miss / (1 - weight * np.expm1(-2 * leak * horizon) / (2 * leak))
    spec = Spec(
        horizon,
        {"x": start},
        {"u": None},
        lambda z: {"x": z.u - leak * z.x + z.dose / pulse.area * pulse(z.t, z.date)},
        lambda z: z.u**2,
        lambda z: weight * z.x**2,
        parameters={"dose": dose, "date": pulse.centre},
        marks=pulse.marks,
    )
    plan = Plan(lambda t: {"u": -costate * np.exp(-leak * (horizon - t))})
    slopes = {"dose": 2 * costate * left / dose, "date": 2 * costate * left * leak}
    return spec, Truth(costate * miss, plan, sensitivities=slopes)


def pulse_in_cost(rng):
    """Sales from a stock, through a spike in price. The cost is convex, so the best rate of sale is
    the price, or its mean over a piece, less the value of the stock.
    """
    horizon, value = rng.uniform(5, 400), rng.uniform(0.2, 0.6)
    pulse, pieces = Pulse.random(rng, horizon), pick(rng, [None, int(rng.integers(1, 30))])
    # Either way the spike is worth about as much as all the rest.
    reach = horizon / pieces if pieces else pulse.area
    height = rng.uniform(0.2, 1) * np.sqrt(horizon * reach) / pulse.area
    edges = np.linspace(0, horizon, (pieces or 1) + 1)

    def price(t):
        return 1 + height * pulse(t)

    seen = held(edges, means(price, edges, pulse.marks)) if pieces else price
    breaks = (*edges, *pulse.marks)
    sold = integral(lambda t: seen(t) - value, 0, horizon, breaks)
    spec = Spec(
        horizon,
        {"x": 0.0},
        {"u": pieces},
        lambda z: {"x": z.u / horizon},
        lambda z: z.u**2 / 2 - price(z.t) * z.u,
        limits={"stock": Limit("x", upper=sold / horizon, at_end=True)},
        marks=pulse.marks,
    )
    cost = -integral(lambda t: (seen(t) - value) ** 2 / 2, 0, horizon, breaks) - value * sold
    plan = Plan(lambda t: {"u": seen(t) - value}, breaks)
    return spec, Truth(cost, plan, {"stock": -value * horizon})


def pulse_in_limit(rng):
    """A level under a ceiling that dips. The problem is convex, and its optimum is the taut string:
    straight to the dip, along it to its bottom, and then level.
    """
    horizon, high, low = rng.uniform(5, 400), rng.uniform(1.2, 3), rng.uniform(0.2, 0.7)
    pulse = Pulse.random(rng, horizon)
    centre, width = pulse.centre, pulse.width

    def ceiling(t):
        return high - (high - low) * pulse(t)

    def slope(t):
        return (high - low) * pulse(t) * (t - centre) / width**2 if pulse.smooth else 0 * t

    contact, level = centre - width, low
    if pulse.smooth:  # the tangent from the start touches where the bell is convex
        contact = brentq(lambda t: ceiling(t) - 1 - slope(t) * t, contact, centre, xtol=1e-15)
        level = ceiling(contact)
    descent = (level - 1) / contact
    spec = Spec(
        horizon,
        {"x": 1.0},
        {"u": None},
        lambda z: {"x": z.u},
        lambda z: z.u**2,
        limits={"ceiling": Limit("x", upper=lambda z: ceiling(z.t))},
        marks=pulse.marks,
    )
    cost = descent**2 * contact + integral(lambda t: slope(t) ** 2, contact, centre)
    plan = Plan(
        lambda t: {"u": np.where(t < contact, descent, np.where(t < centre, slope(t), 0))},
        (contact, centre),
    )
    return spec, Truth(cost, plan, {"ceiling": 2 * descent})


def _cycle(rng):
    """A number of periods of length one, a phase, and the cosine."""
    periods, phase = pick(rng, PERIODS), pick(rng, [0.0, rng.random()])
    return periods, phase, lambda t: np.cos(2 * np.pi * (t - phase))


def tariff(rng):
    """A linear programme: a pump runs in the cheapest share of each period."""
    periods, phase, cycle = _cycle(rng)
    share, swing = rng.uniform(0.2, 0.8), rng.uniform(0.5, 1.5)
    spec = Spec(
        float(periods),
        {"x": 0.0},
        {"u": None},
        lambda z: {"x": z.u},
        lambda z: (2 + z.swing * cycle(z.t)) * z.u,
        limits={
            "need": Limit("x", lower=share * periods, at_end=True),
            "u.bounds": Limit("u", 0.0, 1.0),
        },
        parameters={"swing": swing},
        steps=max(Spec.steps, STEPS_PER_PERIOD * periods),
    )
    threshold, saving = -np.cos(np.pi * share), periods * np.sin(np.pi * share) / np.pi
    switches = np.add.outer(np.arange(-1, periods) + phase + 0.5, [-share / 2, share / 2])
    return spec, Truth(
        2 * share * periods - swing * saving,
        Plan(lambda t: {"u": 1.0 * (cycle(t) < threshold)}, tuple(switches.ravel())),
        {"need": 2 + swing * threshold},
        {"swing": -saving},
        changeable=2 * swing * saving,  # between the best and the worst way to pump the need
    )


def cyclic_gain(rng):
    """Convex. By Cauchy and Schwarz, the least effort is in proportion to the gain."""
    periods, _, cycle = _cycle(rng)
    swing, ratio = rng.uniform(0.3, 0.9), rng.uniform(0.4, 1)
    energy = periods * (1 + swing**2 / 2)  # the integral of the gain squared
    limits = {"need": Limit("x", lower=ratio * energy, at_end=True)}
    spec = Spec(
        float(periods),
        {"x": 0.0},
        {"u": None},
        lambda z: {"x": (1 + z.swing * cycle(z.t)) * z.u},
        lambda z: z.u**2,
        limits=limits | pick(rng, [{}, {"u.bounds": Limit("u", 0.0, 2.0)}]),
        parameters={"swing": swing},
        steps=max(Spec.steps, STEPS_PER_PERIOD * periods),
    )
    plan = Plan(lambda t: {"u": ratio * (1 + swing * cycle(t))})
    slopes = {"swing": -(ratio**2) * periods * swing}
    return spec, Truth(ratio**2 * energy, plan, {"need": 2 * ratio}, slopes)
