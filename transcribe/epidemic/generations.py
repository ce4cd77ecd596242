"""The next-generation matrix of van den Driessche and Watmough (2002), from rates per person.

The infected change as x' = (F - V) x plus imported cases, where F holds the new infections and V
all else. That is exact at any state, and not only near the infection-free one.
"""

from __future__ import annotations

from functools import cache

import casadi as ca
import numpy as np

from ..model.arrays import Floats, column
from ..model.errors import ModelError
from .network import ROUNDING, Network, Rows, backwards, edges_of, reached
from .slopes import Slopes


class Generations:
    """F and V for some rows of the infected, with or without the flows of vaccination."""

    def __init__(self, net: Network, infected: Rows, vaccinating: bool) -> None:
        self.net, self.rows = net, sorted(infected)
        x, place = net.model.x, {row: i for i, row in enumerate(self.rows)}
        F, V = (ca.SX.zeros(len(place), len(place)) for _ in "FV")
        expansion = cache(lambda rows, passive=None: Slopes(x, rows, passive))

        def per_member(rate: ca.SX, row: int, *, leaving: bool) -> dict[int, ca.SX]:
            """A rate as one per member of a row, and what is left as one per other infected."""
            own = expansion(frozenset([row]))(rate)
            rest, others = expansion(infected)(own.rest)
            slope = own.slopes.get(row, 0) + others.get(row, 0)
            return others | {row: slope + rest / x[row] if leaving else slope}

        def add(matrix: ca.SX, row: int, slopes: dict[int, ca.SX], sign: int = 1) -> None:
            for other, slope in slopes.items() if row in place else ():
                matrix[place[row], place[other]] += sign * slope

        people = reached(net.entries, net.transfers)
        for k in np.flatnonzero(vaccinating | ~net.vaccinations).tolist():
            rate, source, target = net.rates[k], int(net.sources[k]), int(net.targets[k])
            if source in place:
                leaving = per_member(rate, source, leaving=True)
                add(V, source, leaving)
                if net.infections[k]:
                    add(F, target, expansion(infected, source)(rate).slopes)
                else:
                    add(V, target, leaving, -1)
            elif target in place:
                if source != net.outside or target in people:
                    add(F, target, expansion(infected)(rate).slopes)
                else:  # shedding into a reservoir carries an infection on, and is not a new one
                    add(V, target, per_member(rate, target, leaving=False), -1)
        self._formula = net.model.along(column([ca.vec(F.T), ca.vec(V.T)]))

    def matrices(self, point: Floats, theta: Floats) -> Floats:
        """F and V, at a point where no row of the infected is zero."""
        return self._formula.at(point, theta).reshape(2, len(self.rows), len(self.rows))

    def radius(self, F: Floats, V: Floats) -> float:
        """The spectral radius of F / V."""
        # A row that lies between no two infections here, as at a rate of zero, needs no way out.
        moves = edges_of(V != 0)
        after = reached(np.flatnonzero(F.any(axis=1)).tolist(), moves)
        rows = sorted(after & reached(np.flatnonzero(F.any(axis=0)).tolist(), backwards(moves)))
        if not rows:
            return 0.0
        F, V = F[rows][:, rows], V[rows][:, rows]
        names = self.net.label(self.rows[i] for i in rows)
        if not np.isfinite([F, V]).all():
            raise ModelError(
                f"The rates per infected person ({names}) are not finite.",
                "Give rates that are proportional to the infected when these are few.",
            )
        exits = np.diag(V)
        if (exits <= 0).any() or np.linalg.eigvals(V / exits).real.min() < ROUNDING:
            raise ModelError(
                "The reproduction number is not finite.",
                f"Each compartment of the infected ({names}) needs a way out, faster than it "
                "grows by itself.",
            )
        for gains in (F, np.diag(exits) - V):
            if (gains < -ROUNDING * abs(gains).max(axis=1, keepdims=True)).any():
                raise ModelError(
                    f"A rate per infected person ({names}) is negative.",
                    "Give values and controls at which no flow of the infected is negative.",
                )
        return float(abs(np.linalg.eigvals(np.linalg.solve(V, F))).max())
