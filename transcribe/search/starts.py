"""Starts from the model alone.

Each constant policy here is (share of the way across the bounds, distance from zero if there are
no bounds, factor on a free horizon).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..model.arrays import Bools, Floats
from ..model.case import Case
from ..model.clock import Clock
from ..model.piecewise import Piecewise
from ..simulation.amounts import controllable, nonnegative
from ..simulation.plan import Plan
from ..simulation.sizes import plausible
from ..simulation.trajectory import ROUGH, Trajectory
from ..transcription import guess
from ..transcription.guess import Start

#: The first policy is near zero; the others stand in if its trajectory is not finite.
_FIRST = (None, 0.0), (0.5, 1.0), (0.15, 0.1), (0.85, -1.0)
#: Later policies cross the bounds, and a free horizon's powers of ten.
_LATER = (0.5, 1, 3), (0.85, -1, 1 / 3), (0.15, 0.1, 10), (0.7, 10, 0.1)
#: One on each side of the middle, but not at equal distances, to be clear of any symmetry.
_SPREAD = (0.4, 1.0), (0.8, -1.0)
#: Just inside the bounds, as a barrier needs. So many controls are put there one by one.
_NEAR_BOUNDS, _FEW_CONTROLS = (0.02, 0.98), 4
#: Ever stronger constant policies, from the middle to a bound; or, with none, by doubling.
_CONSTANT_POLICIES = [
    (fraction, 2.0**k) for k, fraction in enumerate(np.linspace(0.5, 0.99, 8).tolist())
]
#: So many bisections find a limit that lies at a hundredth of a constant policy, to 5 %.
_BISECTIONS = 12
#: How many random corners of the controls' box are tried, beside the lowest and the highest.
_CORNERS = 4
#: The pieces of a random policy: enough to go round and about, and few enough not to cancel.
_RANDOM_PIECES = 8
#: The factors on a free horizon that are far beyond the later policies'; and the policies for each.
_STRETCHES, _FRACTIONS = (30, 1e3, 1e5, 1e-3), (0.1, 0.7, 0.9)
#: A state runs away if it grows by this factor over the second half of the horizon.
_RUNAWAY = 1e3
#: A simulation that leaves the states' bounds by this many of their sizes is of no use as a start.
_FAR_OUTSIDE = 10
#: States that would stay where they are move by these shares, if their rates are not finite there.
_SHIFTS = 0, 0.1, -0.1


def default_starts(case: Case, clock: Clock) -> Iterator[Start]:
    """The most promising first. Only that one may not be finite, and then there are no others."""
    plans, ways = [guess.plan(case, *policy) for policy in _FIRST], _state_guesses(case)
    made = (next(filter(None, (way(case, plan, clock) for plan in plans)), None) for way in ways)
    if not (first := next(found := filter(None, made), None)):
        yield Start(guess.linear_guess(case, plans[0]))
        return
    late = [first] * _runs_away(first)
    yield from map(Start, itertools.chain([] if late else [first], found, late))
    # A free final time makes a different start even of the user's own guesses.
    for fraction, step, stretch in _LATER:
        plan = guess.plan(case, fraction, step, stretch, own=case.model.horizon.free)
        yield from map(Start, filter(None, (way(case, plan, clock) for way in ways)))


def spread(case: Case, clock: Clock) -> Iterator[Start]:
    """Starts with the controls well inside their bounds."""
    for plan in (guess.plan(case, *policy) for policy in _SPREAD):
        made = filter(None, (way(case, plan, clock) for way in _state_guesses(case)))
        yield from map(Start, itertools.islice(made, 1))


def cautious(first: Trajectory, clock: Clock) -> list[Start]:
    """A start with controls near their bounds, if that keeps the limits better than ``first``."""
    case, best, bounded, model = first.case, first, bounded_controls(first.case), first.case.model
    controls = [i for i, d in enumerate(model.of("control")) if bounded[model.rows[d.name]].all()]
    extremes = [guess.plan(case, fraction, own=False).controls for fraction in _NEAR_BOUNDS]
    for group in [[i] for i in controls] if len(controls) <= _FEW_CONTROLS else [controls]:
        plan = best.plan
        for other in extremes if state_violation(best) else ():
            mixed = tuple(other[i] if i in group else own for i, own in enumerate(plan.controls))
            trial = _simulated(case, replace(plan, controls=mixed), clock)
            best = trial if trial and state_violation(trial) < state_violation(best) else best
    return [] if best is first else [Start(best)]


def mildest_constant(first: Trajectory, clock: Clock) -> list[Start]:
    """The mildest constant policy that meets the constraints, if any does."""
    plans = _constant_plans(first.case)
    runs = filter(None, (_simulated(first.case, plan, clock) for plan in plans))
    return list(itertools.islice(map(Start, filter(feasible, runs)), 1))


def cheapest_constant(first: Trajectory, clock: Clock) -> list[Start]:
    """As far from idle towards the cheapest constant policy as the constraints allow.

    There is none unless that costs less than ``first``.
    """
    case, best, idle = first.case, first, guess.plan(first.case, None, own=False)
    runs = filter(None, (_simulated(case, plan, clock) for plan in _constant_plans(case)))
    target = min([first, *runs], key=lambda each: each.cost)
    if target is first:
        return []
    share = change = 1.0
    for _ in range(_BISECTIONS):
        pairs = zip(idle.controls, target.plan.controls, strict=True)
        mixed = (Piecewise(a.breaks, a.values + share * (b.values - a.values)) for a, b in pairs)
        trial, change = _simulated(case, replace(idle, controls=tuple(mixed)), clock), change / 2
        if trial and feasible(trial):
            best = trial if trial.cost < best.cost else best
            if share == 1:
                break
            share += change
        else:
            share -= change
    return [] if best is first else [Start(best)]


def extreme(case: Case, clock: Clock) -> Iterator[Start]:
    """Starts that a search for any feasible policy must try before it gives up.

    One is the best of some policies at the controls' bounds. Another varies at random over time,
    as it takes to steer a car sideways. A free horizon is also tried at far other lengths.
    """
    rng, horizon = np.random.default_rng(0), case.model.horizon
    low, high = (guess.plan(case, f, step, own=False) for f, step in ((0.0, -1.0), (1.0, 1.0)))

    def between(pieces: int, share: Callable[[tuple[int, int]], Floats]) -> Plan:
        breaks, controls = np.linspace(horizon.start, case.end(low.statics), pieces + 1), []
        for a, b in zip(low.controls, high.controls, strict=True):
            shares = share((len(a), pieces))[..., None]
            controls.append(Piecewise(breaks, a.values + (b.values - a.values) * shares))
        return replace(low, controls=tuple(controls))

    count = _CORNERS * (case.model.counts[1] > 1)
    corners = [between(1, lambda size: rng.random(size).round()) for _ in range(count)]
    groups = [[low, high, *(_constant_plans(case) if unbounded(case) else ()), *corners]]
    groups.append([between(_RANDOM_PIECES, rng.random)] * bool(low.controls))
    for stretch in _STRETCHES if horizon.free else ():
        groups.append([guess.plan(case, f, f - 0.5, stretch, own=False) for f in _FRACTIONS])
    for group in groups:
        runs = filter(None, (following(case, plan, clock) for plan in group))
        yield from map(Start, sorted(runs, key=lambda each: guess.violations(each).sum())[:1])


def following(case: Case, plan: Plan, clock: Clock) -> Trajectory | None:
    """A finite trajectory for a plan: its simulation, or else straight lines."""
    return _simulated(case, plan, clock) or _straight(case, plan, clock)


def feasible(trajectory: Trajectory) -> bool:
    """Whether it roughly meets every constraint."""
    return bool(guess.violations(trajectory).sum() < ROUGH)


def state_violation(trajectory: Trajectory) -> float:
    """Roughly, the total relative violation of the path limits that involve states."""
    model, violations = trajectory.case.model, guess.violations(trajectory)
    return float(
        violations[: len(model.path)] @ model.body_formula.involves(slice(model.counts[0]))
    )


def bounded_controls(case: Case) -> Bools:
    """The elements of the controls that have two bounds, neither of them a mere safeguard."""
    box = case.box("u").copy()
    for i in case.fixed:
        box[:, case.model.rows[case.model.of("control")[i].name]] = 0
    return np.asarray(np.isfinite(plausible(case)[0].box).all(axis=0) & (box[0] < box[1]))


def unbounded(case: Case) -> bool:
    """Whether some control has neither bounds nor a guess to say where to start."""
    bounded, rows = np.isfinite(plausible(case)[0].box), case.model.rows
    controls = (d for d in case.model.of("control") if not (d.guess or d.hidden))
    return not all(bounded[:, rows[d.name]].all() for d in controls)


def _state_guesses(case: Case) -> list[Callable[[Case, Plan, Clock], Trajectory | None]]:
    """The two ways to give a plan its states, the more promising first."""
    return [_straight, _simulated] if guess.bounded_ends(case) else [_simulated, _straight]


def _simulated(case: Case, plan: Plan, clock: Clock) -> Trajectory | None:
    found, bounds = guess.simulated(case, plan, clock), [c.source == "bounds" for c in case.limits]
    usable = guess.is_finite(found) and guess.violations(found)[bounds].sum() < _FAR_OUTSIDE
    return found if usable else None


def _straight(case: Case, plan: Plan, _: Clock) -> Trajectory | None:
    return next(filter(guess.is_finite, (guess.linear_guess(case, plan, s) for s in _SHIFTS)), None)


def _constant_plans(case: Case) -> Iterator[Plan]:
    for (fraction, step), way in itertools.product(_CONSTANT_POLICIES, (1, -1)):
        yield guess.plan(case, 0.5 + way * (fraction - 0.5), way * step, own=False)


def _runs_away(simulated: Trajectory) -> bool:
    """Whether a state that a control must hold grows through powers of ten, right to the end.

    Such a start has neither the shape nor the sizes of any optimum. Amounts are another matter,
    since their logarithms are straight.
    """
    values = abs(simulated.states(np.linspace(*simulated.span, 9)))
    late, early = values[:, -2:].max(axis=1), values[:, :5].max(axis=1)
    away = (late > _RUNAWAY * early) & (early > 0) & controllable(simulated.case)
    return bool(away.any() and set(np.flatnonzero(away).tolist()) - set(nonnegative(simulated)))
