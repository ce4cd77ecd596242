"""A ``Spec`` stated through the public interface, in a user's units, and the answer read back."""

import functools
import itertools
import operator
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

import transcribe as tr

from .spec import Gradual, Limit, Plan, evaluated


@dataclass(frozen=True)
class Frame:
    """How a problem is put. A stated number is its unit times the natural one."""

    units: dict = field(default_factory=dict)
    time: float = 1.0
    cost: float = 1.0  # negative to maximise
    epoch: float = 0.0  # added to natural time
    fixed_cost: float = 0.0  # added to the natural cost
    order: int | None = None  # seeds a shuffle of the declarations
    guesses: dict = field(default_factory=dict)
    #: Times at which integrals and path limits are cut into windows.
    cuts: tuple = ()
    #: Whether path limits are stated through peaks, and final values through values at a time.
    by_peaks: bool = False
    #: A state and a weight. The integral of its rate is added to the cost, and its rise taken off.
    telescoped: tuple = ()
    method: str | None = None

    def unit(self, name):
        return self.units.get(name, 1.0)

    def stated_time(self, t):
        return self.time * self.epoch + self.time * t

    def natural_time(self, t):
        return (t - self.time * self.epoch) / self.time if self.time != 1 or self.epoch else t

    def stated_cost(self, cost):
        return self.cost * (cost + self.fixed_cost)

    def natural_cost(self, cost):
        return cost / self.cost - self.fixed_cost


def state(spec, frame):
    """The ``tr.Problem``."""
    rng = np.random.default_rng(frame.order)

    def ordered(names):
        return list(names) if frame.order is None else rng.permutation(list(names)).tolist()

    p = tr.Problem(_horizon(spec, frame))
    z = SimpleNamespace(t=frame.natural_time(p.t), tf=frame.natural_time(p.tf))
    for name in ordered(spec.parameters):
        setattr(z, name, p.parameter(name, spec.parameters[name]))
    for name in ordered([*spec.initial, *spec.controls, *spec.variables]):
        setattr(z, name, _declare(p, spec, frame, name, z) / frame.unit(name))
    for name in ordered(spec.delays):
        setattr(z, name, _delayed(p, spec.delays[name], frame, z))
    for name, symbol in _roots(p, spec, frame, ordered(spec.roots.guesses)).items():
        setattr(z, name, symbol / frame.unit(name))
    residuals = spec.roots.residuals(z)
    for k in ordered(range(len(residuals))):
        p.equation(residuals[k] == 0)
    for jump in spec.jumps:  # their order has a meaning
        times = [frame.stated_time(evaluated(time, z)) for time in jump.times]
        p.jump(times, {name: frame.unit(name) * new for name, new in jump.new(z).items()})
    rates = spec.rates(z)
    p.dynamics({name: frame.unit(name) / frame.time * rates[name] for name in ordered(rates)})
    for name in ordered(name for name in spec.limits if "." not in name):
        _limit(p, spec, frame, name, z)
    end = SimpleNamespace(**vars(z) | {name: p.final(getattr(z, name)) for name in spec.initial})
    for name, measure in spec.measures.items():
        power = {"power": measure.power} if measure.kind == "variation" else {}
        value = getattr(p, measure.kind)(p[measure.of], **power)
        setattr(end, name, value / frame.unit(measure.of) ** measure.power)
    running = spec.running(z) / frame.time
    cost = sum(p.integral(running, during=each) for each in _parts(frame)) + spec.terminal(end)
    if frame.telescoped:
        x, weight = getattr(z, frame.telescoped[0]), frame.telescoped[1]
        cost += weight * (p.integral(p.rate(x)) - p.final(x) + p.initial(x))
    (p.minimize if frame.cost > 0 else p.maximize)(frame.stated_cost(cost))
    return p


def _delayed(p, delay, frame, z):
    def history(t):
        return delay.history(frame.natural_time(t))

    past = history if callable(delay.history) else delay.history
    return p.delayed(delay.of(z), frame.time * evaluated(delay.by, z), history=past)


def _roots(p, spec, frame, names):
    guesses = [frame.unit(n) * frame.guesses.get(n, spec.roots.guesses[n]) for n in names]
    if spec.roots.vector:
        return dict(zip(names, p.algebraic("roots", guesses, size=len(names)), strict=True))
    symbols = {}
    for name, guess in zip(names, guesses, strict=True):
        bounds = spec.limits.get(f"{name}.bounds", Limit(name))
        sides = [side and frame.unit(name) * side for side in (bounds.lower, bounds.upper)]
        symbols[name] = p.algebraic(name, guess, tuple(sides) if bounds.sides else None)
    return symbols


def _parts(frame):
    """Windows that cover all time."""
    edges = [None, *map(frame.stated_time, frame.cuts), None]
    return list(itertools.pairwise(edges)) if frame.cuts else [None]


def _limit(p, spec, frame, name, z):
    limit, during = spec.limits[name], None
    element = spec.roots.vector and limit.of in spec.roots.guesses
    body = frame.unit(limit.of) * getattr(z, limit.of) if element else p[limit.of]
    ((sign, formula),) = limit.sides
    side = frame.unit(limit.of) * evaluated(formula, z)
    windows = [[frame.stated_time(evaluated(t, z)) for t in pair] for pair in limit.during]
    if limit.at_end:
        body = p.at(p.tf, body) if frame.by_peaks else p.final(body)
    elif limit.during and limit.during[0][0] is limit.during[0][1]:
        body = p.at(windows[0][0], body)
    elif limit.by_infinity:
        inside = functools.reduce(operator.or_, ((p.t >= a) & (p.t < b) for a, b in windows))
        side = tr.where(inside, side, sign * np.inf)
    elif frame.by_peaks and not callable(formula):
        body = (p.peak if sign > 0 else p.trough)(body, during=windows or None)
    else:
        during = windows or (_parts(frame) if frame.cuts else None)
    p.subject_to(body <= side if sign > 0 else body >= side, name=name, during=during)


def _horizon(spec, frame):
    start = frame.stated_time(0.0)
    if not spec.free_time:
        return start, frame.stated_time(spec.horizon)
    guess = frame.stated_time(frame.guesses["tf"]) if "tf" in frame.guesses else None
    return start, tr.FreeTime(*map(frame.stated_time, spec.free_time), guess=guess)


def _declare(p, spec, frame, name, z):
    def stated(value):
        return None if value is None else frame.unit(name) * evaluated(value, z)

    bounds, final = (spec.limits.get(f"{name}.{end}", Limit(name)) for end in ("bounds", "final"))
    options = {
        "bounds": (stated(bounds.lower), stated(bounds.upper)) if bounds.sides else None,
        "guess": stated(frame.guesses.get(name)),
    }
    if name in spec.initial:
        return p.state(name, stated(spec.initial[name]), stated(final.lower), **options)
    if name in spec.variables:
        return p.variable(name, **options)
    pieces, gradual = spec.controls[name], spec.gradual.get(name, Gradual())
    options |= {"max_step": stated(gradual.max_step), "initial": stated(gradual.initial)}
    options |= {"max_rate": gradual.max_rate and stated(gradual.max_rate) / frame.time}
    if gradual.levels:
        options["levels"] = [stated(level) for level in gradual.levels]
        options["min_dwell"] = gradual.min_dwell and frame.time * gradual.min_dwell
        options["max_changes"] = gradual.max_changes
    return p.control(name, grid=tr.PiecewiseConstant(pieces=pieces) if pieces else None, **options)


def read_plan(spec, frame, solution):
    """A solution's policy and states, in natural units."""

    def curves(source, names):
        return lambda t: {n: source[n](frame.stated_time(t)) / frame.unit(n) for n in names}

    return Plan(
        curves(solution.policy, spec.controls),
        tuple(frame.natural_time(solution.policy.breaks)),
        {name: solution.variables[name] / frame.unit(name) for name in spec.variables},
        curves(solution, spec.initial),
    )
