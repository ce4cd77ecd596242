"""Families in which a store with a memory must be filled: y' = a y + b y(t - lag) + u(t - wait).

The last value is linear in the control and the doses, by the fundamental solution, and the cost is
quadratic. So for given times the problem is convex, and the Gramian gives its optimum. A time is
left to the optimiser only if a scan finds one minimum.
"""

import itertools
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from .rules import admissible, in_a_gap, random_rules
from .spec import Delay, Jump, Limit, Plan, Roots, Spec, Truth
from .tools import POINTS, WEIGHTS, Wave, cubic_root, held, pick, powers, sign

#: Terms of the fundamental solution: the next is under 2^25 / 25!.
TERMS = 25
#: Of the central differences that give sensitivities.
STEP = 1e-5
SCAN = 61
#: The control's gain in the second phase.
BOOST = 2.0


@dataclass(frozen=True)
class Store:
    """Its numbers. ``chosen`` is the optimised time, if any: "end", "phase" or "dose"."""

    scale: float  # the horizon, unless that is free
    end: float
    a: float
    start: float
    target: float
    b: float = 0.0
    lag: float = 0.0
    history: Wave | float | None = None
    wait: float = 0.0
    before: Wave | float = 0.0
    pieces: int | None = None
    dates: tuple = ()  # of doses
    chosen: str = ""
    s: float = 0.0
    wish: float = 0.0  # the time s that costs nothing
    rent: float = 0.0

    def fundamental(self, t):
        """What a unit at time zero has become."""
        total = 0.0
        for k in range(min(TERMS, int(self.end / self.lag) + 1) if self.b else 1):
            age = t - k * self.lag
            term = (self.b * age) ** k / np.prod(np.arange(1.0, k + 1)) * np.exp(self.a * age)
            total = total + np.where(age >= 0, term, 0)
        return total

    @property
    def kinks(self):
        """Of the fundamental solution, counted back from the end."""
        return self.end - self.lag * np.arange(TERMS if self.b else 1)

    def integral(self, function, a, b):
        cuts = [*self.kinks, *(self.kinks - self.wait), self.s]
        edges = np.union1d(np.linspace(a, b, 3), np.clip(cuts, a, b))
        halves = np.diff(edges)[:, None] / 2
        return float((function(edges[:-1, None] + halves * (1 + POINTS)) * halves * WEIGHTS).sum())

    def reach(self, t):
        """What the control at each time adds to the last value."""
        gain = np.where(t + self.wait < self.s, 1, BOOST) if self.chosen == "phase" else 1
        return gain * self.fundamental(self.end - self.wait - t) / self.scale

    @property
    def edges(self):
        return np.linspace(0, self.end, (self.pieces or 1) + 1)

    def by_piece(self, edges):
        pairs = itertools.pairwise(edges)
        return np.array([self.integral(self.reach, a, b) for a, b in pairs])

    @property
    def gramian(self):
        """Of the control, whose cost is the integral of u^2 / scale."""
        if self.pieces:
            return (self.by_piece(self.edges) ** 2).sum() * self.pieces * self.scale / self.end
        return self.scale * self.integral(lambda t: self.reach(t) ** 2, 0, self.end)

    @property
    def doses(self):
        """What a unit of each dose adds to the last value."""
        return self.fundamental(
            self.end - np.array([*self.dates, *[self.s] * (self.chosen == "dose")])
        )

    @property
    def miss(self):
        """What is lacking if nothing is done."""

        def inherited(past, by):
            value = past if callable(past) else lambda t: past
            return self.integral(
                lambda t: self.fundamental(self.end - t) * value(t - by), 0, min(by, self.end)
            )

        memory = self.b * inherited(self.start if self.history is None else self.history, self.lag)
        issued = inherited(self.before, self.wait) / self.scale
        return self.target - self.start * float(self.fundamental(self.end)) - memory - issued

    @property
    def price(self):
        return 2 * max(self.miss, 0) / (self.gramian + (self.doses**2).sum())

    def timing(self, s, end):
        if self.chosen == "end":
            return self.rent * (end / self.scale) ** 2
        return self.rent * ((s - self.wish) / self.scale) ** 2

    @property
    def cost(self):
        return self.price * self.miss / 2 + self.timing(self.s, self.end)

    def control(self):
        price = self.price
        if not self.pieces:
            return lambda t: price / 2 * self.scale * self.reach(t)
        values = price / 2 * self.by_piece(self.edges) * self.pieces * self.scale / self.end
        return held(self.edges, values)

    @property
    def span(self):
        return tuple(self.scale * np.array((0.6, 1.6) if self.chosen == "end" else (0.15, 0.9)))

    def timed(self):
        """With the best time; or None, unless the cost has a single minimum."""

        def moved(time):
            return replace(self, **{"end" if self.chosen == "end" else "s": time})

        times = np.linspace(*self.span, SCAN)
        costs = np.array([moved(time).cost for time in times])
        k, rises = costs.argmin(), np.diff(costs) > 0
        if not 0 < k < SCAN - 1 or rises[:k].any() or not rises[k:].all():
            return None
        options = {"method": "bounded", "options": {"xatol": 1e-9 * self.scale}}
        return moved(
            minimize_scalar(lambda t: moved(t).cost, bounds=times[[k - 1, k + 1]], **options).x
        )


def _numbers(rng, lag=None, wait=None, doses=0, chosen=""):
    """``lag`` and ``wait`` are ranges, in powers of ten of the horizon."""
    while True:
        scale = rng.uniform(5, 400)
        own = Store(
            scale,
            scale,
            rng.uniform(-1.5, 0.3) / scale,
            rng.uniform(0.2, 0.6),
            rng.uniform(1.5, 2.5),
        )
        pieces = pick(rng, [None, int(rng.integers(1, 13))])
        # In a phase's time, or a free end behind a wait, each piece makes a kink of its own.
        pieces = None if chosen == "phase" or (chosen and wait) else pieces

        def length(exponents, piece=scale / (pieces or 4)):
            value = scale * powers(rng, *exponents)  # noqa: B023
            whole = piece * round(value / piece)
            return whole if 0 < whole < 0.6 * scale and rng.random() < 0.3 else value  # noqa: B023

        pasts = [rng.uniform(-0.5, 0.5), Wave.random(rng, scale, 0.2, 0.5)]
        if lag:
            b = sign(rng) * rng.uniform(0.4, 1.2) / scale
            own = replace(own, b=b, lag=length(lag), history=pick(rng, [None, *pasts]))
        if wait:
            own = replace(own, wait=length(wait), before=pick(rng, [0.0, *pasts]))
        last = 0.55 if chosen == "end" else 1
        dates = [pick(rng, [0, last, *rng.uniform(0, last, 4)]) * scale for _ in range(doses)]
        own = replace(own, pieces=pieces, dates=tuple(dates), chosen=chosen)
        if chosen:
            rent = own.cost * rng.uniform(0.2, 1) if chosen == "end" else rng.uniform(3, 10)
            own = replace(own, wish=scale * rng.uniform(0.4, 0.8), rent=rent).timed()
        if own and own.miss > 0.3:
            return own


def _stated(rng, own, implicit=False, plain=False):
    """The state is y, or exp(y); and the control may act through an algebraic unknown."""
    logarithmic = not plain and rng.random() < 0.3
    out, back = (np.exp, np.log) if logarithmic else (lambda y: y,) * 2
    names = [f"d{k}" for k in range(len(own.doses))]
    dates = [*own.dates, lambda z: z.s]
    timed = own.chosen in ("phase", "dose")
    parameters = {
        k: getattr(own, k) for k in ("lag", "wait") if getattr(own, k) and rng.random() < 0.5
    }

    def by(name):
        return (lambda z: getattr(z, name)) if name in parameters else getattr(own, name)

    def flow(z):
        return z.w if implicit else z.u

    def rates(z):
        gain = np.where(z.t < z.s, 1, BOOST) if own.chosen == "phase" else 1
        rate = own.a * back(z.x) + gain * (z.felt if own.wait else flow(z)) / own.scale
        return {"x": (rate + (own.b * z.old if own.b else 0)) * (z.x if logarithmic else 1)}

    def dose(name, date):
        return Jump((date,), lambda z: {"x": out(back(z.x) + getattr(z, name))})

    delays = {"old": Delay(lambda z: back(z.x), by("lag"), own.history)} if own.b else {}
    delays |= {"felt": Delay(lambda z: z.u, by("wait"), own.before)} if own.wait else {}
    roots = Roots({"w": 0.0}, lambda z: [z.w**3 + z.w - z.u], lambda z: {"w": cubic_root(z.u)})
    limits = {"filled": Limit("x", lower=out(own.target), at_end=True)}
    spec = Spec(
        own.end,
        {"x": out(own.start)},
        {"u": own.pieces},
        rates,
        lambda z: flow(z) ** 2 / own.scale,
        lambda z: sum(getattr(z, d) ** 2 for d in names) + own.timing(z.s if timed else 0, z.tf),
        limits | ({"s.bounds": Limit("s", *own.span)} if timed else {}),
        parameters,
        (*names, *["s"] * timed),
        own.span if own.chosen == "end" else None,
        steps=64,
        times=("s",) * timed,
        delays=delays,
        jumps=tuple(map(dose, names, dates)),
        roots=roots if implicit else Roots(),
    )
    control = own.control()
    plan = Plan(
        lambda t: {"u": control(t) ** 3 + control(t) if implicit else control(t)},
        (own.s, *(own.edges if own.pieces else own.kinks[:6] - own.wait)),
        dict(zip(names, own.price / 2 * own.doses, strict=True)) | ({"s": own.s} if timed else {}),
    )
    slopes = {}
    for name, value in parameters.items():
        less, more = (
            replace(own, **{name: value * (1 + k * STEP)}).cost - own.cost for k in (-1, 1)
        )
        if abs(more + less) < 1e-3 * abs(more):  # else it is at a kink
            slopes[name] = (more - less) / (2 * STEP * value)
    price = own.price / (np.exp(own.target) if logarithmic else 1)
    return spec, Truth(own.cost, plan, {"filled": price}, slopes)


USUAL, SHORT, ANY = (-1.2, -0.3), (-3.5, -1.7), (-1.2, 0.1)


def state_delay(rng):
    """A delayed state, perhaps by more than the horizon, with each kind of history."""
    return _stated(rng, _numbers(rng, lag=ANY))


def control_delay(rng):
    """A delayed control, by a whole number of pieces or not."""
    return _stated(rng, _numbers(rng, wait=USUAL))


def two_delays(rng):
    """A delayed state and a delayed control, with no common measure."""
    return _stated(rng, _numbers(rng, lag=USUAL, wait=USUAL))


def short_delay(rng):
    """A delay that is shorter than any step need be."""
    return _stated(rng, _numbers(rng, **{pick(rng, ["lag", "lag", "wait"]): SHORT}))


def delay_and_jumps(rng):
    """Doses on fixed dates, each of which comes back through the delay."""
    return _stated(rng, _numbers(rng, USUAL, pick(rng, [None, USUAL]), int(rng.integers(1, 4))))


def delay_and_phase(rng):
    """A delayed state, and a control that is stronger from a chosen time."""
    return _stated(rng, _numbers(rng, lag=USUAL, chosen="phase"))


def delay_and_free_end(rng):
    """A delayed state or control, and a free final time."""
    return _stated(rng, _numbers(rng, chosen="end", **{pick(rng, ["lag", "wait"]): USUAL}))


def timed_dose(rng):
    """A dose at a chosen time, perhaps with a delay, or with a fixed dose on either side of it."""
    return _stated(rng, _numbers(rng, pick(rng, [None, USUAL]), None, pick(rng, [0, 1]), "dose"))


def dose_and_free_end(rng):
    """Doses on fixed dates, before a free final time or beside a phase."""
    return _stated(rng, _numbers(rng, doses=pick(rng, [1, 2]), chosen=pick(rng, ["end", "phase"])))


def root_and_jumps(rng):
    """Doses on fixed dates, and a flow that is the root of a cubic."""
    return _stated(rng, _numbers(rng, doses=int(rng.integers(1, 4))), implicit=True)


def root_and_time(rng):
    """A flow that is the root of a cubic, and each kind of chosen time."""
    return _stated(rng, _numbers(rng, chosen=pick(rng, ["end", "phase", "dose"])), implicit=True)


def _tiers(rng, own, alone):
    """A second inflow with levels. Each schedule leaves the store's own problem, or nothing."""
    rules, pieces = random_rules(rng, own.end, 0.3)
    edges, gain = np.linspace(0, own.end, pieces + 1), rng.uniform(1, 3)
    adds = gain * replace(own, wait=0.0).by_piece(edges)
    v = admissible(rules, pieces, own.end / pieces)
    tariff, reached = gain * rng.uniform(0.5, 2), v @ adds
    effort = tariff * (v**2).mean(axis=1)
    if alone:
        idle = own.target - own.miss
        own = replace(
            own, target=in_a_gap(idle + reached, idle + rng.uniform(0.3, 0.8) * reached.max())
        )
    softness = 0.0 if alone else own.gramian + (own.doses**2).sum()
    lack = np.maximum(own.miss - reached, 0)
    cost = effort + (np.where(lack > 0, np.inf, 0) if alone else lack**2 / softness)
    best = cost.argmin()
    if not 0 < cost[best] < np.inf or own.target < 0.1:
        return None

    def relaxed(price):
        return np.clip(price * adds * pieces / (2 * tariff), 0, 1)

    price = brentq(lambda p: relaxed(p) @ adds + p * softness / 2 - own.miss, 0, 1e6, xtol=1e-14)
    bound = tariff * (relaxed(price) ** 2).mean() + price**2 * softness / 4
    spec, _ = _stated(rng, own, plain=True)
    _, rest = _stated(rng, replace(own, target=own.target - reached[best]), plain=True)
    schedule = held(edges, v[best])

    def idle_flow(z):
        return SimpleNamespace(**vars(z), u=0.0) if alone else z

    wider = replace(
        spec,
        controls=({} if alone else spec.controls) | {"v": pieces},
        rates=lambda z: {"x": spec.rates(idle_flow(z))["x"] + gain * z.v / own.scale},
        running=lambda z: spec.running(idle_flow(z)) + tariff * z.v**2 / own.scale,
        gradual={"v": rules},
    )
    plan = Plan(
        lambda t: ({} if alone else rest.plan.controls(t)) | {"v": schedule(t)},
        (*rest.plan.breaks, *edges),
        rest.plan.variables,
    )
    return wider, Truth(cost[best], plan, bound=None if rules.max_step else bound)


def tiers_and_flow(rng):
    """Levels beside a continuous control, perhaps with a delay or a dose."""
    extra = pick(rng, [{}, {}, {"lag": USUAL}, {"wait": USUAL}, {"doses": 1}])
    return _tiers(rng, _numbers(rng, **extra), alone=False) or tiers_and_flow(rng)


def tiers_and_memory(rng):
    """Levels alone, on a store with a delayed state."""
    own = _numbers(rng, lag=pick(rng, [USUAL, USUAL, SHORT]))
    return _tiers(rng, own, alone=True) or tiers_and_memory(rng)
