"""Whether counts could have come from their fitted means: tests of goodness of fit."""

from __future__ import annotations

import numpy as np

from ..model.arrays import Floats
from ..model.errors import ModelError
from . import noise
from .density import Density
from .measurement import LEAST_MEAN
from .observations import Observations

#: The most that each test may fault a sound fit. There are five, with that of the priors.
FALSE_ALARM = 1e-3
#: Counts with no noise leave patterns too, but tiny ones. A pattern must also be of a size that
#: the fitted noise reaches with no more than this chance.
_SIZEABLE = 0.05
#: Keeps the residual of an impossible count finite, at about 37.
_LEAST_CHANCE = 1e-300


def lack_of_fit(density: Density, z: Floats) -> list[str | None]:
    """For each series, the first way in which it differs from what the model expects at ``z``."""
    found = zip(density.parts, density.by_series(z), strict=True)
    return [_fault(part.data, mean, dispersion) for part, (mean, _, dispersion) in found]


def _fault(data: Observations, mean: Floats, dispersion: float) -> str | None:
    distance, pattern = _tests(data.ranges, mean, dispersion * data.scales, data.times)
    exact = data.ranges[:, 0] == data.ranges[:, 1]
    rises = np.diff(data.ranges[exact], axis=0, prepend=0)
    if (distance or pattern) and np.isnan(data.since).all() and exact.any() and rises.min() >= 0:
        # A running total carries each day's error for ever, so it drifts even from the true
        # means. It is at fault only if its rises are too.
        means = np.maximum(np.diff(mean[exact], prepend=0), LEAST_MEAN)
        if data.series.dispersion:
            dispersion = _dispersion(rises[:, 0], means)
        far, runs = _tests(rises, means, dispersion, data.times[exact])
        return ((far or runs) and distance) or (runs and pattern)
    return distance or pattern


def follows_weekday(data: Observations, mean: Floats, dispersion: float) -> bool:
    """Whether an effect of the weekday can be fitted, and an analysis of variance points to one."""
    from scipy.special import betaincc, chdtrc

    try:
        week = data.cut_by_day()
    except ModelError:
        return False
    residuals = _quantile_residuals(data.ranges, mean, dispersion * data.scales)
    residuals -= residuals.mean()
    _, groups, sizes = np.unique(week.days[week.firsts], return_inverse=True, return_counts=True)
    between, freedom = (np.bincount(groups, residuals) ** 2 / sizes).sum(), len(sizes) - 1
    if not chdtrc(freedom, between) < _SIZEABLE:
        return False
    share = min(between / (residuals @ residuals), 1)
    return bool(betaincc(freedom / 2, (len(mean) - len(sizes)) / 2, share) < _SIZEABLE)


def _tests(
    ranges: Floats, mean: Floats, dispersion: float | Floats, times: Floats
) -> tuple[str | None, str | None]:
    """What is wrong with the size of the residuals, and with their order."""
    residuals = _quantile_residuals(ranges, mean, dispersion)
    distance = _stretch(ranges, mean, dispersion, times) or _scatter(residuals)
    return distance, _runs(residuals) or _cycle(residuals)


def _dispersion(y: Floats, mean: Floats) -> float:
    """The most likely, to within a factor of 1.3, from Poisson's to a geometric distribution's."""
    return float(max(np.geomspace(1e-9, 1, 80), key=lambda d: noise.likelihood(y, mean, d)[0]))


def _quantile_residuals(ranges: Floats, mean: Floats, dispersion: float | Floats) -> Floats:
    """Dunn and Smyth's, which are standard normal under the model, for hidden counts too."""
    from scipy.special import ndtri

    share, ends = np.random.default_rng(0).uniform(size=len(mean)), (ranges - [1, 0]).T
    before, after = (np.array(noise.tails(each, mean, dispersion)) for each in ends)
    below, above = np.maximum(before + share * (after - before), _LEAST_CHANCE)
    return np.asarray(np.where(below < above, ndtri(below), -ndtri(above)))


def _stretch(ranges: Floats, mean: Floats, dispersion: float | Floats, times: Floats) -> str | None:
    """A scan for one count, or the sum of 2, 4, 8... in a row, that is too high or too low."""
    n = len(mean)
    lengths = {min(1 << k, n) for k in range(n.bit_length() + 1)}
    spans = [
        slice(start, min(start + length, n))
        for length in sorted(lengths)
        for start in range(0, n - length // 2, max(length // 2, 1))
    ]
    parts = np.column_stack([ranges, mean, dispersion * mean**2])
    least, most, expected, extra = np.array([parts[s].sum(axis=0) for s in spans]).T
    # A sum is taken as negative binomial too, with its exact mean and variance. Hidden counts
    # have the benefit of the doubt.
    pooled = extra / expected**2
    low, high = noise.tails(most, expected, pooled)[0], noise.tails(least - 1, expected, pooled)[1]
    chances = np.minimum(low, high)
    worst = chances.argmin()
    if 2 * len(spans) * chances[worst] >= FALSE_ALARM:
        return None
    first, last = times[spans[worst]][[0, -1]]
    where = f"those from t = {first:g} to {last:g} sum to"
    where = f"the count at t = {first:g} is" if first == last else where
    seen = f"{least[worst]:,.0f}"
    if most[worst] > least[worst]:
        seen = f"between {seen} and {most[worst]:,.0f}"
    return f"{where} {seen}, where it expects {expected[worst]:,.1f}"


def _runs(residuals: Floats) -> str | None:
    """Neyman's smooth test: the share of the residuals' energy in the 1, 2, 4... slowest cosines.

    It is free of their scale, so a dispersion that has grown to cover a trend cannot hide it.
    """
    from scipy.fft import dct
    from scipy.special import betaincc, chdtrc

    n, energy = len(residuals), np.cumsum(dct(residuals, norm="ortho") ** 2)
    bands = 1 << np.arange((n // 2).bit_length())
    chances = betaincc(bands / 2, (n - bands) / 2, energy[bands - 1] / energy[-1])
    sizeable = chdtrc(bands, energy[bands - 1]) < _SIZEABLE
    if (sizeable & (len(bands) * chances < FALSE_ALARM)).any():
        return (
            "they stay above or below it in runs, as with a trend or a wave that it cannot follow"
        )
    return None


def _cycle(residuals: Floats) -> str | None:
    """Fisher's test: the share of the residuals' energy at their strongest frequency."""
    n = len(residuals)
    powers = 2 / n * abs(np.fft.rfft(residuals)[1 : (n + 1) // 2]) ** 2
    if not (np.exp(-powers / 2) < _SIZEABLE).any():
        return None
    rest = max(1 - powers.max() / (residuals @ residuals), 0)
    if len(powers) * rest ** (n / 2 - 1) >= FALSE_ALARM:
        return None
    return f"they swing about it every {n / (powers.argmax() + 1):.0f} counts or so"


def _scatter(residuals: Floats) -> str | None:
    """The chi-squared test. The fitted unknowns are not discounted, which errs towards silence."""
    from scipy.special import chdtrc

    if chdtrc(len(residuals), residuals @ residuals) < FALSE_ALARM:
        return (
            f"they scatter {np.mean(residuals**2) ** 0.5:.1f} times as widely as its noise allows"
        )
    return None
