"""The disease-free equilibrium and the next-generation matrix, from a model's flows alone.

The method is that of van den Driessche and Watmough (2002).
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ..model.arrays import Floats, column, finite, pick
from ..model.case import Case
from ..model.errors import ModelError, unknown
from ..model.formula import Formula
from ..model.freeze import freeze
from ..model.graph import rebuilt
from ..model.problem import Problem
from ..results.solution import Solution

Edges = set[tuple[int, int]]


def _reached(starts: Iterable[int], edges: Edges, walls: set[int]) -> set[int]:
    """What lies downstream of some compartments, those included, short of the walls."""
    found = set(starts)
    while more := {b for a, b in edges if a in found} - found - walls:
        found |= more
    return found


class Network:
    """A problem's flows, element by element, between the rows of its states."""

    def __init__(self, problem: Problem) -> None:
        said, model = problem._statement, freeze(problem)
        self.model, self.names, nx = model, said.compartments, model.counts[0]
        row = {symbol.element_hash(): i for i, symbol in enumerate(model.x.nonzeros())}
        kinds = np.repeat([f.kind for f in said.flows], [f.rate.size for f in said.flows])
        if "infection" not in kinds:
            raise ModelError("The model has no flow of infection.", "State one with infection().")

        def rows(end: Any, size: int) -> list[int]:
            return (
                [nx] * size if end is None else [row[s.element_hash()] for s in end.sx.nonzeros()]
            )

        # Row nx stands for the outside.
        sources = np.concatenate([rows(f.source, f.rate.size) for f in said.flows])
        targets = np.concatenate([rows(f.target, f.rate.size) for f in said.flows])
        rates = column(flow.rate.sx for flow in said.flows)
        rates = rates if model.horizon.free else ca.substitute(rates, model.tf, model.horizon.upper)
        new, shots = kinds == "infection", kinds == "vaccination"
        into, out = np.eye(nx + 1)[:nx, targets], np.eye(nx + 1)[:nx, sources]

        # Holding denominators still makes slopes into rates per infected person, at any state.
        still = ca.SX.sym("still", nx)

        def hold(op: int, node: ca.SX, operands: list[ca.SX]) -> ca.SX:
            divisor = ca.substitute(node.dep(len(operands) - 1), model.x, still)
            return (operands[0] if op == ca.OP_DIV else 1) / divisor

        slopes = ca.jacobian(rebuilt(rates, (ca.OP_DIV, ca.OP_INV), hold), model.x)
        slopes, uses = (
            ca.substitute(slopes, still, model.x),
            np.array(ca.DM(slopes.sparsity(), 1)) > 0,
        )
        self.edges = {
            (a, b)
            for a, b in zip(sources.tolist(), targets.tolist(), strict=True)
            if nx not in (a, b)
        }
        # What is shed into a reservoir is a birth that depends on the infected.
        shed = {
            (a, int(targets[k]))
            for k in np.flatnonzero(sources == nx)
            for a in np.flatnonzero(uses[k]).tolist()
        }
        exposed = set(sources[new].tolist())
        ill = _reached(targets[new].tolist(), self.edges | shed, exposed)
        infectious = ill & set(np.flatnonzero(uses[new].any(axis=0)).tolist())
        backwards = {(b, a) for a, b in self.edges | shed}
        self.infected = sorted(ill & _reached(infectious, backwards, exposed))
        if not self.infected:
            raise ModelError("No flow of infection depends on a compartment of the infected.")
        # The recovered may be open to infection too, but they are not where everyone starts.
        recovered = {b for a, b in self.edges if a in ill} - set(targets[sources == nx].tolist())
        linked = self.edges | {(b, a) for a, b in self.edges}
        firsts = {min(_reached([row], linked, set()) & exposed) for row in exposed & recovered}
        self.naive = (exposed - recovered) | firsts
        self.past = _reached(targets[new].tolist(), self.edges | shed, self.naive)
        self.vaccinated = set(targets[shots].tolist())
        self.living = [i for name in self.names for i in range(nx)[model.rows[name]]]

        def product(matrix: Floats, vector: ca.SX) -> ca.SX:
            return ca.mtimes(ca.sparsify(ca.DM(matrix)), vector)

        own = slopes[:, self.infected]
        gains, moves = (into * new)[self.infected], (out - into * ~new)[self.infected]
        self.matrices = model.along(column(ca.vec(product(m, own).T) for m in (gains, moves)))
        self.settling: dict[bool, Formula] = {}
        self.healthy = [i for i in self.living if i not in self.infected]
        for vaccinating in (False, True):
            change = product(((into - out) * (vaccinating | ~shots))[self.healthy], rates)
            slope = ca.jacobian(change, pick(model.x, self.healthy))
            self.settling[vaccinating] = model.along(column([change, ca.vec(slope.T)]))

    @classmethod
    def of(cls, problem: Problem) -> Network:
        """The problem's network, built once for as long as the problem does not change."""
        return freeze(problem).cached("network", lambda: cls(problem))

    def _start(self, case: Case, controls: Mapping[str, Any] | None, vaccinating: bool) -> Floats:
        """``Model.point`` at the start, with those who are or were infected put back."""
        model, time = self.model, np.array([self.model.horizon.start])
        chosen = {"control": np.zeros(model.counts[1]), "variable": np.zeros(model.counts[2])}
        declared = {item.name: item for item in model.of("control", "variable")}
        for name, value in (controls or {}).items():
            if name not in declared:
                raise unknown("control", name, declared)
            numbers = finite(f"The value of {name!r}", value, declared[name].symbol.shape)
            chosen[declared[name].kind][model.rows[name]] = numbers.ravel()
        first = np.nan_to_num(model.start_formula.at(chosen["variable"], case.theta))
        emptied, x = self.past | (set() if vaccinating else self.vaccinated), first.copy()
        for row in emptied:
            home, seen = {row}, {row}
            while home and not home & (self.naive - emptied):
                home = {a for a, b in self.edges if b in home} - seen
                seen |= home
            homes, x[row] = sorted(home & (self.naive - emptied)), 0
            shares = first[homes] + 1e-300
            x[homes] += first[row] * (shares / shares.sum())
        return np.concatenate([x, *chosen.values(), time, case.signals(time)[:, 0]])

    def _settled(self, case: Case, controls: Any, vaccinating: bool) -> Floats:
        """By ever longer implicit Euler steps, which keep whatever totals the flows keep."""
        point, n = self._start(case, controls, vaccinating), len(self.healthy)
        size, length = abs(point[self.living]).sum() or 1.0, 0.0
        for step in range(200):
            both = self.settling[vaccinating].at(point, case.theta)
            if not np.isfinite(both).all():
                break
            change, slope = both[:n], both[n:].reshape(n, n)
            if not change.any():
                return point
            modes = np.linalg.eigvals(slope)
            modes = modes[abs(modes) > 1e-9 * abs(modes).max()]
            if not len(modes):
                break
            longest = 10 / abs(modes).min()
            length = min(8 * length if step else 1 / abs(modes).max(), longest)
            growth = modes.real.max()
            move = np.linalg.solve(np.eye(n) * max(1 / length, 2 * growth) - slope, change)
            point[self.healthy] += move
            if length == longest and abs(move).max() < 1e-12 * size:
                return point
        raise ModelError(
            "Without infection, this model does not settle to an equilibrium.",
            "Check that births and deaths balance.",
        )

    def disease_free(self, values: Any, controls: Any) -> dict[str, Any]:
        """See ``Compartments.equilibrium``."""
        case = Case.of(self.model, values)
        states = case.named("state", self._settled(case, controls, True))
        return {name: states[name] for name in self.names}

    def number(self, values: Any, controls: Any, vaccinating: bool) -> float:
        """The reproduction number at the disease-free equilibrium."""
        case = Case.of(self.model, values)
        return float(self._radii(self._settled(case, controls, vaccinating)[:, None], case)[0])

    def along(self, solution: Solution, times: Floats) -> Floats:
        """The reproduction number at some times of a solution."""
        model, case = self.model, Case.of(self.model, solution.values)
        curves = [
            solution[item.name]._pieces(times)
            for kind in ("state", "control")
            for item in model.of(kind)
        ]
        statics = np.zeros(model.counts[2])
        statics[: model.horizon.free] = solution.tf
        for name, value in solution.variables.items():
            statics[model.rows[name]] = np.ravel(value)
        parts = [*curves, statics[:, None].repeat(len(times), 1), times, case.signals(times)]
        return self._radii(np.vstack(parts), case)

    def _radii(self, points: Floats, case: Case) -> Floats:
        n = len(self.infected)
        gains, moves = self.matrices(points, case.theta).T.reshape(-1, 2, n, n).swapaxes(0, 1)
        try:
            return np.asarray(abs(np.linalg.eigvals(np.linalg.solve(moves, gains))).max(axis=1))
        except np.linalg.LinAlgError:
            names = ", ".join(self.model.labels("state")[i] for i in self.infected[:12])
            raise ModelError(
                "The reproduction number is not finite.",
                f"Each compartment of the infected ({names}) needs a way out.",
            ) from None
