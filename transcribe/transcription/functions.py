"""The three functions that a transcription differentiates, each at a single point.

Nothing larger is ever differentiated symbolically, so the cost of building does not grow with the
mesh, and both methods share the same kernels.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..kernels.kernel import Kernel, compiled
from ..model.arrays import Floats, column, entries
from ..model.case import Case
from ..model.formula import Formula
from ..model.graph import flat_at_zero
from ..model.model import Model


class Differentiated:
    """A function of unknowns ``z`` and data, with its Jacobian and its weighted Hessian."""

    def __init__(self, z: ca.SX, data: ca.SX, theta: ca.SX, outputs: ca.SX) -> None:
        self.unknowns, self.size = int(z.numel()), int(outputs.numel())
        inputs, weights = column([z, data]), ca.SX.sym("w", self.size)
        value, outputs = outputs, flat_at_zero(outputs)
        jacobian, self.jacobian_pattern = entries(ca.jacobian(outputs, z))
        hessian, self.hessian_pattern = entries(ca.triu(ca.hessian(ca.dot(weights, outputs), z)[0]))
        self.formulas = [
            Formula(inputs, theta, value),
            Formula(inputs, theta, jacobian),
            Formula(column([inputs, weights]), theta, hessian),
        ]
        self.value, self._jacobian, self._hessian = map(Kernel, self.formulas)

    def use(self, kernels: list[Kernel]) -> None:
        """Take compiled kernels for ``formulas``."""
        self.value, self._jacobian, self._hessian = kernels

    def jacobian(self, inputs: Floats, theta: Floats) -> Floats:
        """The Jacobian's nonzeros, as (entry, point)."""
        return _finite(self._jacobian(inputs, theta))

    def hessian(self, inputs: Floats, weights: Floats, theta: Floats) -> Floats:
        """The nonzeros in the upper triangle of the weighted sum of the outputs' Hessians."""
        return _finite(self._hessian(np.concatenate([inputs, weights]), theta))


def _finite(values: Floats) -> Floats:
    # A function may have a value but no slope at a point, as a norm has at zero. Zero lets IPOPT
    # go on, and the test of optimality does not use it.
    if not np.isfinite(values.sum()):
        values[~np.isfinite(values)] = 0
    return values


@dataclass(frozen=True)
class Functions:
    """Along the trajectory the inputs are (x, u, v, t, h) and ``signal_data``.

    Attributes:
        flow: The step length ``h`` times ``Model.flow``.
        path: The path bodies.
        ends: ``Model.end_bodies``, of (x0, u0, xf, uf, v, q), the first signals and the last
            ``signal_data``.
    """

    flow: Differentiated
    path: Differentiated
    ends: Differentiated


def functions(model: Model, moving: bool) -> Functions:
    """A model's functions; ``moving`` makes ``t`` and ``h`` unknowns too."""
    return model.cached(("functions", moving), lambda: _build(model, moving))


def _build(model: Model, moving: bool) -> Functions:
    h, e = ca.SX.sym("h"), model.ends
    z, times = column([model.x, model.u, model.v]), column([model.t, h])
    data, signals = _local(model.s, model.t, moving)
    z, data = (column([z, times]), data) if moving else (z, column([times, data]))
    flow, path = (
        Differentiated(z, data, model.theta, ca.substitute(outputs, model.s, signals))
        for outputs in (h * model.flow, model.path_bodies)
    )
    kernels = compiled(flow.formulas + path.formulas)
    flow.use(kernels[:3])
    path.use(kernels[3:])
    data, signals = _local(e.sf, model.tf if model.horizon.free else None, moving)
    z, outputs = column([e.x0, e.u0, e.xf, e.uf, model.v, e.q]), model.end_bodies
    outputs = ca.substitute(outputs, e.sf, signals)
    return Functions(flow, path, Differentiated(z, column([e.s0, data]), model.theta, outputs))


def _local(signals: ca.SX, time: ca.SX | None, moving: bool) -> tuple[ca.SX, ca.SX]:
    """Symbols for ``signal_data``, and the signals as a Taylor series about the data's time."""
    if not moving or signals.is_empty():
        return signals, signals
    slope, bend = ca.SX.sym("slope", signals.numel()), ca.SX.sym("bend", signals.numel())
    about = ca.SX.sym("about")
    gone = 0 if time is None else time - about
    return column([signals, slope, bend, about]), signals + gone * (slope + gone * bend / 2)


def signal_data(case: Case, times: Floats, moving: bool) -> Floats:
    """The signals at some times and, if those may move, two derivatives and the times too."""
    if not moving or not case.curves:
        return case.signals(times)
    return np.vstack([*(case.signals(times, order) for order in range(3)), times])
