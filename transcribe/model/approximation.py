"""Polynomial pieces that follow a function of time, halved until they do so closely."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .arrays import Floats
from .piecewise import DENSE_DEGREE, Piecewise, locate, sampled_between, shortest, tail

#: How many pieces may be added to follow one function, before memory becomes a concern.
MOST_HALVINGS = 100_000
#: How many roundings off its place a node may be; but a jump is never put down to that.
_BLUR, _MOST_BLUR = 16, 1e-3
#: A part of a piece counts as no smaller than this share of the whole, whose rounding it inherits.
_SHARE_OF_FIRST = 1e-3
#: Below this, products lose their digits to underflow.
_UNDERFLOW = 1e-250


def approximate(
    function: Callable[[Floats], Floats],
    breaks: Floats,
    tolerance: float,
    floor: Callable[[Floats], Floats],
    most: int = MOST_HALVINGS,
) -> Piecewise:
    """Follow ``function`` to a fraction of its size on each piece, halving pieces as needed.

    No size counts as less than ``floor``, a function of time too. Jumps and kinks are closed in on.
    Halving stops when it has added ``most`` pieces.
    """
    starts, ends, least = breaks[:-1], breaks[1:], shortest(breaks[0], breaks[-1])
    done: list[tuple[Floats, Floats]] = []
    first: Floats | None = None
    while len(starts):
        values = sampled_between(function, starts, ends, DENSE_DEGREE)
        error = abs(values @ tail(DENSE_DEGREE).T).max(axis=2) / tolerance
        # Times are rounded too, which shows where they are large or a function is steep.
        blur = _BLUR * np.spacing(np.maximum(abs(starts), abs(ends))) / (ends - starts)
        error -= np.ptp(values, axis=2) * np.minimum(blur, _MOST_BLUR) / tolerance
        shown = abs(values).max(axis=2)
        first = np.nan_to_num(shown, posinf=0) if first is None else first
        over = error > np.maximum(
            shown, _SHARE_OF_FIRST * first[:, locate(breaks, starts)] + _UNDERFLOW
        )
        bad = over.any(axis=0)
        if bad.any():
            sizes = sampled_between(floor, starts[bad], ends[bad], 1).max(axis=2)
            bad[bad] = (over[:, bad] & ~(error[:, bad] <= sizes)).any(axis=0)
        # A polynomial through a jump would overshoot, so the last piece around one is constant.
        jumps = bad & (ends - starts <= 2 * least(ends))
        values[:, jumps], bad = values[:, jumps, -1:], bad & ~jumps
        most -= int(bad.sum())
        bad &= most >= 0
        done.append((starts[~bad], values[:, ~bad]))
        middles = (starts[bad] + ends[bad]) / 2
        starts, ends = np.append(starts[bad], middles), np.append(middles, ends[bad])
    return _assembled(done, breaks[-1])


def _assembled(parts: Sequence[tuple[Floats, Floats]], end: float) -> Piecewise:
    """One function from groups of pieces, each given as (start times, values), in any order."""
    starts = np.concatenate([starts for starts, _ in parts])
    order = np.argsort(starts)
    values = np.concatenate([values for _, values in parts], axis=1)
    return Piecewise(np.append(starts[order], end), values[:, order])
