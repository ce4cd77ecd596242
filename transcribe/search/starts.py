"""The starts that a solve tries, the most promising first."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np

from ..model.arrays import Floats, depends
from ..model.case import Case
from ..model.clock import Clock
from ..model.declarations import Declared
from ..model.piecewise import Piecewise
from ..rewrites.hidden import completed
from ..simulation.amounts import controllable, nonnegative
from ..simulation.plan import Plan
from ..simulation.sizes import plausible
from ..simulation.trajectory import ROUGH, Trajectory
from ..transcription import guess
from ..transcription.guess import Start
from ..verification.verify import certify, simulated

#: How many random corners of the controls' box are tried, beside the lowest and the highest.
_CORNERS = 4
#: The pieces of a random policy: enough to go round and about, and few enough not to cancel.
_RANDOM_PIECES = 8
#: Ever stronger constant policies: a share of the way across the bounds or, with none, some steps.
_LADDER = tuple(
    zip(np.linspace(0.5, 0.99, 8).tolist(), (2.0 ** np.arange(8)).tolist(), strict=True)
)
#: A state runs away if it grows by this factor over the second half of the horizon.
_RUNAWAY = 1e3
#: The factors on a free horizon, far beyond those of the usual starts.
_STRETCHES = (30, 1e3, 1e5, 1e-3)


def starts(case: Case, clock: Clock) -> Iterator[Start]:
    """Starts from the model alone. Only the first can be unsound, and then there are no others."""
    usual = [(None, 0.0), (0.5, 1.0), (0.15, 0.1), (0.85, -1.0)]
    tried = [guess.plan(case, *choice) for choice in usual]
    ways = [_straight, _simulated] if guess.bounded_ends(case) else [_simulated, _straight]
    made = (next(filter(None, (way(case, plan, clock) for plan in tried)), None) for way in ways)
    found = filter(None, made)
    if first := next(found, None):
        late = [first] * _runs_away(first)
        yield from map(Start, itertools.chain([] if late else [first], found, late))
    else:
        yield Start(guess.linear_guess(case, tried[0]))
        return
    # A free final time makes a different start even of the user's own guesses.
    free = case.model.horizon.free
    for fraction, step, stretch in (
        (0.5, 1, 3),
        (0.85, -1, 1 / 3),
        (0.15, 0.1, 10),
        (0.7, 10, 0.1),
    ):
        plan = guess.plan(case, fraction, step, stretch, own=free)
        yield from map(Start, filter(None, (way(case, plan, clock) for way in ways)))


def _runs_away(simulated: Trajectory) -> bool:
    """Whether a state that a control must hold grows through powers of ten, right to the end.

    Such a start has neither the shape nor the sizes of any optimum. Amounts are another matter,
    since their logarithms are straight.
    """
    values = abs(simulated.states(np.linspace(*simulated.span, 9)))
    late, early = values[:, -2:].max(axis=1), values[:, :5].max(axis=1)
    away = (late > _RUNAWAY * early) & (early > 0) & controllable(simulated.case)
    return bool(away.any() and set(np.flatnonzero(away).tolist()) - set(nonnegative(simulated)))


def _simulated(case: Case, plan: Plan, clock: Clock) -> Trajectory | None:
    trajectory = guess.simulated(case, plan, clock)
    if not guess.is_finite(trajectory):
        return None
    bounds = [limit.source == "bounds" for limit in case.limits]
    return trajectory if guess.violations(trajectory)[bounds].sum() < 10 else None


def state_limit_violation(trajectory: Trajectory) -> float:
    """Roughly, the total relative violation of the path limits that involve states."""
    model = trajectory.case.model
    return float(
        guess.violations(trajectory)[: len(model.path)] @ depends(model.path_bodies, model.x)
    )


def cautious_start(first: Trajectory, clock: Clock) -> Start | None:
    """A start with controls near their bounds that keeps the path limits better than ``first``.

    There is often more than one way round a limit, such as to flatten a wave or to put it off, and
    starts on the two sides of the limit tend to find different ones.
    """
    case, best = first.case, first
    bounded = np.isfinite(plausible(case)[0].box).all(axis=0) & (
        case.box("u")[0] < case.box("u")[1]
    )
    controls = [
        i for i, d in enumerate(case.model.of("control")) if bounded[case.model.rows[d.name]].all()
    ]
    extremes = [guess.plan(case, fraction, own=False).controls for fraction in (0.02, 0.98)]
    for group in [[i] for i in controls] if len(controls) <= 4 else [controls]:
        plan = best.plan
        for extreme in extremes if state_limit_violation(best) else ():
            mixed = tuple(
                extreme[i] if i in group else each for i, each in enumerate(plan.controls)
            )
            trial = _simulated(case, dataclasses.replace(plan, controls=mixed), clock)
            best = (
                trial
                if trial and state_limit_violation(trial) < state_limit_violation(best)
                else best
            )
    return None if best is first else Start(best)


def constant_start(first: Trajectory, clock: Clock) -> Start | None:
    """The mildest constant policy that meets limits which ``first`` misses by powers of ten.

    From so far away a limit is too flat, or too steep, for Newton's method.
    """
    runs = filter(None, (_simulated(first.case, plan, clock) for plan in _ladder(first.case)))
    return next((Start(each) for each in runs if guess.violations(each).sum() < ROUGH), None)


def _ladder(case: Case) -> Iterator[Plan]:
    for (fraction, step), way in itertools.product(_LADDER, (1, -1)):
        yield guess.plan(case, 0.5 + way * (fraction - 0.5), way * step, own=False)


def _straight(case: Case, plan: Plan, _: Clock) -> Trajectory | None:
    lines = (guess.linear_guess(case, plan, shift) for shift in (0, 0.1, -0.1))
    return next(filter(guess.is_finite, lines), None)


def curved(case: Case) -> list[Declared]:
    """The controls that the rates are not linear in, such as angles."""
    model = case.model
    return [item for item in model.of("control") if not ca.is_linear(model.rates, item.symbol.sx)]


def spread_starts(case: Case, clock: Clock) -> Iterator[Start]:
    """Starts with the controls well inside their bounds, but clear of any symmetry."""
    for plan in (guess.plan(case, 0.4, 1.0), guess.plan(case, 0.8, -1.0)):
        ways = [_straight, _simulated] if guess.bounded_ends(case) else [_simulated, _straight]
        if trajectory := next(filter(None, (way(case, plan, clock) for way in ways)), None):
            yield Start(trajectory)


def extreme_starts(case: Case, clock: Clock) -> Iterator[Start]:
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
        return dataclasses.replace(low, controls=tuple(controls))

    corners = _CORNERS * (case.model.counts[1] > 1)
    groups = [
        [
            low,
            high,
            *(_ladder(case) if uninformed(case) else ()),
            *(between(1, lambda size: rng.random(size).round()) for _ in range(corners)),
        ],
        [between(_RANDOM_PIECES, rng.random)] * bool(low.controls),
    ]
    for stretch in _STRETCHES if horizon.free else ():
        groups.append([guess.plan(case, f, f - 0.5, stretch, own=False) for f in (0.1, 0.7, 0.9)])
    for group in groups:
        runs = (_simulated(case, plan, clock) or _straight(case, plan, clock) for plan in group)
        found = sorted(filter(None, runs), key=lambda each: guess.violations(each).sum())
        yield from map(Start, found[:1])


def is_feasible(start: Start, tol: float, clock: Clock) -> bool:
    """Whether a start's own policy meets every constraint on the true dynamics."""
    own = start.trajectory
    if (guess.violations(own) > tol).any():
        return False
    return certify(completed(simulated(own.case, own.plan, tol, clock)), tol).ok


def symmetric(first: Trajectory, found: Trajectory) -> bool:
    """Whether some control began at zero and never moved, as it would not from a saddle."""
    case = first.case
    rows = slice(case.model.counts[0], sum(case.model.counts[:2]))
    moves = np.maximum(*(abs(each.samples[rows]).max(axis=1) for each in (first, found)))
    inside = (case.box("u")[0] < 0) & (case.box("u")[1] > 0)
    return bool((inside & (moves < 1e-7 * first.usual.u)).any())


def uninformed(case: Case) -> bool:
    """Whether some control has neither bounds nor a guess to say where to start."""
    bounded, rows = np.isfinite(plausible(case)[0].box), case.model.rows
    return not all(
        d.guess or d.hidden or bounded[:, rows[d.name]].all() for d in case.model.of("control")
    )
