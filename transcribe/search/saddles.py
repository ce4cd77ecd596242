"""The second-order test for answers that IPOPT's inertia does not vouch for: move, and solve again.

Newton's method with a corrected inertia leads away from a saddle, and from one side of an
inflection. So an answer to which it comes back has no descent nearby.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..model.arrays import Floats
from .iteration import MeshIteration, out_of_scale, solve_programme
from .settings import Settings

#: A fall in cost of this many tolerances is no mere difference between two solves.
_DESCENT = 3
#: How far each unknown is moved, against its usual size. A shorter move is tried if the solve from
#: a longer one ends at another, dearer optimum, which says nothing about this one.
_LENGTHS = (1e-1, 1e-3, 1e-6)
#: The number of cosines in the slow part of a move.
_WAVES = 5
#: A descent may go far, so it gets as many iterations as a first start.
_ITERATIONS = 200


def second_order_test(
    last: MeshIteration, first: MeshIteration, settings: Settings
) -> tuple[MeshIteration, MeshIteration | None]:
    """The answer, marked if it may be a saddle; and a lower answer, if one was found."""
    lower, returned = _descent(last, last, settings)
    if returned and not lower and out_of_scale(first.program.reference, last.program.reference):
        # The scales have followed noise down, where no move is long enough to tell.
        lower = _descent(first, last, settings)[0]
    stands = returned and not lower
    return last if stands else replace(last, failed_test="it may be a saddle"), lower


def _descent(
    last: MeshIteration, tested: MeshIteration, settings: Settings
) -> tuple[MeshIteration | None, bool]:
    """An answer near ``last`` that is below ``tested``, if any; and whether a solve came back."""
    cost, size = tested.iterate.cost, tested.accuracy.cost_size
    program, move, returned = last.program, _move(last), False
    allowed, own = _DESCENT * settings.tol * size, last.iterate.cost
    for way in (1, -1):
        for length in _LENGTHS:
            z = np.clip(last.result.z + way * length * move, *program.assembly.bounds)
            other = solve_programme(program, last.iterate.duals, settings, _ITERATIONS, z)
            if other.iterate.cost < min(own, cost) - allowed and other.primal_feasible:
                return other, False
            noise = allowed + _DESCENT * settings.tol * program.cost_size
            if other.converged and other.iterate.cost <= own + noise:
                returned = True
                break
    return None, returned


def _move(last: MeshIteration) -> Floats:
    """A seeded random move of the policy's scaled unknowns, with a slow part and a quick one."""
    program, rng = last.program, np.random.default_rng(0)
    # Not the answer's own sizes, which near a saddle at zero are those of noise.
    usual = program.reference.usual
    layout, mesh, model = program.layout, program.mesh, program.case.model
    y, orders = np.zeros(layout.size), np.arange(_WAVES)[:, None]
    for item, index, breaks in zip(model.of("control"), layout.u, mesh.breaks, strict=True):
        shares = (breaks[:-1] - breaks[0]) / (breaks[-1] - breaks[0])
        waves = np.cos(np.pi * orders * shares) / (orders + 1)
        moves = rng.normal(size=(len(index), _WAVES)) @ waves
        moves += rng.normal(size=index.shape[:2]) / _WAVES
        y[index] = (moves * usual.u[model.rows[item.name], None])[..., None]
    y[layout.v] = rng.normal(size=len(usual.v)) * usual.v
    y[layout.x[:, 0]] = rng.normal(size=len(usual.x)) * usual.x
    gaps = np.diff([anchor.time for anchor in mesh.anchors])
    y[layout.times[1:]] = rng.normal(size=len(layout.times) - 1) * np.median(gaps)
    return program.assembly.scaled(y)
