"""The times at which delays bring breaks and kinks back, which a mesh must have among its own.

A delayed control brings its jumps back whole. A delayed state brings each kink back one derivative
smoother, so a scheme of order ``p`` needs ``p - 2`` generations of those.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ..model.arrays import Floats, among
from ..model.case import Case
from ..model.grids import Free
from ..model.piecewise import merged, shortest, subdivided, within
from .anchors import GAP, Anchor

#: Each generation multiplies the kinks by the number of delays. None is added that would take them
#: beyond so many and those that the mesh has anyway; the refinement then finds what matters.
_MOST_KINKS = 256


def control_lags(case: Case) -> Iterator[tuple[int, float]]:
    """Each declared control that is delayed, with each length that it is delayed by."""
    model, delays = case.model, case.model.delays
    if delays:
        sizes = [item.symbol.size for item in model.of("control")]
        owners, rows = np.repeat(range(len(sizes)), sizes), delays.sources - model.counts[0]
        pairs = zip(owners[rows[rows >= 0]], case.lags[delays.lags[rows >= 0]], strict=True)
        yield from sorted({(int(i), float(by)) for i, by in pairs})


def with_corners(case: Case, corners: Floats, fixed: dict[int, Floats], backward: bool) -> Floats:
    """Some corners, and where the start and the ``fixed`` breaks of controls come back.

    A free control feels what happens a delay later, so it may jump or kink that far ``backward``.
    """
    start, end = corners[[0, -1]].tolist()
    found = [start + case.lags, *(fixed[i] + by for i, by in control_lags(case) if i in fixed)]
    if backward:
        found += [corners - by for i, by in control_lags(case) if i not in fixed]
        found += [end - case.lags, end - np.add.outer(case.lags, case.state_lags).ravel()]
    return merged(corners, within(np.concatenate(found), start, end))


def foreseen(case: Case, anchors: list[Anchor], corners: Floats) -> list[Anchor]:
    """For each time that moves, a break one delay earlier that moves with it.

    A free control that is delayed may jump there. On fixed pieces the time would stick at each.
    """
    lags = {by for i, by in control_lags(case) if isinstance(case.grids[i], Free)}
    found, gap = list[Anchor](), GAP * (corners[-1] - corners[0]) / 2
    for anchor, by in itertools.product(anchors, sorted(lags)):
        time, taken = anchor.time - by, np.r_[corners, [each.time for each in found]]
        if anchor.slope and time > corners[0] and abs(taken - time).min() > gap:
            found.append(Anchor(time, anchor.unknown, anchor.slope, echo=True))
    return found


def returns(
    case: Case, corners: Floats, breaks: tuple[Floats, ...], degrees: list[int], order: int
) -> tuple[Floats, Floats]:
    """Where the start and the controls' breaks come back; and the other mesh points to have."""
    start, end = corners[[0, -1]].tolist()
    sharp = within(np.r_[start + case.lags, of_controls(case, breaks)], start, end)
    rough = merged(corners, within(of_controls(case, held(case, breaks)), start, end))
    # A parabola is seen whole only if there is a mesh point inside it where it acts.
    parts = zip(breaks, degrees, case.grids, strict=True)
    inner = of_controls(
        case, tuple(subdivided(b, k)[1::2] if g == Free() and k > 1 else b[:0] for b, k, g in parts)
    )
    return sharp, np.append(of_states(case, rough, order), inner[inner < end])


def held(case: Case, breaks: tuple[Floats, ...]) -> tuple[Floats, ...]:
    """The breaks, but for those of free controls."""
    return tuple(b[:1] if grid == Free() else b for b, grid in zip(breaks, case.grids, strict=True))


def of_controls(case: Case, breaks: tuple[Floats, ...]) -> Floats:
    """Where the breaks of all delayed controls come back."""
    return np.concatenate([[], *(breaks[i] + by for i, by in control_lags(case))])


def anchored(case: Case, anchors: list[Anchor], breaks: tuple[Floats, ...]) -> list[Anchor]:
    """The anchors of a moving mesh, with one for each break of a delayed control and its echo.

    Those two then stay one delay apart, whatever else moves.
    """
    start, end = anchors[0].time, anchors[-1].time
    near, gap, found = shortest(start, end), GAP * (end - start), list(anchors)

    def at(time: float) -> Anchor | None:
        own = min(found, key=lambda anchor: abs(anchor.time - time))
        return own if abs(own.time - time) <= near(time) else None

    pairs = [(time, by) for i, by in control_lags(case) for time in breaks[i][1:-1].tolist()]
    pairs = [(time, by) for time, by in pairs if time + by < end - gap / 4]
    for time in (time for time, _ in pairs if not at(time)):
        found.append(Anchor(time))
    for time, by in pairs:
        source, other = at(time), at(time := time + by)
        assert source
        if other and (other.unknown * other.slope, other.slope) == (
            source.unknown * source.slope,
            source.slope,
        ):
            continue
        if (time := time + gap / 2 * bool(other)) < end - gap / 4:
            found.append(Anchor(time, source.unknown, source.slope, echo=True))
    return sorted(found, key=lambda anchor: anchor.time)


def of_states(case: Case, corners: Floats, order: int) -> Floats:
    """Where the kinks at some corners come back, for a scheme of some order."""
    (start, end), found, latest = corners[[0, -1]].tolist(), corners, corners
    for _ in range(order - 2 if len(case.state_lags) else 0):
        latest = within(np.add.outer(latest, case.state_lags).ravel(), start, end)
        if len(more := merged(found, latest)) > _MOST_KINKS + 2 * len(corners):
            break
        found = more
    return found[~among(found, corners)]
