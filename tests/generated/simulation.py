"""A policy on the true dynamics, by NumPy and SciPy alone.

All steps of Dormand and Prince's eighth-order formula are taken at once, as arrays, and Newton's
method joins them up. That gives the result of stepping one by one, some fifty times sooner.
Delayed states are read from the last such path, until that no longer changes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from scipy.integrate import DOP853

from .spec import Gradual, Plan, Spec, evaluated

#: A limit that binds at the ends of a piece bulges between them, so nodes are needed there.
STEPS_PER_PIECE = 4
#: A step's relative error, by halving. A thousand of them stay far below the solver's 1e-6.
STEP_ERROR = 1e-11
#: A relative gap between steps that is mere rounding.
JOINED = 2e-14
#: The relative noise in a step: a few times the gap that is left.
NOISE = 1e-13
#: Newton's method needs three or four iterations; after these, steps are taken one by one.
MOST_ITERATIONS = 12
#: Of forward differences. Their error only slows Newton's method.
DIFFERENCE = 1e-7
#: Only a wild policy needs more than this, and it would take minutes.
MOST_REFINEMENTS, MOST_STEPS = 8, 100_000
#: A peak between nodes is sought near this many of the highest samples. Two rounds of this many
#: points place it within 1/250 of a step.
PEAKS, ROUNDS, POINTS = 64, 2, 33
#: Where a step is sampled, in (-1, 1), for a polynomial that is as accurate as the step.
PLACES = np.polynomial.chebyshev.chebpts1(9)
#: Each pass through a delay smooths a break by one order; halving finds the later ones.
ECHOES = 3
#: The error of the past falls as 1 / n! with the sweeps.
MOST_SWEEPS = 100


class Unresolved(ArithmeticError):
    """The policy overflows, or makes the dynamics too stiff for these steps."""


@dataclass(frozen=True)
class Path:
    """The states ``x`` (state, node) under a plan, at the times ``nodes``."""

    spec: Spec
    plan: Plan
    nodes: np.ndarray
    x: np.ndarray
    #: Times closer than this may be one and the same in the units of the stated problem.
    resolution: float
    #: For delays: the states at the ``PLACES``, as (state, place, step).
    past: np.ndarray | None = None

    def _named(self, t, x, inputs):
        named = dict(zip(self.spec.initial, x, strict=True)) | inputs
        constants = self.spec.parameters | self.plan.variables
        return SimpleNamespace(t=t, tf=self.nodes[-1], **named, **constants)

    def point(self, t, x, inputs=None):
        """The argument of a formula."""
        z = self._named(t, x, inputs or self.inputs(t))
        vars(z).update(self.spec.roots.solved(z))
        return z

    def inputs(self, t):
        """The controls and the delayed values."""
        delayed = {name: self._delayed(delay, t) for name, delay in self.spec.delays.items()}
        return self.plan.controls(t) | delayed

    @cached_property
    def _polynomials(self):
        return np.einsum("dp,xps->dxs", np.linalg.inv(np.vander(PLACES)), self.past)

    def _delayed(self, delay, t):
        then = t - evaluated(delay.by, SimpleNamespace(**self.spec.parameters))
        since = np.maximum(then, 0)
        step = np.searchsorted(self.nodes[1:-1], since, side="right")
        place = 2 * (since - self.nodes[step]) / np.diff(self.nodes)[step] - 1
        x = np.where(then < 0, self.x[:, :1], np.polyval(self._polynomials[..., step], place))
        value = delay.of(self._named(since, x, self.plan.controls(since)))
        if delay.history is None:
            return value
        return np.where(then < 0, evaluated(delay.history, np.minimum(then, 0)), value)

    def jumped(self, x, times):
        """The states after the jumps, if any, at these times."""
        for time, new in jumps(self.spec, self.plan, self.nodes[-1], self.resolution):
            if (now := times == time).any():
                later = min(time + self.resolution, self.nodes[-1])
                values = new(self.point(np.full_like(times, later), x))
                rows = zip(self.spec.initial, x, strict=True)
                x = np.array([np.where(now, values.get(name, row), row) for name, row in rows])
        return x

    def inside(self, a, b, fractions):
        """Times (fraction, step), kept off the steps' ends so that a jump is read from within."""
        margin = np.minimum(self.resolution, (b - a) / 2)
        return np.clip(a + np.multiply.outer(fractions, b - a), a + margin, b - margin)

    def advance(self, x, a, b, jump=True):
        """The states (state, ..., step) after a step from each a to its b, and its cost.

        A step starts with the jumps at a.
        """
        times, x = self.inside(a, b, DOP853.C), self.jumped(x, a) if jump else x
        controls = {n: u.reshape(times.shape) for n, u in self.inputs(times.ravel()).items()}
        slopes = np.empty((len(times), len(x) + 1, *x.shape[1:]))
        for i, t in enumerate(times):
            stage = x + (b - a) * np.tensordot(DOP853.A[i, :i], slopes[:i, :-1], 1)
            z = self.point(t, stage, {name: u[i] for name, u in controls.items()})
            rates = self.spec.rates(z)
            for row, name in enumerate(self.spec.initial):
                slopes[i, row] = rates[name]
            slopes[i, -1] = self.spec.running(z)
        change = (b - a) * np.tensordot(DOP853.B, slopes, 1)
        return x + change[:-1], change[-1]

    def at(self, times):
        """The argument of a formula at any times."""
        early, times = times < 0, np.clip(times, 0, self.nodes[-1])
        step = np.searchsorted(self.nodes[1:-1], times, side="right")
        x = self.advance(self.x[:, step], self.nodes[step], times)[0]
        x = self.jumped(x, np.where(times == self.nodes[-1], times, np.nan))
        return self.point(times, np.where(early, self.x[:, :1], x))

    @cached_property
    def stepped(self):
        return self.advance(self.x[:, :-1], self.nodes[:-1], self.nodes[1:])

    @cached_property
    def samples(self):
        """The argument of a formula at the start and at the end of each step, in order."""
        times = self.inside(self.nodes[:-1], self.nodes[1:], np.array([0.0, 1.0])).T.ravel()
        x = np.stack([self.jumped(self.x[:, :-1], self.nodes[:-1]), self.stepped[0]], axis=-1)
        return self.point(times, x.reshape(len(x), -1))

    @cached_property
    def end(self):
        """The argument of a formula at the final time."""
        return self.point(self.nodes[-1:], self.jumped(self.stepped[0][:, -1:], self.nodes[-1:]))

    def windows(self, limit):
        """Those of a limit, as (2, window)."""
        ends = [[evaluated(time, self.end) for time in pair] for pair in limit.during]
        return np.reshape(ends or [0, self.nodes[-1]], (-1, 2)).T

    def highest(self, function, windows=None):
        """A function's greatest value, in some windows or at any time, and the time."""
        starts, ends = np.array([[0], self.nodes[-1:]]) if windows is None else windows
        if (starts == ends).all():
            return float(function(self.at(starts + self.resolution)).item()), float(starts[0])
        times, values = self.samples.t, function(self.samples)
        middles = times.reshape(-1, 2).mean(axis=1, keepdims=True)
        inside = ((starts < middles) & (middles < ends)).any(axis=1)
        times, values = times[inside.repeat(2)], values[inside.repeat(2)]
        # Samples come in pairs, at the two ends of a step; a peak is in a step beside a high one.
        steps = np.argsort(values.reshape(-1, 2).max(axis=1))[-PEAKS:]
        a, b = times[2 * steps], times[2 * steps + 1]
        for _ in range(ROUNDS):
            grid = np.linspace(a, b, POINTS)
            found = function(self.at(grid.ravel())).reshape(grid.shape)
            times, values = np.append(times, grid), np.append(values, found)
            top, spacing = a + (b - a) * found.argmax(axis=0) / (POINTS - 1), (b - a) / (POINTS - 1)
            a, b = np.maximum(top - spacing, a), np.minimum(top + spacing, b)
        if self.spec.jumps:  # one at an end of the horizon has a side in no step
            outer = np.array(
                [-1.0] * int(starts.min() <= 0)
                + [self.nodes[-1]] * int(ends.max() >= self.nodes[-1])
            )
            if len(outer):
                times, values = (
                    np.append(times, outer.clip(0)),
                    np.append(values, function(self.at(outer))),
                )
        return float(values.max()), float(times[values.argmax()])

    def changes(self, control):
        """The sizes of a control's changes from one sample to the next, and the times between."""
        times, values = self.samples.t, getattr(self.samples, control)
        before = self.spec.gradual.get(control, Gradual()).initial
        return abs(np.diff(values, prepend=values[0] if before is None else before)), np.diff(
            times, prepend=0
        )

    @cached_property
    def measured(self):
        """The value of each of the measures."""

        def value(kind, of, power):
            if kind == "variation":
                return (self.changes(of)[0] ** power).sum()
            sign = 1 if kind == "peak" else -1
            return sign * self.highest(lambda z: sign * getattr(z, of))[0]

        return {name: value(**vars(measure)) for name, measure in self.spec.measures.items()}

    @property
    def terminal(self):
        return np.sum(self.spec.terminal(SimpleNamespace(**vars(self.end), **self.measured)))

    @property
    def cost(self):
        return float(self.stepped[1].sum() + self.terminal)

    @property
    def gross_cost(self):
        """The cost without cancellation between its terms."""
        return float(abs(self.stepped[1]).sum() + abs(self.terminal))

    @cached_property
    def sizes(self):
        """What an error in each state is measured against, at each node."""
        floor = [np.finfo(float).tiny if n in self.spec.amounts else 1 for n in self.spec.initial]
        return np.maximum(abs(self.x), np.array(floor)[:, None])

    @property
    def gaps(self):
        """Where each step ends, less where the next one starts."""
        return self.stepped[0] - self.x[:, 1:]

    @property
    def jump(self):
        """The sum of the relative gaps, in the state for which it is greatest."""
        return float((abs(self.gaps) / self.sizes[:, 1:]).sum(axis=1).max())

    def peak(self, name):
        """The greatest magnitude of a state, a control or a variable."""
        return float(np.max(np.abs(getattr(self.samples, name))))

    def pushed(self, pushes):
        """The path after a push (state, step) at the end of each step, to first order."""
        count, deltas = len(self.x), DIFFERENCE * self.sizes[:, :-1]
        lanes = self.x[:, None, :-1] + np.eye(count)[:, :, None] * deltas
        moved = self.advance(lanes, self.nodes[:-1], self.nodes[1:])[0]
        jacobians = np.moveaxis((moved - self.stepped[0][:, None]) / deltas, -1, 0)
        changes = [np.zeros(count)]
        for jacobian, push in zip(jacobians, pushes.T, strict=True):
            changes.append(jacobian @ changes[-1] + push)
        return replace(self, x=self.x + np.transpose(changes))

    def shaken(self):
        """The path under fresh rounding noise. What differs between the two is not known."""
        signs = np.random.default_rng(0).choice([-1, 1], self.gaps.shape)
        noise = NOISE + self.resolution / self.nodes[-1]
        return self.pushed(noise * signs * self.sizes[:, 1:])


def jumps(spec, plan, tf, resolution):
    """Each time and its formula, in the order stated. Rounding does not move one off an end."""
    z = SimpleNamespace(tf=tf, **spec.parameters, **plan.variables)
    stated = [(evaluated(time, z), jump.new) for jump in spec.jumps for time in jump.times]
    return [(tf if time > tf - resolution else max(time, 0), new) for time, new in stated]


def follow(spec, plan, tf=None, resolution=0.0, restart=False):
    """A plan's ``Path``: open-loop, or with each step restarted from the plan's own states."""
    tf = spec.horizon if tf is None else tf
    resolution = max(resolution, 8 * np.spacing(tf))
    chosen = [plan.variables[name] for name in spec.times]
    chosen += [time for time, _ in jumps(spec, plan, tf, resolution)]
    breaks = np.unique(np.clip([0, tf, *plan.breaks, *chosen], 0, tf))
    constants, marks = SimpleNamespace(**spec.parameters), np.array(spec.marks)
    lags = [0, *(evaluated(delay.by, constants) for delay in spec.delays.values())]
    for _ in range(ECHOES):
        marks = np.unique(np.add.outer(np.union1d(marks, breaks), lags))
    even = np.linspace(0, tf, spec.steps + 1)
    nodes = np.unique(np.clip([*_split(breaks, STEPS_PER_PIECE), *even, *marks], 0, tf))
    first = np.array([evaluated(value, constants) for value in spec.initial.values()], dtype=float)
    for _ in range(MOST_REFINEMENTS):
        x = np.repeat(first[:, None], len(nodes), axis=1)
        if plan.states:  # without restarts, these are only where Newton's method begins
            own = plan.states(nodes[1:])
            for row, name in enumerate(spec.initial):
                x[row, 1:] = own[name]
        path = Path(spec, plan, nodes, x, resolution)
        with np.errstate(all="ignore"):
            if spec.delays:
                path = _remembered(path, restart)
            elif not restart:
                path = _joined(path)
            coarse = _coarse(path)
        if not coarse.any():
            return path
        nodes = np.union1d(nodes, _split(nodes, STEPS_PER_PIECE, coarse))
        if len(nodes) > MOST_STEPS or not np.isfinite(path.x).all():
            break
    raise Unresolved("the judge cannot follow this policy")


def _split(nodes, parts, chosen=slice(None)):
    starts, lengths = nodes[:-1][chosen], np.diff(nodes)[chosen]
    return (starts[:, None] + lengths[:, None] * np.arange(parts) / parts).ravel()


def _joined(path):
    for _ in range(MOST_ITERATIONS):
        if (abs(path.gaps) <= JOINED * path.sizes[:, 1:]).all():
            return path
        path = path.pushed(path.gaps)
    x, nodes = path.x.copy(), path.nodes[:, None]
    for k in range(len(nodes) - 1):
        x[:, [k + 1]] = path.advance(x[:, [k]], nodes[k], nodes[k + 1])[0]
    return replace(path, x=x)


def _remembered(path, restart):
    """The path whose past is its own."""
    a, lengths = path.nodes[:-1], np.diff(path.nodes)
    starts, ends = np.tile(a, len(PLACES)), (a + np.outer(1 + PLACES, lengths / 2)).ravel()
    path = replace(path, past=np.repeat(path.x[:, None, :-1], len(PLACES), axis=1))
    for _ in range(MOST_SWEEPS):
        path = path if restart else path.pushed(path.gaps)
        past = path.advance(np.tile(path.x[:, :-1], len(PLACES)), starts, ends)[0]
        old, path = path.past, replace(path, past=past.reshape(path.past.shape))
        if (abs(path.past - old) <= STEP_ERROR * path.sizes[:, None, :-1]).all():
            return path
        if not np.isfinite(past).all():
            break
    raise Unresolved("the judge cannot follow this policy through its delays")


def _coarse(path):
    """Whether each step differs from two of half the length."""
    a, b = path.nodes[:-1], path.nodes[1:]
    half, early = path.advance(path.x[:, :-1], a, (a + b) / 2)
    x, late = path.advance(half, (a + b) / 2, b, jump=False)
    # Rounding of times blurs a narrow pulse, and shorter steps cannot help that.
    blur = np.minimum(path.resolution / (b - a), 1)
    allowed = STEP_ERROR * path.sizes[:, 1:] + blur * abs(x - path.x[:, :-1])
    states = (abs(x - path.stepped[0]) <= allowed).all(axis=0)
    allowed = STEP_ERROR * path.gross_cost + blur * abs(early + late)
    return ~(states & (abs(early + late - path.stepped[1]) <= allowed))
