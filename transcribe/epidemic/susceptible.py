"""Which compartments hold people who were never infected, and how the others return to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.arrays import Floats
from ..model.errors import ModelError
from .network import ROUNDING, SUPPLY, Network, Rows, backwards, reached

#: The share of the population in each class of the infected when susceptibilities are compared:
#: small, so that no rate saturates.
_PREVALENCE = 1e-6


@dataclass(frozen=True)
class Susceptible:
    """The classes of people who were never infected."""

    #: Open to infection, and neither infected nor vaccinated before.
    naive: Rows
    #: Reached from those by vaccination, and not by recovery.
    vaccinated: Rows
    #: Open to infection, but the flows do not show whether they are naive or recovered.
    doubtful: Rows


def susceptible(net: Network, point: Floats, theta: Floats) -> Susceptible:
    """The classes of the never infected. The order of declaration plays no part."""
    open_ = net.exposed - net.entries - {target for _, target in net.doses}
    rows, size = sorted(net.relevant & set(net.compartments)), net.population(point)
    base = point.copy()
    base[net.compartments] = 0
    base[list(open_)] = size / max(len(open_), 1)
    probes, each = base[:, None].repeat(2 * len(rows) + 1, 1), np.arange(len(rows))
    probes[rows, 2 * each] = 0
    probes[rows, 2 * each + 1] = size * _PREVALENCE
    seeded = sorted(net.relevant - open_)
    probes[seeded, -1] = np.where(base[seeded] == 0, size * _PREVALENCE, base[seeded])
    rates, sources = net.formula(probes, theta)[net.infections], net.sources[net.infections]
    rises = (rates[:, 1::2] > rates[:, :-1:2] * (1 + ROUNDING)) & net.transmitters[:, rows]
    infectious = frozenset(np.compress(rises.any(axis=0), rows).tolist())
    force = np.bincount(sources, np.nan_to_num(rates[:, -1]), net.outside)
    candidates = sorted(open_ - infectious)
    risks = force[candidates]
    ranks = tuple((risks[:, None] > risks + ROUNDING * abs(risks)).sum(axis=1).tolist())
    occupied = frozenset(row for row in candidates if point[row] > 0)
    return net.model.cached(
        ("susceptible", infectious, ranks, occupied),
        lambda: _classified(net, dict(zip(candidates, ranks, strict=True)), infectious, occupied),
    )


def _classified(
    net: Network, rank: dict[int, int], infectious: Rows, occupied: Rows
) -> Susceptible:
    """Sort the candidates, which ``rank`` orders by their risk of infection."""
    candidates, ill = frozenset(rank), net.entries | infectious
    after = {r: reached([r], net.transfers) for r in candidates}
    drains = {r: reached([r], net.transitions, ill) for r in candidates}
    relapsing = {r for r in candidates if reached([r], net.transitions, candidates) & ill}

    # The naive are upstream of all others. Where waning closes a cycle, they are the most at risk.
    cycles = {r: {c for c in candidates & after[r] if r in after[c]} for r in candidates}
    firsts = {r for r in candidates if all(c in after[r] for c in candidates if r in after[c])}
    firsts -= {
        r
        for r in relapsing
        for c in cycles[r] - relapsing
        if rank[c] >= rank[r] or (c in drains[r] and r not in drains[c])
    }
    roots = {r for r in firsts if rank[r] == max(rank[c] for c in cycles[r] & firsts)}
    # The elements of a vector are groups, such as ages, and not stages of immunity.
    vectors = [set(range(net.outside)[net.model.rows[name]]) for name in net.names]
    siblings = {r for rows in vectors if rows & roots and not rows & ill for r in rows}

    def is_apart(r: int) -> bool:
        """Whether others join a group only while infected, and could recover outside it."""
        own = net.entered_from([r]) - net.entered_from(net.exposed - {r})
        outside = reached(net.entered_from(roots), net.transitions, own)
        return bool(outside & candidates) and r not in reached(roots, net.transfers, own)

    roots |= {r for r in siblings & candidates if r in firsts or is_apart(r)}

    def recovers_into(r: int, root: int) -> bool:
        entries = net.entered_from([root])
        return r in reached(entries, net.transitions, (net.entered_from([r]) - entries) | roots)

    naive = frozenset(roots) | {
        r
        for root in roots
        for r in drains[root] & candidates
        if rank[r] >= rank[root] or root in drains[r] or not recovers_into(r, root)
    }
    recovered = reached(net.entered_from(naive), net.transitions, naive)
    vaccinated = reached(naive, net.transitions | net.doses, recovered | ill) - naive
    unvaccinated = net.transfers - net.doses

    def is_doubtful(r: int) -> bool:
        if drains[r] & naive or r in relapsing:
            return False
        returns = r in firsts and bool(reached([r], unvaccinated) & naive)
        return r in siblings or returns or is_apart(r)

    doubtful = frozenset(filter(is_doubtful, candidates - naive - vaccinated))
    # Those most at risk are not the naive if there are none of them, and others could be.
    if instead := {
        r for r in doubtful & occupied & firsts if cycles[r] & (naive | doubtful) & occupied == {r}
    }:
        raised = dict.fromkeys(instead, max(rank.values()) + 1)
        return _classified(net, rank | raised, infectious, occupied)
    return Susceptible(naive, vaccinated, doubtful)


def restored(
    net: Network, point: Floats, kept: Rows, infected: Rows, *, vaccinating: bool
) -> Floats:
    """The point with the infected, and whoever is past infection, back where they came from.

    Args:
        net: The flows.
        point: The start of the model.
        kept: The rows of the never infected.
        infected: The rows of the infected, reservoirs included.
        vaccinating: If not, the vaccinated are put back too.
    """
    starts = net.entries | (set() if vaccinating else {target for _, target in net.doses})
    emptied = reached(starts, net.transfers, kept) | infected
    upstream, result = backwards(net.transfers), point.copy()
    result[list(emptied)] = 0
    for row in (row for row in emptied if point[row]):
        origins = reached([row], upstream) - emptied
        origins = origins & kept & net.exposed or origins
        near = {row}
        while origins and not near & origins:
            near |= {b for a, b in upstream if a in near}
        if homes := sorted(near & origins):
            shares = point[homes] if point[homes].any() else np.ones(len(homes))
            result[homes] += point[row] * (shares / shares.sum())
        elif row in reached(net.exposed, net.transfers):
            raise ModelError(
                f"The flows do not show where those in {net.label([row])} were before infection.",
                SUPPLY,
            )
    return result
