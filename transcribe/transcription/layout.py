"""Where each unknown sits in the programme, and how a point's inputs follow from them."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..model.arrays import Floats, Ints, column
from ..model.model import Model
from ..model.piecewise import locate
from ..model.polynomials import bernstein
from ..model.probes import Change
from ..model.usage import ids, used
from ..rewrites.probes import probe_limits
from .inputs import Counter, Inputs
from .lookups import Lookups
from .mesh import Mesh


class Layout:
    """The indices of the unknowns. ``stored`` is the number of times at which states are held."""

    def __init__(self, mesh: Mesh, stored: int) -> None:
        self.mesh, model, counter = mesh, mesh.case.model, Counter()
        self.x = counter.take(stored, model.counts[0]).T
        #: For each declared control, its Bernstein coefficients: (element, piece, coefficient).
        controls = zip(model.of("control"), mesh.breaks, mesh.degrees, strict=True)
        self.u = [counter.take(d.symbol.size, len(b) - 1, degree + 1) for d, b, degree in controls]
        self.v = counter.take(model.counts[2])
        self.q = counter.take(model.integrands.numel())
        #: ``Mesh.unknowns``. A fixed final time has no index, and no anchor asks for it.
        self.times, statics = np.zeros(len(mesh.unknowns), np.int64), mesh.statics
        own = [k for k in range(1, len(self.times)) if k not in statics]
        self.times[own] = counter.take(len(own))
        self.times[list(statics)] = self.v[list(statics.values())]
        #: For each of ``Model.changes``, the sizes of the steps that a variation adds up.
        self.steps = [counter.take(_steps(change, self.u)) for change in model.changes]
        self.past = Lookups(mesh, counter) if model.delays else None
        self.size = counter.size

    def controls(self, steps: Ints, positions: Floats) -> Inputs:
        """The controls at fractions of some steps."""
        mesh = self.mesh
        times = mesh.nodes[steps] + positions * np.diff(mesh.nodes)[steps]
        none = 0, len(steps)
        columns, weights, rows = [np.empty(none, np.int64)], [np.empty(none)], []
        for index, breaks in zip(self.u, mesh.breaks, strict=True):
            piece, width = mesh.pieces(breaks)[steps], index.shape[2]
            inner = np.round((times - breaks[piece]) / np.diff(breaks)[piece], 13)
            columns.append(index[:, piece].transpose(0, 2, 1).reshape(-1, len(steps)))
            weights.append(np.tile(bernstein(width - 1, np.clip(inner, 0, 1)), (len(index), 1)))
            rows += [width] * len(index)
        entries = np.array([np.repeat(np.arange(len(rows)), rows), np.arange(sum(rows))])
        offset = np.zeros((len(rows), len(steps)))
        return Inputs(offset, np.concatenate(columns), entries, np.concatenate(weights))

    def clock(self, steps: Ints, positions: Floats, idle: Floats | float = 0.0) -> Inputs:
        """The time, and the step's length, which is zero where ``idle`` is 1."""
        mesh = self.mesh
        length = np.diff(mesh.nodes)[steps]
        # Keep clear of the ends of a step, so that a jump in time is seen from the right side.
        margin = np.minimum((1e-11 if mesh.moving else 1e-15) * abs(mesh.nodes).max(), length / 2)
        times = mesh.nodes[steps] + np.clip(positions * length, margin, length - margin)
        now = np.array([times, length * (1 - idle)])
        if not mesh.moving:
            return Inputs.given(now)
        at, unknown, slope = np.array([(a.time, a.unknown, a.slope) for a in mesh.anchors]).T
        span = locate(at, mesh.middles)[steps]
        ends = np.array([span, span + 1])
        share = (now - [[1], [0]] * at[span]) / np.diff(at)[span]
        weights = np.array([[1 - share[0], share[0]], [-share[1], share[1]]]) * slope[ends]
        which = unknown.astype(np.int64)[ends]
        offset = now - (weights * mesh.unknowns[which]).sum(axis=1)
        entries = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
        return Inputs(offset, self.times[which], entries, weights.reshape(4, -1))

    def drive(self, steps: Ints, positions: Floats, idle: Floats | None = None) -> Inputs:
        """The inputs to ``Functions.flow`` after the states: u, v, the past, t, h, ``Mesh.data``.

        Shooting says which points are ``idle``. Those of one step then have the same slots.
        """
        # Each static that is an input takes a direction in every step, so the others are zero.
        rows, zeros = statics_along(self.mesh.case.model), np.zeros((len(self.v), len(steps)))
        entries = np.array([rows, np.arange(len(rows))])
        statics = Inputs(
            zeros, self.v[rows, None].repeat(len(steps), axis=1), entries, zeros[rows] + 1
        )
        past = [self.past.inputs(self, steps, positions, idle is not None)] if self.past else []
        clock = self.clock(steps, positions, 0.0 if idle is None else idle)
        data = Inputs.given(self.mesh.data(self.mesh.middles[steps]))
        return Inputs.stack(self.controls(steps, positions), statics, *past, clock, data)


def statics_along(model: Model) -> Ints:
    """The statics in the formulas along the trajectory, but for the probes in their own limits."""

    def build() -> Ints:
        own = probe_limits(model)
        bodies = (
            c.body if i not in own else ca.substitute(c.body, model.v[own[i]], 0)
            for i, c in enumerate(model.path)
        )
        present = used(column([model.flow, *bodies, *model.resets, model.algebra.residuals]))
        return np.flatnonzero([key in present for key in ids(model.v)])

    return model.cached("statics along", build) if model.probed else np.arange(model.counts[2])


def _steps(change: Change, controls: list[Ints]) -> int:
    pieces = controls[change.control].shape[1]
    return int(pieces - (change.before is None)) * (change.kind == "variation")
