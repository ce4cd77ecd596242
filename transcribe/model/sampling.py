"""A user's Python function of time, as polynomial pieces."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from .approximation import approximate
from .arrays import Floats, finite
from .errors import ModelError
from .expression import Expr
from .labelled import aligned
from .labels import axes_of
from .piecewise import Piecewise, locate, merged, shortest, subdivided

#: How closely pieces follow such a function, and the gap that shows a pulse they have missed.
_FOLLOWED, _MISSED = 1e-10, 1e-8


def followed(
    what: str, given: Callable[[float], Any], like: Expr, breaks: Floats, samples: int
) -> Piecewise:
    """Pieces that begin with some ``breaks``, and are checked at ``samples`` even intervals."""

    def function(times: Floats) -> Floats:
        values = [given(t) for t in times.tolist()]
        if like.shape and any(map(axes_of, values)):
            values = [aligned(what, value, like.shape, like.axes) for value in values]
        with contextlib.suppress(ModelError):
            if (whole := finite(what, values)).shape[1:] == like.shape:
                return whole.reshape(len(times), -1).T
        pairs = zip(times.tolist(), values, strict=True)
        values = [finite(f"{what} at t = {t:g}", value, like.shape) for t, value in pairs]
        return np.reshape(values, (len(times), -1)).T

    times = subdivided(breaks[[0, -1]], 2 * max(samples, len(breaks) - 1))[1::2]
    values, least = function(times), shortest(breaks[0], breaks[-1])(times)
    size = abs(values).max(axis=1, keepdims=True)
    while True:
        pieces = approximate(function, breaks, _FOLLOWED, lambda t: size.repeat(len(t), axis=1))
        missed = (abs(pieces(times) - values) > _MISSED * size).any(axis=0)
        piece = locate(pieces.breaks, times)
        missed &= np.minimum(times - pieces.breaks[piece], pieces.breaks[piece + 1] - times) > least
        if not missed.any():
            return pieces.simplified()
        # A break inside each pulse is a sample of the pieces on both sides of it.
        breaks = merged(breaks, times[missed])
