"""A problem's flows, element by element, as a directed graph between the rows of its states."""

from __future__ import annotations

from collections.abc import Iterable, Set
from functools import cached_property

import casadi as ca
import numpy as np

from ..model.arrays import Bools, Floats, column, pick
from ..model.errors import ModelError
from ..model.freeze import freeze
from ..model.problem import Problem
from .slopes import Slopes

Edges = set[tuple[int, int]]
Rows = frozenset[int]

#: What to supply when the infection-free state cannot be found.
SUPPLY = "Give R0 or Rv the infection-free state, as at={name: value, ...}."
#: Two rates that differ by less than this share are equal but for rounding.
ROUNDING = 1e-12


def reached(starts: Iterable[int], edges: Edges, avoided: Set[int] = frozenset()) -> Rows:
    """The rows downstream of some, those included, on paths that enter no avoided row."""
    found = frozenset(starts)
    while more := {b for a, b in edges if a in found} - found - avoided:
        found |= more
    return found


def backwards(edges: Edges) -> Edges:
    """The same edges, reversed."""
    return {(b, a) for a, b in edges}


def edges_of(matrix: Bools) -> Edges:
    """The edges from column to row of a matrix."""
    rows, columns = np.nonzero(matrix)
    return set(zip(columns.tolist(), rows.tolist(), strict=True))


def dependence(formulas: ca.SX, symbols: ca.SX) -> Bools:
    """Which formula contains which symbol, be it only in a condition: (formula, symbol)."""
    place = {symbol.element_hash(): i for i, symbol in enumerate(symbols.nonzeros())}
    uses = np.zeros((formulas.numel(), len(place)), dtype=bool)
    for row, formula in zip(uses, formulas.nonzeros(), strict=True):
        row[[place[key] for s in ca.symvar(formula) if (key := s.element_hash()) in place]] = True
    return uses


class Network:
    """The flows of a model. A state that is no compartment has its rate as a flow from outside."""

    def __init__(self, problem: Problem) -> None:
        said, model = problem._statement, freeze(problem)
        if not any(flow.kind == "infection" for flow in said.flows):
            raise ModelError("The model has no flow of infection.", "State one with infection().")
        self.model, self.names = model, tuple(said.compartments)
        self.outside = n = model.counts[0]
        self.compartments = [i for name in self.names for i in range(n)[model.rows[name]]]
        self.ordinary = sorted(set(range(n)) - set(self.compartments))
        row = {symbol.element_hash(): i for i, symbol in enumerate(model.x.nonzeros())}
        ends: list[list[int]] = [[], []]
        kinds: list[str] = []
        for flow in said.flows:
            kinds += [flow.kind] * flow.rate.size
            for rows, end in zip(ends, (flow.source, flow.target), strict=True):
                if end is None:
                    rows += [n] * flow.rate.size
                else:
                    rows += [row[symbol.element_hash()] for symbol in end.sx.nonzeros()]
        self.sources = np.array(ends[0] + [n] * len(self.ordinary))
        self.targets = np.array(ends[1] + self.ordinary)
        self.kinds = np.array(kinds + ["state"] * len(self.ordinary))
        self.infections: Bools = self.kinds == "infection"
        self.vaccinations: Bools = self.kinds == "vaccination"
        rates = column([*(flow.rate.sx for flow in said.flows), pick(model.rates, self.ordinary)])
        dynamics = column(said.rates[item.name].expression.sx for item in model.of("state"))
        rates = model.expansion.rates(model.declared, said.measures, model.t, dynamics).expanded(
            rates
        )
        self.rates = (
            rates if model.horizon.free else ca.substitute(rates, model.tf, model.horizon.upper)
        )
        self.formula, self.uses = model.along(self.rates), dependence(self.rates, model.x)
        #: Arrays (row, flow), with a one where the flow enters or leaves the row.
        self.into, self.out = (np.eye(n + 1)[:n, end] for end in (self.targets, self.sources))

        self.transfers = self._edges(np.ones_like(self.infections))
        self.transitions = self._edges(~self.infections & ~self.vaccinations)
        self.doses = self._edges(self.vaccinations)
        self.exposed = frozenset(self.sources[self.infections].tolist())
        self.entries = frozenset(self.targets[self.infections].tolist())
        #: From each row to those whose rate contains it.
        self.influences = edges_of((self.into + self.out) @ self.uses > 0)
        #: The rows that can affect the rate of an infection.
        self.relevant = reached(self.exposed | self.entries, backwards(self.influences))
        self._jumping = frozenset(
            i for reset in said.resets for name in reset.values for i in range(n)[model.rows[name]]
        )
        self._people = sorted(reached(self.exposed, self.transfers) & self.relevant)

    def _edges(self, flows: Bools) -> Edges:
        pairs = zip(self.sources[flows].tolist(), self.targets[flows].tolist(), strict=True)
        return {pair for pair in pairs if self.outside not in pair}

    def require_explicit(self, rows: Rows) -> None:
        """Raise if the flows of some rows hold earlier states, or roots of equations."""
        model = self.model
        if model.implied.is_empty():
            return
        earlier = pick(model.delays.symbols, np.flatnonzero(model.delays.sources < self.outside))
        for symbols, what, hint in (
            (
                earlier,
                "a state that is delayed by p.delayed",
                "For the time that people spend in a compartment, use stay().",
            ),
            (
                model.algebra.roots,
                "an algebraic unknown whose equation is not linear in it alone",
                "Write the unknown out as a formula of the states.",
            ),
        ):
            flows = dependence(self.rates, symbols).any(axis=1)
            if own := rows & {*self.sources[flows].tolist(), *self.targets[flows].tolist()}:
                raise ModelError(
                    f"The flows of {self.label(own)} use {what}. Reproduction numbers and "
                    "equilibria do not support that.",
                    hint,
                )

    def require_no_jump(self, rows: Rows) -> None:
        """Raise if a jump changes any of some rows, which then have no equilibrium of their own."""
        if own := rows & self._jumping:
            raise ModelError(
                f"A jump changes {self.label(own)}, and the infection-free equilibrium does not "
                "support jumps.",
                f"{SUPPLY} Or use Rt, which follows a solution through its jumps.",
            )

    @cached_property
    def transmitters(self) -> Bools:
        """Which other rows each infection may be in proportion to: an array (infection, row).

        A compartment that only scales the rate, as in a denominator, is not among them.
        """
        flows = np.flatnonzero(self.infections)
        found = np.zeros((len(flows), self.outside), dtype=bool)
        for source in self.exposed:
            expansion = Slopes(self.model.x, range(self.outside), source)
            for i in np.flatnonzero(self.sources[flows] == source):
                found[i, list(expansion(self.rates[int(flows[i])]).slopes)] = True
        found[range(len(flows)), self.sources[flows]] = False
        return found

    def entered_from(self, rows: Iterable[int]) -> Rows:
        """Where people go when they are infected in some rows."""
        return frozenset(self.targets[self.infections & np.isin(self.sources, list(rows))].tolist())

    def population(self, point: Floats) -> float:
        """The size of the population that infection can reach, as a scale."""
        return float(abs(point[self._people]).sum()) or 1.0

    def change(self, flows: Bools) -> ca.SX:
        """The rates of the states, from some of the flows."""
        matrix = ca.sparsify(ca.DM((self.into - self.out) * flows))
        return ca.densify(ca.mtimes(matrix, self.rates))

    def label(self, rows: Iterable[int]) -> str:
        """The names of some rows, for a message."""
        labels = self.model.labels("state")
        return ", ".join(labels[i] for i in sorted(rows))
