"""Seeded epidemics that combine levels, delays, jumps and algebraic unknowns, and SciPy's account.

Each formula takes a namespace of symbols for the solver, and of arrays for SciPy, which uses the
method of steps and Lambert's W. Each limit lies a little beyond what a reference policy reaches.
"""

import datetime as dt
import itertools
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from combined import choosers
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar
from scipy.special import lambertw

import transcribe as tr

DAYS, FIRST, START = 42, dt.date(2021, 1, 4), {"S": 0.97, "I": 0.03, "H": 0.002}
LEVELS, CAUTION = (0, 0.2, 0.45), 8
#: The reference policy, and the bounds of its variables.
REFERENCE = {"u": 0.2, "v": 0.004, "opens": 30.5, "campaign": 16.3, "share": 0.05}
BOUNDS = {"opens": (3, 39), "campaign": (2, 40), "share": (0, 0.3)}
#: A time this close to a break is read on the side that is asked for.
INSIDE = 1e-11


def earlier_cases(t):
    return 0.03 * np.exp(0.1 * t)


class Combination:
    """The choices that a seed makes."""

    def __init__(self, seed):
        pick, some = choosers(rng := np.random.default_rng(seed))
        self.dated, self.grid = (
            pick(False, True),
            pick("free", "weekly", "weekly", "levels", "levels"),
        )
        rules = {"min_dwell": pick(10, 14, 21), "max_changes": pick(1, 2), "initial": 0.2}
        self.rules = {key: rules[key] for key in some(*rules, chance=0.4 * (self.grid == "levels"))}
        self.vaccine, self.implicit, self.phase = (rng.random() < c for c in (0.25, 0.35, 0.2))
        self.delays = some("news", "order", "illness")
        self.lags = {
            name: pick(7.0, rng.uniform(0.7, 2), rng.uniform(2, 12)) for name in self.delays
        }
        self.history = pick(None, 0.01, earlier_cases)
        self.window = tuple(np.sort(rng.choice(np.arange(4, 39), 2, replace=False)).tolist())
        self.jumps = some("imports", "campaign", "discharge")
        self.dates = sorted({pick(0, 14, DAYS, *self.window, 25) for _ in range(3)})
        self.deadline = float(pick(self.window[1], 14, 21, 33))
        self.costs = some("peak", "trough", "at", "window", "final")
        self.limits = some("beds", "wave", "incidence", "deadline", "excess", "budget") or ["beds"]
        self.margin = rng.uniform(0.01, 0.1)
        self.controls = ["u"] + ["v"] * self.vaccine
        self.variables = ["opens"] * self.phase + ["campaign", "share"] * ("campaign" in self.jumps)
        if not self.features:
            self.jumps = ["imports"]

    def __str__(self):
        return str({key: value for key, value in vars(self).items() if key != "bounds"})

    @property
    def features(self):
        used = {"levels": self.grid == "levels", "delay": self.delays, "jump": self.jumps}
        return {name for name, on in (used | {"root": self.implicit}).items() if on}

    @property
    def reference(self):
        """A policy that meets every limit."""
        return {name: REFERENCE[name] for name in self.controls + self.variables}

    @property
    def draws(self):
        """The parameters' own values, and others."""
        own = {"beta": 0.5, "deadline": self.deadline} | self.lags
        lags = {name: 1.2 * lag for name, lag in self.lags.items()}
        return [own, {"beta": 0.48, "deadline": self.deadline - 2.5} | lags]

    def complete(self, z, delayed, contact):
        """Add what the states and the controls imply. A delay of ``new`` nests the other two."""
        u = delayed("order", lambda z: z.u, 0.1) if "order" in self.delays else z.u
        known = delayed("news", lambda z: z.I, self.history) if "news" in self.delays else z.I
        closed = np.where(z.t < z.opens, 0.85, 1) if self.phase else 1
        careless = z.beta * (1 - u) * closed * z.S * z.I / (1 + 2 * known)
        z.contact = contact(CAUTION * careless) if self.implicit else 1
        z.new = z.contact * careless
        z.ill = delayed("illness", lambda z: z.new, 0.008) if "illness" in self.delays else z.new
        return z

    def rates(self, z):
        doses = z.v * z.S if self.vaccine else 0
        return {"S": -z.new - doses, "I": z.new - 0.2 * z.I, "H": 0.1 * z.ill - 0.1 * z.H}

    def events(self, z):
        """The times of each jump, and its formula."""
        relief = (lambda z: 0.3) if self.grid == "free" else (lambda z: z.u)
        every = {
            "imports": lambda: (self.dates, lambda z: {"S": 0.99 * z.S, "I": z.I + 0.01 * z.S}),
            "campaign": lambda: ([z.campaign], lambda z: {"S": (1 - z.share) * z.S}),
            "discharge": lambda: (
                [z.deadline],
                lambda z: {"H": (1 - relief(z)) * z.H + 0.01 * z.I},
            ),
        }
        return [every[name]() for name in self.jumps]

    def cost(self, m):
        """The objective, from the measures ``m`` of a problem or of a run."""
        z = m.given
        terms = {
            "peak": lambda: 20 * m.peak(lambda z: z.I),
            "trough": lambda: -5 * m.trough(lambda z: z.S, self.window),
            "at": lambda: 100 * m.at(z.deadline, lambda z: z.H),
            "window": lambda: 10 * m.integral(lambda z: z.ill, self.window),
            "final": lambda: 20 * m.final(lambda z: z.I),
        }
        total = m.integral(lambda z: z.u**2 + z.I + (1000 * z.v**2 if self.vaccine else 0))
        total += 0.001 * z.opens**2 if self.phase else 0
        total += 30 * z.share**2 + 0.002 * (z.campaign - 20) ** 2 if "campaign" in self.jumps else 0
        return total + sum(terms[name]() for name in self.costs)

    def limited(self, m, name):
        """What a limit keeps down: a number, or a formula along the trajectory and its window."""
        return {
            "beds": lambda: (lambda z: z.H, None),
            "wave": lambda: (lambda z: z.I, self.window),
            "incidence": lambda: (lambda z: z.ill, None),
            "deadline": lambda: m.at(m.given.deadline, lambda z: z.I),
            "excess": lambda: m.peak(lambda z: z.H, self.window) + 1e-3 * m.integral(lambda z: z.u),
            "budget": lambda: m.integral(lambda z: z.u * z.contact, self.window),
        }[name]()

    @cached_property
    def bounds(self):
        """Each limit's side, which the reference policy meets in either draw."""
        runs = [Run(self, self.reference, values) for values in self.draws]
        return {k: max(run.reached(k) for run in runs) * (1 + self.margin) for k in self.limits}


class Stated:
    """A combination as a ``tr.Problem``."""

    def __init__(self, own):
        self.own = own
        p = self.problem = tr.Problem((self.time(0), self.time(DAYS)))
        z = self.given = SimpleNamespace(t=p.t)
        vars(z).update({name: p.parameter(name, value) for name, value in own.draws[0].items()})
        vars(z).update({name: p.state(name, initial=value) for name, value in START.items()})
        grid = None if own.grid == "free" else tr.PiecewiseConstant(every=7)
        values = {"levels": LEVELS} | own.rules if own.grid == "levels" else {"bounds": (0, 0.45)}
        z.u = p.control("u", grid=grid, **values)
        if own.vaccine:
            z.v = p.control("v", bounds=(0, 0.02), grid=tr.PiecewiseConstant(every=10))
        vars(z).update({name: p.variable(name, BOUNDS[name]) for name in own.variables})
        own.complete(z, lambda lag, f, past: p.delayed(f(z), p[lag], history=past), self.contact)
        p.dynamics(own.rates(z))
        for times, new in own.events(z):
            p.jump([self.time(time) for time in times], **new(z))
        for name in own.limits:
            body, window = own.limited(self, name), None
            if isinstance(body, tuple):
                body, window = body[0](z), body[1]
            p.subject_to(body <= own.bounds[name], name=name, during=self.during(window))
        p.minimize(own.cost(self))

    def contact(self, exposure):
        contact = self.problem.algebraic("contact", guess=1)
        self.problem.equation(contact == tr.exp(-exposure * contact))
        return contact

    def time(self, day):
        return FIRST + dt.timedelta(day) if self.own.dated and np.isscalar(day) else day

    def during(self, window):
        return window and tuple(map(self.time, window))

    def at(self, time, f):
        return self.problem.at(time, f(self.given))

    def final(self, f):
        return self.problem.final(f(self.given))

    def integral(self, f, window=None):
        return self.problem.integral(f(self.given), during=self.during(window))

    def peak(self, f, window=None):
        return self.problem.peak(f(self.given), during=self.during(window))

    def trough(self, f, window=None):
        return self.problem.trough(f(self.given), during=self.during(window))


class Run:
    """A ``tr.Policy``, or a dict of numbers, on a combination's dynamics; by SciPy."""

    def __init__(self, own, policy, values):
        held = isinstance(policy, dict)
        chosen = {name: (policy if held else policy.variables)[name] for name in own.variables}
        self.own, self.given = own, SimpleNamespace(**values, **chosen)
        self.controls = {
            name: (lambda t, u=policy[name]: u + 0 * t) if held else policy[name]
            for name in own.controls
        }
        events = [(time, new) for times, new in own.events(self.given) for time in times]
        marks = [0, DAYS, *own.window, *(time for time, _ in events), chosen.get("opens", 0)]
        marks = np.unique([*marks, *(() if held else policy.breaks)])
        lags, self.breaks = [values[name] for name in own.delays], marks
        for lag in lags:
            self.breaks = np.union1d(self.breaks, np.minimum(self.breaks + lag, DAYS))
        # No stretch is longer than a delay, so each reads only finished ones.
        even = np.linspace(0, DAYS, int(DAYS / min(lags, default=DAYS)) + 2)
        self.breaks, self.pieces = np.union1d(self.breaks, even), []
        y = np.array(list(START.values()))
        self.outer = [self.point(INSIDE, y)]
        for a, b in itertools.pairwise([*self.breaks, None]):
            for new in (new for time, new in events if time == a):
                y = np.array(
                    list(
                        (
                            dict(zip(START, y, strict=True))
                            | new(self.point(min(a + INSIDE, DAYS), y))
                        ).values()
                    )
                )
            if b is not None:
                options = {"rtol": 1e-10, "atol": 1e-13, "dense_output": True, "args": (a, b)}
                found = solve_ivp(self.slopes, (a, b), y, "DOP853", **options)
                y, self.pieces = found.y[:, -1], [*self.pieces, found.sol]
        self.outer.append(self.point(DAYS - INSIDE, y))

    def states(self, t):
        piece = np.searchsorted(self.breaks[1 : len(self.pieces)], t, side="right")
        if np.ndim(t) == 0:
            return self.pieces[piece](t)
        y = np.empty((len(START), len(t)))
        for k in np.unique(piece):
            y[:, piece == k] = self.pieces[k](t[piece == k])
        return y

    def point(self, t, y=None, nested=False):
        def delayed(lag, f, past):
            then = t - getattr(self.given, lag)
            before = past(np.minimum(then, 0)) if callable(past) else past or START["I"]
            if np.all(then <= 0) or (nested and lag == "illness"):  # no delay reads that one
                return before + 0 * t
            since = np.maximum(then, 0)
            z = self.point(since, nested=True) if lag == "illness" else self.plain(since)
            return np.where(then < 0, before, f(z))

        return self.own.complete(self.plain(t, y), delayed, lambda a: lambertw(a).real / a)

    def plain(self, t, y=None):
        states = dict(zip(START, self.states(t) if y is None else y, strict=True))
        controls = {name: u(t) for name, u in self.controls.items()}
        return SimpleNamespace(**vars(self.given), **states, **controls, t=t)

    def slopes(self, t, y, a, b):
        return list(self.own.rates(self.point(_inside(t, a, b), y)).values())

    def stretches(self, window):
        """The starts and the ends, as columns, of those in a window."""
        a, b, (first, last) = self.breaks[:-1], self.breaks[1:], window or (0, DAYS)
        inside = (first <= a) & (b <= last) & (b - a > 4 * INSIDE)
        return a[inside, None], b[inside, None]

    def at(self, time, f):
        return f(self.point(time + INSIDE))

    def final(self, f):
        return f(self.outer[1])

    def integral(self, f, window=None):
        (a, b), (places, weights) = self.stretches(window), np.polynomial.legendre.leggauss(24)
        times = a + (b - a) * (1 + places) / 2
        return f(self.point(times.ravel())) @ ((b - a) * weights / 2).ravel()

    def peak(self, f, window=None):
        a, b = self.stretches(window)
        times = _inside(a + (b - a) * np.linspace(0, 1, 33), a, b)
        values = f(self.point(times.ravel())).reshape(times.shape)
        found = [values.max(), *(() if window else map(f, self.outer))]
        for row in np.argsort(values.max(axis=1))[-6:]:
            k = values[row].argmax()
            span = times[row, max(k - 1, 0)], times[row, min(k + 1, 32)]
            found.append(-minimize_scalar(lambda t: -f(self.point(t)), bounds=span).fun)
        return float(max(found))

    def trough(self, f, window=None):
        return -self.peak(lambda z: -f(z), window)

    def reached(self, name):
        limited = self.own.limited(self, name)
        return self.peak(*limited) if isinstance(limited, tuple) else float(limited)

    def excesses(self):
        """How far each limit is exceeded, against its side."""
        return {name: self.reached(name) / self.own.bounds[name] - 1 for name in self.own.limits}


def _inside(t, a, b):
    margin = np.minimum(INSIDE, (b - a) / 2)
    return np.minimum(np.maximum(t, a + margin), b - margin)


def broken_rules(values, length, levels, min_dwell=0, max_changes=np.inf, initial=None):
    """The names of the checks that a schedule on equal pieces must fail."""
    runs = [length * len(list(run)) for _, run in itertools.groupby(values)]
    changes = len(runs) - 1 + (initial is not None and initial != values[0])
    broken = {
        "u.levels": not set(values) <= set(levels),
        "u.min_dwell": any(run < min_dwell * (1 - 1e-9) for run in runs[1:-1]),
        "u.max_changes": changes > max_changes,
    }
    return {name for name, so in broken.items() if so}
