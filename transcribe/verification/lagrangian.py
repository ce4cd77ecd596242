"""The Lagrangian ``φ + ∫ L + λ·(f - x') dt + Σ μ g + Σ η·(J - x⁺)`` along a simulated trajectory.

The multipliers are the optimiser's. All else is worked out afresh, on the cells of the simulation
and by CasADi's interpreter, and no derivative is patched.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..model.arrays import Bools, Floats, column
from ..model.formula import Formula
from ..model.graph import flat_at_zero
from ..model.knots import rounded
from ..model.model import Model
from ..model.piecewise import inside, merged, within
from ..model.polynomials import quadrature
from ..model.ranges import AT_ONCE
from ..simulation.trajectory import Trajectory
from .candidate import Candidate


@dataclass(frozen=True, eq=False)
class Part:
    """A formula's outputs at some inputs (input, point), each times a multiplier, all added up."""

    formula: Formula
    inputs: Floats
    multipliers: Floats

    def gradient(self, theta: Floats) -> Floats:
        """The gradient in the inputs, and the size of its terms: (2, input, point)."""
        jacobian, result = self.formula.jacobian, np.zeros((2, *self.inputs.shape))
        firsts = np.flatnonzero(np.diff(jacobian.columns, prepend=-1))
        if not len(firsts):
            return result
        used, count = jacobian.columns[firsts], max(AT_ONCE // len(jacobian.rows), 1)
        for first in range(0, self.inputs.shape[1], count):
            points = slice(first, first + count)
            factors = self.multipliers[:, points].T.take(jacobian.rows, axis=1)
            terms = jacobian.values(self.inputs[:, points], theta).T * factors
            terms[factors == 0] = 0
            result[0, used, points] = np.add.reduceat(terms, firsts, axis=1).T
            result[1, used, points] = np.add.reduceat(abs(terms), firsts, axis=1).T
        return result


def _sloped(model: Model, formula: Formula, candidate: Candidate) -> Formula:
    """A formula with the candidate's slope at each knot of a table, where it has none itself."""
    if not model.tables:
        return formula
    width = ca.SX(candidate.rounding)
    return model.cached(
        ("rounded", formula, candidate.rounding),
        lambda: formula.like(rounded(formula, model.chosen, width)),
    )


class Lagrangian:
    """A candidate's, with the limits that are ``binding``, by Gauss's rule of some ``order``.

    Attributes:
        times: The points of that rule, and ``weights`` its weights.
        flow: The integral but for ``λ·x'``.
        contacts: When the path limits have multipliers, and ``limits`` their sum.
        ends: The terminal cost and the end limits.
        events: The jumps that happen, and ``resets`` their new states, for each kind of jump.
    """

    def __init__(self, candidate: Candidate, truth: Trajectory, binding: Bools, order: int) -> None:
        self.case, duals = truth.case, candidate.duals
        model, paths = self.case.model, len(self.case.model.path)
        breaks = merged(candidate.nodes, truth.path_values.breaks, truth.rate_cells.breaks)
        if model.delays:  # what a delay looks up has the shape functions of the earlier mesh
            later = np.add.outer(candidate.nodes, self.case.lags).ravel()
            breaks = merged(breaks, within(later, *truth.span))
        places, shares = quadrature("gauss", order)
        self.times = inside(breaks[:-1], breaks[1:], places).ravel()
        self.weights = np.outer(np.diff(breaks), shares).ravel()
        self.costates = duals.costates(self.times)
        fixed = np.r_[1, duals.integrals][:, None].repeat(len(self.times), axis=1)
        multipliers = np.vstack([self.costates, fixed]) * self.weights
        self.flow = Part(
            _sloped(model, model.flow_formula, candidate), truth.point(self.times), multipliers
        )

        # Other direct bounds are met by projection, so they need no multiplier.
        rows = np.array([not c.target or c.target[0] == "x" for c in self.case.limits], bool)
        pairs = zip(duals.masses, binding & rows, strict=True)
        masses = [own if used else own[:, :0] for own, used in pairs]
        times, amounts = np.hstack([np.empty((2, 0)), *masses[:paths]])
        self.contacts, place = np.unique(times, return_inverse=True)
        lumps = np.zeros((paths, len(self.contacts)))
        owners = np.repeat(np.arange(paths), [m.shape[1] for m in masses[:paths]])
        np.add.at(lumps, (owners, place), amounts)
        self.limits = Part(
            _sloped(model, model.body_formula, candidate), truth.point(self.contacts), lumps
        )
        totals = np.array([1, *(m[1].sum() for m in masses[paths:])])
        self.ends = Part(model.end_formula, truth.outcome[:, None], totals[:, None])

        self.events = self.case.events(truth.plan.statics)
        kinds = np.array([model.jumps[i].reset for i in self.events.jumps.tolist()], np.int64)
        self.resets = [
            Part(formula, truth.before_jumps, duals.jumps[:, self.events.jumps] * (kinds == k))
            for k, formula in enumerate(model.reset_formulas)
        ]

    def value(self) -> float:
        """Its value, without the terms that only the states and the multipliers make."""
        theta, parts = self.case.theta, (self.flow, self.limits, self.ends, *self.resets)
        terms = (
            np.where(p.multipliers, p.formula(p.inputs, theta), 0) * p.multipliers for p in parts
        )
        return float(sum(each.sum() for each in terms))

    def by_parameters(self) -> Floats:
        """The gradient in the parameters, but for their part in the limits' sides and in jumps."""
        model, total = self.case.model, np.zeros(len(self.case.theta))
        for part in (self.flow, self.limits, self.ends, *self.resets):

            def build(formula: Formula = part.formula) -> Formula:
                weights = ca.SX.sym("w", formula.size)
                weighted = ca.dot(weights, flat_at_zero(formula.outputs, True))
                inputs = column([formula.inputs, weights])
                return Formula(inputs, model.theta, ca.gradient(weighted, model.theta))

            used = part.multipliers.any(axis=0)
            inputs = np.vstack([part.inputs, part.multipliers])[:, used]
            gradient = model.cached(("by parameters", part.formula), build)
            total += gradient(inputs, self.case.theta).sum(axis=1)
        return total
