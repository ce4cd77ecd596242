"""The highest peak of a posterior density from many starts, at a step that is accurate there."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from ..model.arrays import Floats
from ..model.errors import ModelError
from . import noise, residuals
from .ascent import BARRIERS, climb, near_peak, polished_peak
from .density import Density

#: The easier fits that prepare a start: each a dispersion to hold and a number of counts.
Route = list[tuple[float, int]]

#: The most RK4 steps in a day.
_FINEST = 256
#: Halving the step may move an expected count by this share, at the peak and in the search for it.
_ACCURATE, _ROUGH = 1e-4, 1e-2
#: Nor, at the peak, by more than this many standard deviations, lest it pass for a misfit.
_UNSEEN = 0.05
#: Each round of the search scatters points this widely in z, where a prior is about one wide.
_SPREADS = (1.5, 3.0, 6.0)
#: The points that a round scatters, and how many of the highest it climbs from.
_SCATTERED, _CLIMBED = 100, 4
#: Climbs that end this close in log density are taken to have found the same peak.
_SAME = 0.05
#: At this dispersion only the ratio of a count to its mean matters, so large ones make no cliffs.
_FORGIVING = 1.0
#: The first window of counts, which is too short to hold a wave. Each next is twice as long.
_WINDOW = 8
#: A climb that only prepares a start stops at this gain, or after this many steps.
_PREPARED, _PREPARING = 0.05, 40


def peak(make: Callable[[float], Density], weight: float) -> tuple[Density, Floats]:
    """The highest peak found, and the density, made for some steps a day, that it is a peak of.

    The search widens until two climbs agree on a peak that describes the counts.
    """
    make, rng = cache(make), np.random.default_rng(0)
    step_rate, ends = 1.0, list[Floats]()
    for spread in _SPREADS:
        while True:
            density = make(step_rate)
            ends += _climbs(density, _starts(density, spread, rng), weight)
            logs = np.array([density(z, weight)[0] for z in ends])
            if logs.max(initial=-np.inf) > -np.inf:
                best = ends[logs.argmax()]
                if step_error(density, make(2 * step_rate), best) < _ROUGH:
                    break
            if (step_rate := 2 * step_rate) > _FINEST:
                raise _inaccurate()
        if (logs > logs.max() - _SAME).sum() > 1 and not any(residuals.lack_of_fit(density, best)):
            break
        if spread != _SPREADS[-1]:  # a better peak may lie where this step is too long
            step_rate = min(2 * step_rate, _FINEST)
    # The search may have needed more steps than the peak does.
    step_rate = _accurate_step_rate(make, 1.0, best)
    while True:
        best = polished_peak(make(step_rate), best, weight)
        if (needed := _accurate_step_rate(make, step_rate, best)) == step_rate:
            return make(step_rate), best
        step_rate = needed


def _starts(
    density: Density, spread: float, rng: np.random.Generator
) -> list[tuple[Floats, Route]]:
    """The highest of some scattered points and, in the first round, the priors' centre."""
    points = (
        spread * rng.uniform(size=(_SCATTERED, 1)) * rng.normal(size=(_SCATTERED, density.size))
    )
    points[:, density.kernels.marched :] = 0  # the weekdays' factors make no second peak
    logs = np.array([density.quadratic(z, 1, _FORGIVING)[0] for z in points])
    order = np.argsort(-logs)[:_CLIMBED]
    centre, count = np.zeros(density.size), len(density.times)
    # Fitting ever more of the series keeps the model's wave in step with the counts' wave.
    lengths = [_WINDOW << k for k in range(count.bit_length()) if _WINDOW << k < count]
    whole = [(_FORGIVING, count)]
    growing = [(_FORGIVING, length) for length in lengths] + whole
    # A free dispersion can explain a poor start away as noise, so one route forbids it.
    routes: list[Route] = [growing, [], whole, [*growing, (0, count)]]
    starts = [(centre, route) for route in routes[:2]] if spread == _SPREADS[0] else []
    starts += [(points[i], routes[-1 - k % len(routes)]) for k, i in enumerate(order)]
    return starts


def _climbs(
    density: Density, starts: list[tuple[Floats, Route]], weight: float
) -> Iterator[Floats]:
    """Where the climb from each start ends."""
    for k, (z, route) in enumerate(starts):
        # The full barrier draws a start off a bound, but also out along a flat prior's tail.
        barrier = max(weight, BARRIERS[0]) if k % 3 == 1 else 1
        for held, first in route:
            model = partial(density.quadratic, weight=barrier, held=held, first=first)
            z = climb(model, z, _PREPARED, _PREPARING)
        yield near_peak(density, climb(partial(density.quadratic, weight=barrier), z), weight)


def _accurate_step_rate(make: Callable[[float], Density], step_rate: float, z: Floats) -> float:
    """The first of ``step_rate`` and its doubles that is accurate at ``z``."""
    while step_rate <= _FINEST:
        pair = make(step_rate), make(2 * step_rate)
        if step_error(*pair, z) < _ACCURATE and (step_rate == _FINEST or not _visible(*pair, z)):
            return step_rate
        step_rate *= 2
    raise _inaccurate()


def step_error(coarse: Density, fine: Density, z: Floats) -> float:
    """The largest relative difference in an expected count; one person's worth counts as a size."""
    a, b = coarse.expected(z)[0], fine.expected(z)[0]
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(abs(a - b) / (b + 1), nan=np.inf).max())


def _visible(coarse: Density, fine: Density, z: Floats) -> bool:
    """Whether the step's error shows against the noise, as it can in counts of millions."""
    a, (b, dispersion) = coarse.expected(z)[0], fine.expected(z)
    return bool((abs(a - b) > _UNSEEN * np.sqrt(noise.variance(b, dispersion) + 1)).any())


def _inaccurate() -> ModelError:
    return ModelError(
        "The model cannot be simulated accurately under these priors.",
        f"It is not finite, or it needs more than {_FINEST} steps a day.",
    )
