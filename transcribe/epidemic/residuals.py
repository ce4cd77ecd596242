"""Whether counts could have come from their fitted means: tests of goodness of fit."""

from __future__ import annotations

import numpy as np

from ..model.arrays import Floats
from . import noise
from .density import DISPERSION, LEAST_MEAN, Density

#: The most that each test may fault a sound fit. There are five, with that of the priors.
FALSE_ALARM = 1e-3
#: Counts with no noise leave patterns too, but tiny ones. A pattern must also be of a size that
#: the fitted noise reaches with no more than this chance.
_SIZEABLE = 0.05
#: Keeps the residual of an impossible count finite, at about 37.
_LEAST_CHANCE = 1e-300


def lack_of_fit(density: Density, z: Floats) -> str | None:
    """In words, the first way in which the counts differ from what the model expects at ``z``."""
    data, (mean, _, dispersion) = density.data, density.expected(z)
    distance, pattern = _tests(data.counts, mean, dispersion * data.scales, data.times)
    rises = np.diff(data.counts, prepend=0)
    if (distance or pattern) and not density.rises.any() and rises.min() >= 0:
        # A running total carries each day's error for ever, so it drifts even from the true
        # means. It is at fault only if its rises are too.
        means = np.maximum(np.diff(mean, prepend=0), LEAST_MEAN)
        if DISPERSION in density.kernels.priors:
            dispersion = _dispersion(rises, means)
        far, runs = _tests(rises, means, dispersion, data.times)
        return ((far or runs) and distance) or (runs and pattern)
    return distance or pattern


def _tests(
    y: Floats, mean: Floats, dispersion: float | Floats, times: Floats
) -> tuple[str | None, str | None]:
    """What is wrong with the size of the residuals, and with their order."""
    residuals = _quantile_residuals(y, mean, dispersion)
    distance = _stretch(y, mean, dispersion, times) or _scatter(residuals)
    return distance, _runs(residuals) or _cycle(residuals)


def _dispersion(y: Floats, mean: Floats) -> float:
    """The most likely, to within a factor of 1.3, from Poisson's to a geometric distribution's."""
    return float(max(np.geomspace(1e-9, 1, 80), key=lambda d: noise.likelihood(y, mean, d)[0]))


def _quantile_residuals(y: Floats, mean: Floats, dispersion: float | Floats) -> Floats:
    """Dunn and Smyth's, which are standard normal under the model, however small the counts."""
    from scipy.special import ndtri

    share = np.random.default_rng(0).uniform(size=len(y))
    before, after = (np.array(noise.tails(each, mean, dispersion)) for each in (y - 1, y))
    below, above = np.maximum(before + share * (after - before), _LEAST_CHANCE)
    return np.asarray(np.where(below < above, ndtri(below), -ndtri(above)))


def _stretch(y: Floats, mean: Floats, dispersion: float | Floats, times: Floats) -> str | None:
    """A scan for one count, or the sum of 2, 4, 8... in a row, that is too high or too low."""
    lengths = {min(1 << k, len(y)) for k in range(len(y).bit_length() + 1)}
    spans = [
        slice(start, min(start + length, len(y)))
        for length in sorted(lengths)
        for start in range(0, len(y) - length // 2, max(length // 2, 1))
    ]
    parts = y, mean, dispersion * mean**2
    seen, expected, extra = (np.array([x[s].sum() for s in spans]) for x in parts)
    # A sum is taken as negative binomial too, with its exact mean and variance.
    pooled = extra / expected**2
    low, high = noise.tails(seen, expected, pooled)[0], noise.tails(seen - 1, expected, pooled)[1]
    chances = np.minimum(low, high)
    worst = chances.argmin()
    if 2 * len(spans) * chances[worst] >= FALSE_ALARM:
        return None
    first, last = times[spans[worst]][[0, -1]]
    where = f"those from t = {first:g} to {last:g} sum to"
    where = f"the count at t = {first:g} is" if first == last else where
    return f"{where} {seen[worst]:,.0f}, where it expects {expected[worst]:,.1f}"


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
