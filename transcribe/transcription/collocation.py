"""Radau and Gauss collocation, in differential form."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.arrays import Bools, Floats, Ints, distinct
from ..model.piecewise import Piecewise
from ..model.piecewise import nodes as chebyshev_nodes
from ..model.polynomials import lagrange, quadrature
from ..simulation.trajectory import Trajectory
from .functions import Differentiated
from .inputs import Counter, Inputs
from .mesh import Mesh
from .methods import Collocation
from .scheme import Scheme
from .terms import Linear, Points, Term


class CollocationScheme(Scheme):
    """At each collocation point, ``h * f`` equals the slope of the step's polynomial."""

    def __init__(
        self, mesh: Mesh, method: Collocation, rows: Counter, imposed: Bools, reference: Trajectory
    ) -> None:
        super().__init__(mesh, rows, reference)
        model, steps, degree = self.case.model, mesh.steps, method.degree
        self.points, self.weights = quadrature(method.scheme, degree)
        self.knots = np.append(0, self.points)
        # Radau's last point is the end of the step; Gauss needs one more unknown for it.
        self.held = distinct(self.points, 1)
        inner = mesh.nodes[:-1] + self.held[:, None] * np.diff(mesh.nodes)
        #: The place among the ``times`` of each step's states, from its start to its end.
        self.places = self.hold(np.arange(steps), inner.T) + np.arange(len(self.held) + 1)[:, None]
        #: Those states, as (state, position, step); and the rows for all but the first.
        self.x, self.rows = self.layout.x[:, self.places], self.defects[:, self.places[:-1]]

        self.slopes = np.zeros((len(self.held), len(self.held) + 1))
        self.slopes[:degree, : degree + 1] = -lagrange(self.knots, self.points, 1)
        if len(self.held) > degree:
            self.slopes[degree] = np.append(lagrange(self.knots, [1.0]), -1)
        slopes = Linear(self.rows[:, :, None], self.x[:, None], self.slopes[:, :, None])

        sums = np.broadcast_to(self.sums[:, None], (len(self.sums), degree * steps))
        targets = np.concatenate([self.rows[:, :degree].reshape(model.counts[0], -1), sums])
        weights = np.ones(targets.shape)
        weights[model.counts[0] :] = np.repeat(self.weights, steps)
        position, step = np.divmod(np.arange(steps, (degree + 1) * steps), steps)
        self.flow = self._points(self.functions.flow, position, step, targets, weights)
        self._terms: list[Term] = [slopes, self.flow]

        imposed = imposed & np.array([not limit.target for limit in model.path], dtype=bool)
        checks = self.checked(np.append(0, self.held), imposed)
        position, step = np.nonzero((checks >= 0).any(axis=0))
        if len(step):
            targets = checks[:, position, step]
            self._terms.append(self._points(self.functions.path, position, step, targets, 1.0))

    @property
    def terms(self) -> list[Term]:
        """See ``Scheme``."""
        return self._terms

    def _points(
        self, function: Differentiated, position: Ints, step: Ints, rows: Ints, weights: Any
    ) -> Points:
        shares = np.append(0, self.held)[position]
        inputs = Inputs.stack(Inputs.of(self.x[:, position, step]), self.layout.drive(step, shares))
        branch = self.branch(step, shares)
        return Points(function, inputs, self.data, self.case.theta, rows, weights, branch)

    def roots(self) -> Floats | None:
        """See ``Scheme``."""
        if not (branch := self.flow.branch):
            return None
        roots: Floats = branch.kept[0].reshape(-1, len(self.points), self.mesh.steps)
        return roots[:, len(self.points) // 2]

    def states(self, y: Floats, nodes: Floats) -> tuple[Piecewise, Floats]:
        """See ``Scheme``."""
        degree = len(self.points)
        weights = lagrange(self.knots, chebyshev_nodes(degree))
        values = y[self.x[:, : degree + 1]].transpose(0, 2, 1) @ weights.T
        sums = self.flow.outputs[len(self.x) :].reshape(len(self.sums), degree, -1).sum(axis=1)
        return Piecewise(nodes, values), sums

    def costates(self, multipliers: Floats, nodes: Floats) -> Piecewise:
        """See ``Scheme``."""
        own = multipliers[self.rows].transpose(0, 2, 1)
        first = own @ self.slopes[:, :1]
        values = np.concatenate([first, own / self._shares], axis=2)
        weights = lagrange(np.append(0, self.held), chebyshev_nodes(len(self.held)))
        return Piecewise(nodes, values @ weights.T)

    def multipliers(self, costates: Piecewise) -> Floats:
        """See ``Scheme``."""
        nodes, rows = self.mesh.nodes, self.places[:-1]
        times, shares = self.times[1:].copy(), np.ones(len(self.stages))
        times[rows] = nodes[:-1] + np.minimum(self.held, 1 - 1e-9)[:, None] * np.diff(nodes)
        shares[rows] = self._shares[:, None]
        return costates(times) * shares

    @property
    def _shares(self) -> Floats:
        """Each row's multiplier divided by the costate at its time."""
        return np.append(self.weights, 1)[: len(self.held)]
