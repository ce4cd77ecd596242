"""Where a free control jumps. Inside a piece, a jump shows as a short ramp, or as ringing."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..model.arrays import Bools, Floats
from ..model.piecewise import Piecewise, locate
from ..simulation.plan import Plan
from ..verification.stationarity import ON_BOUND
from .changes import slope_limits
from .functions import functions
from .pontryagin import Conditions

#: A ramp of more pieces than this, or of more than this share of the horizon, may be a real arc.
_MOST_PIECES, _LONGEST = 10, 0.01
#: Against the control's size: the error that marks a ramp, and the least jump worth making exact.
_RAMP, _LEAST_JUMP = 0.005, 0.05
#: A junction is shown to within this share of the horizon, which is about a pixel of a plot.
_JUNCTION = 0.004


@dataclass(frozen=True)
class Jump:
    """From ``start`` to ``end``, a control has the area of a clean switch at ``time``."""

    row: int
    start: float
    end: float
    time: float
    before: float
    after: float


def jumps(conditions: Conditions) -> list[Jump]:
    """The jumps of all free controls."""
    iterate = conditions.iterate
    mesh, case = iterate.mesh, iterate.mesh.case
    if not conditions.free.any() or len(mesh.free) < 4:
        return []
    curves = Piecewise.sample(iterate.trajectory.controls, mesh.free, max(mesh.degrees))
    nx, nu, _ = case.model.counts
    nonlinear = functions(mesh).flow.curved(range(nx, nx + nu)) - nx
    found = []
    sudden = np.isinf(slope_limits(mesh, iterate.trajectory.plan.statics))
    for row in np.flatnonzero(conditions.free & sudden).tolist():
        box, size = case.box("u")[:, row], iterate.trajectory.sizes.u[row]
        for jump in _along(row, curves[[row]], conditions.control_errors[row] / size, box, size):
            # Where the Hamiltonian is curved in a control, a steep stretch is usually just that.
            if row not in nonlinear or {jump.before, jump.after} == set(box.tolist()):
                found.append(jump)
    return found


def _along(
    row: int, curve: Piecewise, control_errors: Floats, box: Floats, size: float
) -> Iterator[Jump]:
    values, breaks, areas = curve.values[0], curve.breaks, curve.areas()[0]
    off = abs(values[:, :, None] - box).max(axis=1) / size
    resting = off.min(axis=1) < ON_BOUND
    edges = np.flatnonzero(np.diff(control_errors > _RAMP, prepend=False, append=False))
    for first, last in (edges.reshape(-1, 2) - [0, 1]).tolist():
        # The arcs on either side are read from the outermost pieces, or from a bound just beyond.
        first -= int(first > 0 and resting[first - 1] and not resting[first])
        last += int(last + 1 < len(values) and resting[last + 1] and not resting[last])
        before, after = (
            float(box[off[i].argmin()] if resting[i] else values[i, end])
            for i, end in ((first, -1), (last, 0))
        )
        if 0 < last - first <= _MOST_PIECES and abs(before - after) > _LEAST_JUMP * size:
            start, end = breaks[[first + 1, last]].tolist()
            excess = areas[first + 1 : last].sum() - after * (end - start)
            time = start + excess / (before - after)
            if breaks[first] < time < breaks[last + 1]:
                yield Jump(row, min(start, time), max(end, time), float(time), before, after)


def unresolved(conditions: Conditions) -> Bools:
    """The free pieces that are too wide to show a jump or a junction, whatever the cost says."""
    breaks = conditions.iterate.mesh.free
    duration = breaks[-1] - breaks[0]
    wide = conditions.junctions & (np.diff(breaks) > _JUNCTION * duration)
    for jump in jumps(conditions):
        if jump.end - jump.start >= _LONGEST * duration:
            wide |= (breaks[:-1] <= jump.time) & (jump.time <= breaks[1:])
    return np.asarray(wide)


def with_exact_switches(conditions: Conditions) -> Plan | None:
    """The plan with each short ramp replaced by a clean switch, if it has any."""
    mesh, plan = conditions.iterate.mesh, conditions.iterate.trajectory.plan
    longest, controls = _LONGEST * (mesh.end - mesh.nodes[0]), list(plan.controls)
    owners = [(i, k) for i, curves in enumerate(controls) for k in range(len(curves))]
    ramps = [jump for jump in jumps(conditions) if 0 < jump.end - jump.start < longest]
    for jump in ramps:
        control, element = owners[jump.row]
        curves = controls[control].split(np.array([jump.start, jump.time, jump.end]))
        middles, values = (curves.breaks[:-1] + curves.breaks[1:]) / 2, curves.values.copy()
        inner = locate(np.array([-np.inf, jump.start, jump.end, np.inf]), middles) == 1
        values[element, inner] = np.where(middles < jump.time, jump.before, jump.after)[inner, None]
        box = mesh.case.box("u")[:, jump.row - element : jump.row - element + len(values)]
        values = np.clip(values, *box[:, :, None, None])  # splitting rounds
        controls[control] = Piecewise(curves.breaks, values).simplified()
    return replace(plan, controls=tuple(controls)) if ramps else None
