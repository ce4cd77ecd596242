"""Seeded epidemics that combine what planners state, and SciPy's account of any policy for them.

Each formula takes a namespace of symbols for the solver, and of arrays for SciPy. Each limit lies a
little beyond what a reference policy reaches, so every problem that makes sense is feasible.
"""

import datetime as dt
import itertools
from functools import cached_property
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

import transcribe as tr

DAYS, FIRST, GROUPS = 60, dt.date(2021, 1, 4), ["young", "old"]
CONTACTS, SEEDS = np.array([[0.8, 0.2], [0.4, 0.5]]), np.array([0.012, 0.006])
KNOTS = np.array([0, 0.1, 0.25, 0.5])
EFFECTS, TARIFF = np.array([0, 0.15, 0.3, 0.45]), np.array([0, 0.01, 0.06, 0.25])
#: The reference policy holds this level, with these times.
LEVEL, TIMES = 0.2, {"opens": 12.0, "closes": 33.0, "check": 25.0}
#: A relative excess or error that SciPy may find in a certified answer: twice the tolerance.
ALLOWED = 2e-6


def choosers(rng):
    """Functions that draw one of some options, and some of some names."""

    def pick(*options):
        return options[rng.integers(len(options))]

    def some(*names, chance=0.25):
        return [name for name in names if rng.random() < chance]

    return pick, some


class Combination:
    """The choices that a seed makes."""

    def __init__(self, seed):
        pick, some = choosers(rng := np.random.default_rng(seed))
        self.dated, self.layout = pick(False, True), pick("vectors", "labels", "matrix")
        self.grid = pick("free", "free", "weekly", "weekly", "weekly", "breaks")
        suited = "max_rate" if self.grid == "free" else "max_step"
        self.gradual = pick(None, None, suited, suited, suited, pick("max_rate", "max_step"))
        self.most = (
            rng.uniform(0.005, 0.03) if self.gradual == "max_rate" else rng.uniform(0.04, 0.2)
        )
        self.initial, self.power = pick(None, LEVEL), pick(1, 1, 2, 1.5)
        self.effect, self.lockdown = pick(None, None, "linear", "cubic"), pick(False, False, True)
        self.costs = some("peak", "trough", "at", "window", "tariff")
        self.costs += some("variation", chance=0.05 if self.grid == "free" else 0.4)
        kinds = "beds", "lifted", "signal", "deadline", "chosen", "excess", "growth", "budget"
        self.limits = some(*kinds, "holiday", "dip", chance=0.22) or ["beds"]
        self.window = tuple(np.sort(rng.choice(np.arange(4, 56), 2, replace=False)).tolist())
        self.deadline, self.margin = float(rng.integers(15, DAYS + 1)), rng.uniform(0.01, 0.1)
        self.variables = ["opens", "closes"] * self.lockdown + ["check"] * ("chosen" in self.limits)

    def __str__(self):
        return str({key: value for key, value in vars(self).items() if key != "bounds"})

    @property
    def refusal(self):
        """What the ``ModelError`` must name, if the choices cannot go together."""
        if self.gradual and (self.gradual == "max_rate") != (self.grid == "free"):
            return f"{self.gradual}|variation"
        return "variation" if "variation" in self.costs and self.grid == "free" else None

    @property
    def reference(self):
        """A policy that meets every limit."""
        return {"u": LEVEL} | {name: TIMES[name] for name in self.variables}

    def rates(self, z):
        """Those of S and of I, each by group."""
        effect = z.table(z.u, EFFECTS, self.effect) if self.effect else z.u
        closed = np.where((z.t >= z.opens) & (z.t < z.closes), 0.8, 1) if self.lockdown else 1
        new = z.beta * (1 - effect) * closed * z.S * (z.contacts @ z.I)
        return -new, new - 0.25 * z.I

    def cost(self, m):
        """The objective, from the measures ``m`` of a problem or of a run."""
        (a, b), z = self.window, m.given
        terms = {
            "peak": lambda: 20 * m.peak(lambda z: z.ill),
            "trough": lambda: -5 * m.trough(lambda z: z.S[1], [(a, b)]),
            "at": lambda: -3 * m.at(z.deadline, lambda z: z.S[0]),
            "window": lambda: m.integral(lambda z: z.ill, [(0, a), (b, DAYS)]),
            "tariff": lambda: m.integral(lambda z: z.table(z.u, TARIFF, "linear")),
            "variation": lambda: m.variation(self.power),
        }
        total = m.integral(lambda z: z.u**2 + 0.1 * z.ill) + sum(terms[k]() for k in self.costs)
        return total + (0.03 * (z.closes - z.opens) if self.lockdown else 0)

    def limited(self, m, name):
        """What a limit keeps down: a number, or a formula along the trajectory and its windows."""
        (a, b), z = self.window, m.given
        return {
            "beds": lambda: (lambda z: z.ill, [(a, b), (b + 2, DAYS)]),
            "lifted": lambda: (lambda z: z.I[1], [(0, b)]),
            "signal": lambda: (lambda z: z.I[0], [(a, DAYS)]),
            "growth": lambda: (lambda z: z.growth, None),
            "holiday": lambda: (lambda z: z.u, [(a, b)]),
            "deadline": lambda: m.at(z.deadline, lambda z: 1 - z.S[1]),
            "chosen": lambda: m.at(z.check, lambda z: z.ill) - 1e-3 * (z.check - DAYS),
            "excess": lambda: m.peak(lambda z: z.ill) + 0.01 * m.integral(lambda z: z.u),
            "budget": lambda: m.integral(lambda z: z.u, [(a, b)]),
            "dip": lambda: m.peak(lambda z: 1 - z.S[0], [(a, b)]),
        }[name]()

    @cached_property
    def bounds(self):
        """Each limit's side, which the reference policy meets for either rate of contact."""
        runs = [Run(self, self.reference, {"beta": beta}) for beta in (0.5, 0.48)]
        return {k: max(run.reached(k) for run in runs) * (1 + self.margin) for k in self.limits}


class Stated:
    """A combination as a ``tr.Problem``."""

    def __init__(self, own):
        self.own, self.problem = own, tr.Problem((self.time(0, own), self.time(DAYS, own)))
        p = self.problem
        z = self.given = SimpleNamespace(t=p.t, beta=p.parameter("beta", 0.5), contacts=CONTACTS)
        z.deadline = p.parameter("deadline", self.time(own.deadline, own))
        z.table = lambda x, ys, kind: tr.interp(x, KNOTS, ys, interpolation=kind)
        if own.layout == "matrix":
            z.S, z.I = p.state("X", initial=[1 - SEEDS, SEEDS], size=(2, 2))
        elif own.layout == "labels":
            seeds = pd.Series(SEEDS, GROUPS)
            z.S, z.I = p.state("S", initial=1 - seeds), p.state("I", initial=seeds)
            z.contacts = p.parameter("C", pd.DataFrame(CONTACTS, GROUPS, GROUPS).iloc[::-1, ::-1])
        else:
            z.S, z.I = p.state("S", initial=1 - SEEDS, size=2), p.state("I", initial=SEEDS, size=2)
        week = dt.timedelta(weeks=1) if own.dated else 7
        grid = {
            "weekly": {"every": week},
            "breaks": {"pieces": 3, "free_breaks": True, "min_length": week},
        }
        changes = {own.gradual: own.most} if own.gradual else {}
        grid = tr.PiecewiseConstant(**grid[own.grid]) if own.grid in grid else None
        z.u = p.control("u", bounds=(0, 0.5), grid=grid, initial=own.initial, **changes)
        for name in own.variables:
            setattr(z, name, p.variable(name, bounds=(self.time(2, own), self.time(55, own))))
        if own.lockdown:
            p.subject_to(z.closes >= z.opens + week)
        rates, z.ill = own.rates(z), z.I.sum()
        p.dynamics(
            {"X": np.stack(rates)}
            if own.layout == "matrix"
            else dict(zip("SI", rates, strict=True))
        )
        z.growth = p.rate(z.ill)
        for name in own.limits:
            self.limit(name, own.limited(self, name), own.bounds[name])
        p.subject_to(z.ill <= p.parameter("cap", np.inf), name="cap")
        p.minimize(own.cost(self))

    @staticmethod
    def time(day, own):
        return FIRST + dt.timedelta(day) if own.dated and np.isscalar(day) else day

    def during(self, windows):
        return windows and [tuple(self.time(day, self.own) for day in pair) for pair in windows]

    def limit(self, name, limited, bound):
        p, (a, b) = self.problem, self.during([self.own.window])[0]
        if not isinstance(limited, tuple):
            return p.subject_to(limited <= bound, name=name)
        body, during = limited[0](self.given), self.during(limited[1])
        if name == "lifted":
            bound, during = tr.where(p.t < b, bound, np.inf), None
        elif name == "signal":
            times = [self.time(0, self.own), a]
            bound, during = p.signal("beds", times, [np.inf, bound], interpolation="step"), None
        return p.subject_to(body <= bound, name=name, during=during)

    def at(self, time, f):
        return self.problem.at(time, f(self.given))

    def integral(self, f, windows=None):
        return self.problem.integral(f(self.given), during=self.during(windows))

    def peak(self, f, windows=None):
        return self.problem.peak(f(self.given), during=self.during(windows))

    def trough(self, f, windows=None):
        return self.problem.trough(f(self.given), during=self.during(windows))

    def variation(self, power):
        return self.problem.variation(self.given.u, power=power)


class Run:
    """A ``tr.Policy``, or a dict of numbers, on a combination's dynamics; by SciPy."""

    def __init__(self, own, policy, values=()):
        held = isinstance(policy, dict)
        times = {name: (policy if held else policy.variables)[name] for name in own.variables}
        self.own, self.u = own, (lambda t: policy["u"] + 0 * t) if held else policy["u"]
        self.given = SimpleNamespace(
            **{"beta": 0.5, "deadline": own.deadline, "cap": np.inf} | dict(values) | times
        )
        a, b = own.window
        marks = [0, a, b, b + 2, DAYS, *times.values(), *(() if held else policy.breaks)]
        self.breaks, self.pieces, y = np.unique(marks), [], np.r_[1 - SEEDS, SEEDS]
        for a, b in itertools.pairwise(self.breaks):
            options = {"rtol": 1e-11, "atol": 1e-14, "dense_output": True, "args": (a, b)}
            found = solve_ivp(self.slopes, (a, b), y, "DOP853", **options)
            y, self.pieces = found.y[:, -1], [*self.pieces, (a, b, found.sol)]

    def point(self, t, y, a, b):
        t = np.clip(t, a + min(1e-12, (b - a) / 2), b - min(1e-12, (b - a) / 2))
        z = SimpleNamespace(**vars(self.given), t=t, u=self.u(t), S=y[:2], I=y[2:], ill=y[2] + y[3])
        z.contacts, z.table = CONTACTS, _table
        z.slopes = self.own.rates(z)
        z.growth = z.slopes[1].sum(axis=0)
        return z

    def slopes(self, t, y, a, b):
        return np.concatenate(self.point(t, y, a, b).slopes)

    def parts(self, f, windows):
        """Each piece in some windows, and a formula on it as a function of time."""
        for a, b, states in self.pieces:
            if any(start < (a + b) / 2 < end for start, end in windows or [(0, DAYS)]):
                yield a, b, lambda t, a=a, b=b, states=states: f(self.point(t, states(t), a, b))

    def at(self, time, f):
        *_, (_, _, value) = (part for part in self.parts(f, None) if part[0] <= time)
        return value(time)

    def integral(self, f, windows=None):
        """By Gauss's rule on panels so short that a table's knots cost it little."""
        places, weights = np.polynomial.legendre.leggauss(4)
        places, weights = (
            ((np.arange(200)[:, None] + (1 + places) / 2) / 200).ravel(),
            np.tile(weights / 400, 200),
        )
        return sum(
            (b - a) * (g(a + (b - a) * places) @ weights) for a, b, g in self.parts(f, windows)
        )

    def peak(self, f, windows=None):
        sampled = [(np.linspace(a, b, 65), g) for a, b, g in self.parts(f, windows)]
        highest = sorted(
            ((g(t).max(), g(t).argmax(), t, g) for t, g in sampled), key=lambda each: -each[0]
        )
        found = [value for value, *_ in highest]
        for _, k, t, g in highest[:8]:
            span = t[max(k - 1, 0)], t[min(k + 1, 64)]
            found.append(-minimize_scalar(lambda s, g=g: -g(s), bounds=span, method="bounded").fun)
        return max(found)

    def trough(self, f, windows=None):
        return -self.peak(lambda z: -f(z), windows)

    def steps(self):
        """The control's change at each break."""
        ends = np.array([[g(a), g(b)] for a, b, g in self.parts(lambda z: z.u, None)])
        first = ends[0, 0] if self.own.initial is None else self.own.initial
        return abs(ends[:, 0] - np.r_[first, ends[:-1, 1]])

    def variation(self, power):
        return (self.steps() ** power).sum()

    def reached(self, name):
        limited = self.own.limited(self, name)
        return self.peak(*limited) if isinstance(limited, tuple) else limited

    def excesses(self):
        """How far each limit is exceeded, against its side."""
        own, z = self.own, self.given
        found = {name: self.reached(name) / own.bounds[name] - 1 for name in own.limits}
        found["cap"] = self.peak(lambda z: z.ill) / z.cap - 1
        found["bounds"] = self.peak(lambda z: abs(z.u - 0.25)) / 0.25 - 1
        if own.lockdown:
            found["length"] = (z.opens + 7 - z.closes) / DAYS
        if own.gradual == "max_step":
            found["max_step"] = self.steps().max() / own.most - 1
        elif own.gradual:
            times = np.linspace(0, DAYS, 6001)
            found["jump"] = self.steps().max()
            found["max_rate"] = abs(np.diff(self.u(times)) / np.diff(times)).max() / own.most - 1
        return found


def _table(x, ys, kind):
    return np.interp(x, KNOTS, ys) if kind == "linear" else CubicSpline(KNOTS, ys)(x)
