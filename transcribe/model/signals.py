"""Data over time, interpolated."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import Floats, finite
from .dates import Calendar, is_pandas
from .errors import ModelError, unknown
from .piecewise import Piecewise

_INTERPOLATIONS = ("step", "linear", "cubic")


def samples(name: str, times: Any, values: Any, calendar: Calendar) -> tuple[Any, Any]:
    """A signal's times as numbers, and its values. Without values, ``times`` is pandas' table."""
    what, tables = f"A time of signal {name!r}", ("Series", "DataFrame")
    if values is None:
        if not is_pandas(times, *tables):
            raise ModelError(
                f"Signal {name!r} has no values.",
                "Give times and values, or a Series that is indexed by time or date.",
            )
        counted = finite(what, calendar.count(what, times.index))
        order = np.argsort(counted, kind="stable")
        return counted[order], times.iloc[order]
    if is_pandas(times, "Series") and is_pandas(values, *tables):
        rows, own = times.index, values.index
        if own.is_unique and len(rows) == len(own) and set(rows) == set(own):
            values = values.loc[rows]
    return calendar.count(what, times), values


def interpolate(name: str, times: Any, values: Any, interpolation: str) -> Piecewise:
    """The curve through a signal's data, one function per column. It is constant beyond them."""
    if interpolation not in _INTERPOLATIONS:
        raise unknown("interpolation", interpolation, _INTERPOLATIONS)
    t = finite(f"A time of signal {name!r}", times)
    y = finite(f"A value of signal {name!r}", values, infinite=True)
    if interpolation != "step" and np.isinf(y).any():
        raise ModelError(
            f"A value of signal {name!r} is infinite, so no curve can pass through it.",
            'For a limit that is lifted for a while, use interpolation="step".',
        )
    if t.ndim != 1 or y.ndim not in (1, 2) or len(t) != len(y) or not len(t):
        raise ModelError(
            f"Signal {name!r} needs one value, or one row of values, for each time.",
            f"Its times have shape {t.shape} and its values {y.shape}.",
        )
    h = np.diff(t)
    if (h <= 0).any():
        i = int(np.argmax(h <= 0))
        raise ModelError(
            f"The times of signal {name!r} must increase, but {t[i + 1]:g} follows {t[i]:g}."
        )
    y = y.reshape(len(t), -1).T
    if interpolation == "step" or len(t) == 1:
        return Piecewise(np.append(t, t[-1] + max(abs(t).max(), 1)), y[..., None]).simplified()
    if interpolation == "linear" or len(t) == 2:
        return Piecewise(t, np.stack([y[:, :-1], y[:, 1:]], axis=-1)).simplified()
    slopes = _spline_slopes(t, y)
    return Piecewise.hermite(t, y[:, :-1], slopes[:, :-1] * h, y[:, 1:], slopes[:, 1:] * h)


def _spline_slopes(times: Floats, values: Floats) -> Floats:
    from scipy.interpolate import CubicSpline

    return np.asarray(CubicSpline(times, values, axis=1)(times, 1))
