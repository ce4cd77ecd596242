"""The three functions that a transcription differentiates, each at a single point.

Nothing larger is ever differentiated symbolically, so the cost of building does not grow with the
mesh, and both methods share the same kernels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ..kernels.kernel import Kernel, compiled
from ..model.arrays import Floats, Ints, column, depends, entries, pick, sums
from ..model.case import Case
from ..model.formula import Formula
from ..model.graph import flat_at_zero
from ..model.knots import rounded
from ..model.model import Model
from ..model.usage import others
from ..rewrites.moments import with_sides
from ..simulation.roots import Newton
from . import lookups
from .intermediates import Factored, factored
from .mesh import Mesh
from .methods import Shooting

#: With fewer states, intermediates save less than it takes to find them.
_WORTH_FACTORING = 16


class Differentiated:
    """A function of unknowns ``z`` and data, with its Jacobian and its weighted Hessian.

    With ``parts``, those are the derivatives of the parts: the intermediates come after the outputs
    as rows and weights, and after ``z`` as columns. Equal nonzeros then share one value.

    Attributes:
        jacobian_places: Each nonzero's row in ``jacobian``, or after those in ``constants``.
        hessian_places: The same for ``hessian``.
    """

    def __init__(
        self, z: ca.SX, data: ca.SX, theta: ca.SX, outputs: ca.SX, parts: Factored | None = None
    ) -> None:
        self.unknowns, self.size = int(z.numel()), int(outputs.numel())
        self.intermediates = int(parts.symbols.numel()) if parts else 0
        inputs, weights = column([z, data]), ca.SX.sym("w", self.size + self.intermediates)
        rows = column([parts.outputs, parts.definitions]) if parts else flat_at_zero(outputs)
        columns = column([z, parts.symbols]) if parts else z
        jacobian, self.jacobian_pattern = _jacobian(rows, columns, bool(parts))
        hessian = ca.triu(ca.hessian(ca.dot(weights, rows), columns)[0])
        hessian, self.hessian_pattern = entries(hessian)
        self.jacobian_places = np.arange(jacobian.numel())
        self.hessian_places, self._constants = np.arange(hessian.numel()), None
        if parts:
            both = ca.substitute([jacobian, hessian], [parts.symbols], [parts.values])
            (jacobian, places), (hessian, self.hessian_places) = map(_distinct, both)
            fixed = ~depends(jacobian, inputs)
            self.jacobian_places = np.argsort(np.argsort(fixed, kind="stable"))[places]
            self._constants = Formula(ca.SX(0, 1), theta, pick(jacobian, np.flatnonzero(fixed)))
            jacobian = pick(jacobian, np.flatnonzero(~fixed))
        self.formulas = [
            Formula(inputs, theta, outputs),
            Formula(inputs, theta, jacobian),
            Formula(column([inputs, weights]), theta, hessian),
        ]
        self.value, self._jacobian, self._hessian = map(Kernel, self.formulas)
        self._bends: dict[range, tuple[Ints, Formula]] = {}

    def use(self, kernels: list[Kernel]) -> None:
        """Take compiled kernels for ``formulas``."""
        self.value, self._jacobian, self._hessian = kernels

    @property
    def counts(self) -> tuple[int, int, int]:
        """How many values ``constants``, ``jacobian`` and ``hessian`` give."""
        return (
            self._constants.size if self._constants else 0,
            self._jacobian.size,
            self._hessian.size,
        )

    def constants(self, theta: Floats) -> Floats:
        """The Jacobian's values that are the same at every point."""
        return _finite(self._constants.at(np.empty(0), theta)) if self._constants else np.empty(0)

    def jacobian(self, inputs: Floats, theta: Floats) -> Floats:
        """Its other values, as (value, point)."""
        return _finite(self._jacobian(inputs, theta))

    def hessian(self, inputs: Floats, weights: Floats, theta: Floats) -> Floats:
        """The values in the upper triangle of the weighted sum of the rows' Hessians."""
        return _finite(self._hessian(np.concatenate([inputs, weights]), theta))

    def gradient(
        self, inputs: Floats, weights: Floats, theta: Floats, each: Any = np.asarray
    ) -> Floats:
        """The gradient (unknown, point) of a weighted sum of outputs, from ``each`` term."""
        total = np.zeros((self.unknowns + self.intermediates, inputs.shape[1]))
        constants = self.constants(theta)[:, None].repeat(inputs.shape[1], axis=1)
        values = np.concatenate([self.jacobian(inputs, theta), constants])
        for places, rows, columns in self._levels:
            factors = np.concatenate([weights, total[self.unknowns :]])
            total += sums(columns, each(values[places] * factors[rows]), len(total))
        return total[: self.unknowns]

    @cached_property
    def _levels(self) -> list[Ints]:
        """The Jacobian's nonzeros, in sets whose rows' weights follow from earlier sets."""
        rows, columns = self.jacobian_pattern
        inner, depth = columns >= self.unknowns, np.zeros(self.size + self.intermediates, np.int64)
        users, used = rows[inner], columns[inner] - self.unknowns + self.size
        while (depth[used] <= depth[users]).any():
            np.maximum.at(depth, used, depth[users] + 1)
        nonzeros = np.array([self.jacobian_places, rows, columns])
        return [nonzeros[:, depth[rows] == level] for level in range(depth.max(initial=0) + 1)]

    def curved(self, among: range) -> Ints:
        """Those of some unknowns in which a second derivative can be other than zero."""
        left, right = self.hessian_pattern
        if self.intermediates:
            return self._diagonal(among)[0]
        return np.asarray(left[(left == right) & (left >= among.start) & (left < among.stop)])

    def bends(self, among: range, inputs: Floats, weights: Floats, theta: Floats) -> Floats:
        """The second derivative of a weighted sum of outputs in each of some unknowns."""
        result, (left, right) = np.zeros((len(among), inputs.shape[1])), self.hessian_pattern
        if not len(curved := self.curved(among)):
            return result
        if self.intermediates:
            found = _finite(self._diagonal(among)[1](np.concatenate([inputs, weights]), theta))
        else:
            own = (left == right) & (left >= among.start) & (left < among.stop)
            found = self.hessian(inputs, weights, theta)[self.hessian_places[own]]
        result[curved - among.start] = found
        return result

    def _diagonal(self, among: range) -> tuple[Ints, Formula]:
        """The same from the outputs as they are written, since the parts' Hessian lacks it."""
        if among not in self._bends:
            whole, weights = self.formulas[0], ca.SX.sym("w", self.size)
            total = ca.dot(weights, flat_at_zero(whole.outputs))
            values, (rows, _) = entries(ca.diag(ca.hessian(total, pick(whole.inputs, among))[0]))
            formula = Formula(column([whole.inputs, weights]), whole.shared, values)
            self._bends[among] = among.start + rows, formula
        return self._bends[among]


def _jacobian(rows: ca.SX, columns: ca.SX, large: bool) -> tuple[ca.SX, tuple[Ints, Ints]]:
    """The Jacobian's nonzeros, and their rows and columns."""
    if not large:
        return entries(ca.jacobian(rows, columns))
    # A formula takes its fullest rows apart, which saves a sweep for each column.
    found = Formula(columns, others(rows, columns), rows).jacobian
    return found.values.outputs, (found.rows, found.columns)


def _distinct(values: ca.SX) -> tuple[ca.SX, Ints]:
    """The different formulas in a column, and each one's place among them."""
    known: dict[int, int] = {}
    values = ca.cse(values)
    firsts = [known.setdefault(node.element_hash(), i) for i, node in enumerate(values.nonzeros())]
    kept = np.array(list(known.values()), np.int64)
    return pick(values, kept), kept.searchsorted(np.array(firsts, np.int64))


def _finite(values: Floats) -> Floats:
    # A function may have a value but no slope at a point, as a norm has at zero. Zero lets IPOPT
    # go on, and the test of optimality does not use it.
    if not np.isfinite(values.sum()):
        values[~np.isfinite(values)] = 0
    return values


@dataclass(frozen=True)
class Functions:
    """Along the trajectory the inputs are x, u, v, the ``Lookups``, t and h, then some data.

    Those are ``Mesh.data``, ``signal_data`` and ``Algebra.symbols``.

    Attributes:
        flow: The step length ``h`` times ``Model.flow``.
        path: The path bodies, then what is ``recorded`` for delays.
        resets: Each of ``Model.resets``.
        newton: Finds the roots among those inputs, if there are any.
    """

    flow: Differentiated
    path: Differentiated
    resets: tuple[Differentiated, ...]
    newton: Newton | None


def functions(mesh: Mesh) -> Functions:
    """Those of a mesh's model. Where times move, ``t`` and ``h`` are unknowns too."""
    model = mesh.case.model
    # Collocation holds every stage as an unknown, and intermediates would have to be more of them.
    key = mesh.moving, isinstance(mesh.method, Shooting) and model.counts[0] >= _WORTH_FACTORING
    return model.cached(("functions", *key), lambda: _build(model, *key))


def _build(model: Model, moving: bool, factoring: bool) -> Functions:
    h = ca.SX.sym("h")
    past, delayed = lookups.symbols(model, moving)
    z, times = column([model.x, model.u, model.v, past]), column([model.t, h])
    data, signals = _local(model.given, model.t, moving)
    sides = ca.SX.sym("after", len(model.moments))
    width = ca.SX.sym("width", int(bool(model.tables)))
    data = column([sides, width, data, model.algebra.symbols])
    z, data = (column([z, times]), data) if moving else (z, column([times, data]))

    old, new = column([model.given, model.delays.symbols]), column([signals, delayed])

    def written(outputs: ca.SX) -> ca.SX:
        if model.tables:
            outputs = rounded(model.along(outputs), model.chosen, width)
        return ca.substitute(with_sides(model, outputs, sides), old, new)

    def differentiated(outputs: ca.SX, factor: ca.SX | int) -> Differentiated:
        outputs = written(outputs)
        parts = factored(outputs, z) if factoring else None
        parts = parts and replace(parts, outputs=factor * parts.outputs)
        return Differentiated(z, data, model.theta, factor * outputs, parts)

    flow = differentiated(model.flow, h)
    path = differentiated(column([model.path_bodies, lookups.recorded(model)]), 1)
    kernels = compiled(flow.formulas + path.formulas)
    flow.use(kernels[:3])
    path.use(kernels[3:])
    resets = (Differentiated(z, data, model.theta, written(r)) for r in model.resets)
    if not model.algebra:
        return Functions(flow, path, tuple(resets), None)
    residuals = Formula(column([z, data]), model.theta, written(model.algebra.residuals))
    return Functions(flow, path, tuple(resets), Newton(model.algebra, residuals))


def at_ends(mesh: Mesh) -> Differentiated:
    """``Model.end_bodies``, of (x0, u0, xf, uf, v, q), the first signals and the last data."""
    model, e = mesh.case.model, mesh.case.model.ends

    def build() -> Differentiated:
        first, last = (pick(each, range(model.given.numel())) for each in (e.s0, e.sf))
        data, signals = _local(last, model.tf if model.horizon.free else None, mesh.moving)
        z = column([e.x0, e.u0, e.xf, e.uf, model.v, e.q])
        outputs = ca.substitute(model.end_bodies, last, signals)
        return Differentiated(z, column([first, data]), model.theta, outputs)

    return model.cached(("at ends", mesh.moving), build)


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
        return case.given(times)
    return np.vstack([*(case.given(times, order) for order in range(3)), times])
