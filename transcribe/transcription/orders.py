"""Other orders of a mesh's times: optimised ones pass those that they press against."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from ..model.arrays import Floats
from .anchors import GAP, Anchor
from .mesh import Mesh

#: A time within the first of these gaps presses against another; moving by the second passes it.
_PRESSED, _PAST = 3, 7
#: A moment passes by up to this share of the horizon, so that IPOPT's first steps keep its order.
_CLEAR = 5e-3

#: How far each of some unknown times moves.
_Moves: TypeAlias = list[tuple[int, float]]


def reorderings(mesh: Mesh) -> Iterator[Floats]:
    """The unknown times with those that press against another time moved past it.

    With moments, a limit may forbid one of several such moves, so each is then made alone. And
    moments that are tied may gain only if they pass together.
    """
    moves, horizon = list(_passes(mesh)), mesh.case.model.horizon
    ending = mesh.case.ending or (horizon.lower, horizon.upper)
    groups = [[move for each in moves for move in each]]
    if len(moves) > 1 and len(mesh.moments):
        groups += [*_together(mesh), *moves]
    rows = {k: row for k, row in mesh.statics.items() if k}
    for group in filter(None, groups):
        unknowns = mesh.unknowns
        for k, move in group:
            unknowns[k] += move
        box = mesh.case.box("v")[:, list(rows.values())]
        unknowns[list(rows)] = np.clip(unknowns[list(rows)], *box)
        unknowns[0] = np.clip(unknowns[0], *ending)
        if not np.array_equal(unknowns, mesh.unknowns):
            yield unknowns


def leap(mesh: Mesh, before: Floats) -> list[Floats]:
    """The first reordering, with each moment going twice as far again as it has just come."""
    now, (start, end) = mesh.unknowns, mesh.nodes[[0, -1]]
    if (times := next(reorderings(mesh), None)) is None:
        return []
    for k, row in mesh.statics.items():
        if k and (times[k] - now[k]) * (now[k] - before[k]) > 0 and start < times[k] < end:
            far = np.clip(now[k] + 2 * (now[k] - before[k]), start, end)
            times[k] = np.clip(far, *mesh.case.box("v")[:, row])
    return [times]


def _gap(mesh: Mesh) -> float:
    return float(GAP * (mesh.end - mesh.nodes[0]))


def _passes(mesh: Mesh) -> Iterator[_Moves]:
    """For each two times that press against each other, the moves that exchange them."""
    gap, (first, *anchors) = _gap(mesh), (*mesh.anchors, Anchor(mesh.next_fixed_time()))
    for a, b in [*itertools.pairwise([first] * anchors[0].moment + anchors), *mesh.outside]:
        own = a.control is not None and (b is anchors[-2] or a.control == b.control)
        if own or (a.unknown, a.slope) == (b.unknown, b.slope) or b.time - a.time > _PRESSED * gap:
            continue
        if a.moment or b.moment:
            ways = (a, _clearance(mesh, b.time, 1)), (b, -_clearance(mesh, a.time, -1))
            yield [(each.unknown, way) for each, way in ways if each.moment]
        elif a.control is not None or (b.control is None and a.slope > b.slope):
            yield [(a.unknown, _PAST * gap / a.slope)]
        else:
            yield [(b.unknown, -_PAST * gap / b.slope)]


def _together(mesh: Mesh) -> Iterator[_Moves]:
    """For each other time that several moments crowd, all of those moved to either side of it."""
    near = _PRESSED * _gap(mesh)
    for time in (anchor.time for anchor in mesh.anchors if not anchor.moment):
        crowd = [a.unknown for a in mesh.anchors if a.moment and abs(a.time - time) <= near]
        for way in (1, -1) if len(crowd) > 1 else ():
            yield [(k, way * _clearance(mesh, time, way)) for k in crowd]


def _clearance(mesh: Mesh, time: float, way: int) -> float:
    """How far past a time a moment starts: well clear of it, but short of the next."""
    gap, ahead = _gap(mesh), way * (np.array([anchor.time for anchor in mesh.anchors]) - time)
    room = ahead[ahead > _PRESSED * gap].min(initial=np.inf)
    return float(max(min(_CLEAR * gap / GAP, room / 4), _PAST * gap))
