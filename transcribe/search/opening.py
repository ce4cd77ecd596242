"""The global opening, for problems with a local optimum for each pattern of pulses and waves.

Continuation from a convexified cost finds the policy that rides along the limits. The staged search
then looks for better patterns around the best answer so far, and the best few are polished.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..model.arrays import Floats
from ..model.piecewise import Piecewise
from ..rewrites.held import HeldControls
from ..simulation.trajectory import Trajectory
from ..transcription import guess
from ..transcription.guess import Start
from .coarse import solve_coarse
from .iteration import MeshIteration
from .settings import log
from .staged import Stages
from .starts import bounded_controls
from .state import Search

#: The convex term's weights in turn, against how far the cost can move in a unit of time.
_CONVEXITIES = 1, 0.1
#: The levels of a control in each round. Other levels lead to other patterns.
_LEVELS = 5, 7, 4, 9
#: The paths to keep: at most, and the fewest that are of use.
_MOST_PATHS, _FEWEST_PATHS = 1500, 200
#: The operations of the model, over all paths and steps, in one search: about half a second's.
_OPERATIONS = 1e8
#: Each path that is polished differs from the cheaper ones by so many stages at full swing. Near
#: ones shift a pulse, and far ones a wave.
_DISTANCES = 0, 1.5, 1.5, 1.5, 3, 6
#: Polishing can make up at least this share of the cost.
_PROMISE = 0.03
#: Another round follows one that gains the first share of the cost. It follows the first round
#: unless every path leads back to the same cost, within the second.
_GAIN, _SAME = 1e-3, 1e-6
#: So many elements of the controls are searched, one at a time.
_MOST_SEARCHED = 3
#: After the first round, no search begins once the polishing has taken so many iterations.
_ITERATIONS = 500
#: A path is near a local optimum, so its polish converges soon or not at all.
_POLISH = 80


def convexified_start(search: Search, iterations: int) -> Iterator[MeshIteration]:
    """For a cost that is linear in a control, on which Newton's method creeps from bound to bound.

    The term ``(u - lower) * (u - upper)`` is added to the cost, and faded out.
    """
    first, held = search.first.trajectory, HeldControls(search.first.trajectory)
    duration, start = first.span[1] - first.span[0], search.first.mapped(held.forward)
    weight = float(first.path_ranges[0] + first.end_ranges[0] / duration)
    for share in (*_CONVEXITIES, 0):
        settings = replace(search.settings, convexity=share * weight, monotone=True)
        found = solve_coarse(start, search.methods[0], settings, iterations, way="recentred")
        if not found.settled:
            return
        start = found.start()
    search.held.append(found)
    yield from ()


def staged_starts(search: Search, iterations: int) -> Iterator[MeshIteration]:
    """For pulses and waves that can come in many patterns, each with its own local optimum."""
    held, found = HeldControls(search.first.trajectory), search.held
    known = [each for each in search.answers if each.settled and each.program.case is search.case]
    if known:
        cheapest = min(known, key=_cost)
        if held.applies:
            own = cheapest.iterate
            start = Start(held.forward(own.trajectory), duals=own.duals)
            cheapest = search.solve(start, iterations, way="recentred")
        found += [cheapest] * cheapest.settled
    if not found:
        return
    tried: set[bytes] = set()
    effort = search.settings.effort
    rows = np.flatnonzero(bounded_controls(search.case))[:_MOST_SEARCHED].tolist()
    for turn, levels in enumerate(_LEVELS):
        before, count = min(found, key=_cost), len(found)
        for row in rows:
            best = min(found, key=_cost)
            if turn and effort.iterations[effort.strategy] > _ITERATIONS:
                break
            for trajectory in _candidates(search, best, row, levels, tried):
                start = replace(best.start(), trajectory=trajectory)
                polished = search.solve(start, _POLISH)
                found += [polished] * polished.settled
        gains = (_cost(before) - np.array([*map(_cost, found[count:])])) / before.program.cost_size
        if (gains < _GAIN if turn else abs(gains) < _SAME).all():
            break
    best = min(found, key=_cost)
    if held.applies:
        start = replace(best.start(), trajectory=held.back(best.iterate.trajectory))
        pieces = np.concatenate(best.iterate.mesh.breaks)
        best = search.solve(replace(start, free=np.unique(pieces)), iterations, way="recentred")
    search.settings = replace(search.settings, nonconvex=True)
    yield best


def _cost(answer: MeshIteration) -> float:
    return answer.iterate.cost


def _candidates(
    search: Search, best: MeshIteration, row: int, levels: int, tried: set[bytes]
) -> Iterator[Trajectory]:
    """The best paths that differ from an answer in one ``row`` of the controls, simulated."""
    own, mesh, clock = best.iterate.trajectory, best.iterate.mesh, search.settings.clock
    model, (lower, upper) = own.case.model, own.case.box("u")[:, row]
    owners = [(i, k) for i, curves in enumerate(own.plan.controls) for k in range(len(curves))]
    control, element = owners[row]
    breaks = mesh.breaks[control]
    operations = model.flow_formula.function.n_instructions() * mesh.steps * levels
    paths = min(int(_OPERATIONS / operations), _MOST_PATHS)
    if paths < _FEWEST_PATHS:
        return
    means = own.controls.over(breaks) / np.diff(breaks)
    # The answer's own value is a choice too, so that a path can follow it along a limit.
    values = [np.linspace(lower, upper, levels).tolist() for _ in means.T]
    for each, mean in zip(values, means[row].tolist(), strict=True):
        each += [mean] * (not np.isclose(each, mean, 0, 1e-6 * (upper - lower)).any())
    options = [
        mean[:, None].repeat(len(v), axis=1) for mean, v in zip(means.T, values, strict=True)
    ]
    for option, each in zip(options, values, strict=True):
        option[row] = each
    found = Stages(own, best.iterate.duals, breaks, mesh.nodes, clock).search(options, paths)
    policies = np.array([np.take(v, c) for v, c in zip(values, found.choices, strict=True)])
    # Polishing gains about what the best path lacks, so a much dearer one cannot win.
    least, cost = found.costs.min(initial=np.inf), best.iterate.cost
    hopeful = found.costs < least + max(least - cost, _PROMISE * best.program.cost_size)
    for path in _far_apart(policies[:, hopeful] / (upper - lower)):
        if (key := policies[:, path].round(6).tobytes()) in tried:
            continue
        tried.add(key)
        log.debug("%.3f s: a staged path at %.6g", clock.elapsed, found.costs[path])
        controls, pieces = list(own.plan.controls), own.plan.controls[control].values.copy()
        pieces[element, :, 0] = policies[:, path]
        controls[control] = Piecewise(breaks, pieces)
        trajectory = guess.simulated(own.case, replace(own.plan, controls=tuple(controls)), clock)
        if guess.is_finite(trajectory):
            yield trajectory


def _far_apart(policies: Floats) -> Iterator[int]:
    """The first policy (stage, path) at each of the ``_DISTANCES`` from those before it."""
    nearest = np.full(policies.shape[1], np.inf)
    for distance in _DISTANCES:
        if (far := nearest > distance).any():
            yield (path := int(far.argmax()))
            nearest = np.minimum(nearest, abs(policies - policies[:, [path]]).sum(axis=0))
