"""Which states are infected: those that an infection leads to, and that lead to another.

A rate may contain a state that infects no one, as in a denominator. So each state is raised from
zero in turn, to see which rates rise with it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..model.arrays import Bools, Floats
from ..model.errors import ModelError
from .network import ROUNDING, Edges, Network, Rows, backwards, reached

#: How far a state is raised, as shares of the population: far apart, as a rate may saturate or
#: have a threshold.
_LEVELS = np.array([1e-9, 1e-3, 1.0])


def infected(net: Network, point: Floats, theta: Floats, healthy: Rows) -> Rows:
    """The rows of the infected at a point, given some that are known to be ``healthy``."""
    downstream = reached(net.entries, net.transfers | net.influences, healthy)
    if not net.uses[net.infections][:, sorted(downstream)].any():
        raise ModelError(
            "No flow of infection depends on a compartment of the infected.",
            "Make its rate proportional to those who transmit.",
        )
    probe = _Probe(net, point, theta)
    ill = reached(net.entries, net.transfers, healthy) & net.relevant
    shed = probe.shed(ill, healthy)
    # What is replenished without infection, as the young are by births, cannot be infected.
    replenished: Rows = frozenset()
    while more := probe.filling(ill | shed) & shed:
        shed, replenished = shed - more, replenished | more
    ill |= shed

    rows, base = sorted(ill | replenished), probe.without(ill)
    infections, inflows = probe.rises(base[:, None].repeat(len(rows), 1), rows)
    infectious = set(np.compress(infections.any(axis=0), rows).tolist())
    edges: Edges = {(rows[j], int(i)) for i, j in np.argwhere(inflows) if i in ill}
    found = reached(infectious | probe.reinfecting(ill), backwards(edges))

    sources = net.sources[net.infections]
    spontaneous = (infections & (sources[:, None] == rows)).any(axis=1)
    importing = (net.formula.at(base, theta)[net.infections] > 0).any()
    if unclear := (found & replenished) | set(sources[spontaneous & importing].tolist()):
        raise ModelError(
            f"Infection from outside cannot be told from infection due to {net.label(unclear)}.",
            "Make the rate from outside a parameter, and give it as zero in values=.",
        )
    return found


class _Probe:
    """The rates near a point at which no compartment is empty, unless it is emptied."""

    def __init__(self, net: Network, point: Floats, theta: Floats) -> None:
        self.net, self.theta, self.size = net, theta, net.population(point)
        self.point = point.copy()
        people = point[net.compartments]
        self.point[net.compartments] = np.where(people > 0, people, self.size)

    def without(self, rows: Rows) -> Floats:
        point = self.point.copy()
        point[list(rows)] = 0
        return point

    def _rates(self, points: Floats) -> Floats:
        """The rate of each infection, then all else that enters each row, by point."""
        net = self.net
        rates = net.formula(points, self.theta)
        others = np.where(np.isfinite(rates) & ~net.infections[:, None], rates, 0)
        # A negative flow enters its source, but the rate of an ordinary state keeps its sign.
        forward = np.where((net.kinds == "state")[:, None], others, np.maximum(others, 0))
        inflows = net.into @ forward + net.out @ np.maximum(-others, 0)
        return np.vstack([rates[net.infections], inflows])

    def rises(self, bases: Floats, rows: Sequence[int]) -> tuple[Bools, Bools]:
        """Which infections and inflows rise when each base has its one of ``rows`` raised."""
        steps = np.concatenate([[0], self.size * _LEVELS])
        points = bases[:, :, None].repeat(len(steps), 2)
        points[rows, range(len(rows))] += steps
        rates = self._rates(points.reshape(len(points), -1))
        rates = rates.reshape(len(rates), len(rows), len(steps))
        before = rates[:, :, :1]
        rising = np.asarray((rates[:, :, 1:] > before + ROUNDING * abs(before)).any(axis=2))
        return rising[: -self.net.outside], rising[-self.net.outside :]

    def filling(self, empty: Rows) -> Rows:
        """The rows that something enters when some are empty."""
        inflows = self._rates(self.without(empty)[:, None])[-self.net.outside :, 0]
        return frozenset(np.flatnonzero(inflows).tolist())

    def shed(self, ill: Rows, healthy: Rows) -> Rows:
        """The further rows that the ill fill from zero without moving there, such as reservoirs."""
        found, allowed = ill, self.net.relevant - healthy
        while pairs := [
            (a, b) for a, b in self.net.influences if a in found and b in allowed - found
        ]:
            rows, filled = map(list, zip(*pairs, strict=True))
            # A row that was just found may scale the rates, so only the ill are emptied.
            bases, each = self.without(ill)[:, None].repeat(len(pairs), 1), range(len(pairs))
            bases[rows, each] = bases[filled, each] = 0
            rising = self.rises(bases, rows)[1][filled, each]
            if not rising.any():
                break
            found |= set(np.compress(rising, filled).tolist())
        return found - ill

    def reinfecting(self, ill: Rows) -> Rows:
        """The rows that infect people who were infected before."""
        net, sources = self.net, self.net.sources[self.net.infections]
        pairs = [(row, source) for source in ill & net.exposed for row in ill - {source}]
        if not pairs:
            return frozenset()
        rows, exposed = map(list, zip(*pairs, strict=True))
        bases = self.without(ill)[:, None].repeat(len(pairs), 1)
        bases[exposed, range(len(pairs))] = self.point[exposed]
        rising = self.rises(bases, rows)[0] & (sources[:, None] == exposed)
        rising &= net.transmitters[:, rows]
        return frozenset(np.compress(rising.any(axis=0), rows).tolist())
