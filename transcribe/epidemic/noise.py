"""Negative binomial counts, of variance ``mean + dispersion * mean**2``; Poisson at zero.

The likelihood is in Loader's saddle-point form, a deviance and Stirling's remainder. The textbook
form subtracts terms of size ``y log y``, or ``log(dispersion) / dispersion``, whose rounding hides
the peak when counts are large or nearly Poisson.
"""

from __future__ import annotations

import numpy as np

from ..model.arrays import Floats

#: From here up, three terms of Stirling's series are good to 1e-15.
_ASYMPTOTIC = 50.0
#: While a count plus 1 / dispersion is below this, the textbook form is good to 1e-10.
_TEXTBOOK = 2e4
#: An excess of variance over Poisson's, as a share, too small to move a tail probability.
_NEGLIGIBLE = 1e-6


def variance(mean: Floats, dispersion: float | Floats) -> Floats:
    """Of each count."""
    return mean * (1 + dispersion * mean)


def half_deviance(y: Floats, mean: Floats, dispersion: float | Floats) -> Floats:
    """How far each count's log likelihood is below what it would be with ``mean = y``."""
    if not np.any(dispersion):
        return y * _log_ratio(_positive(y), mean) - (y - mean)
    return _half_deviance(y, mean, 1 / dispersion)[0]


def _half_deviance(y: Floats, mean: Floats, size: float | Floats) -> tuple[Floats, Floats]:
    """That of the negative binomial, and ``log((y + size) / (mean + size))``."""
    excess, upper, lower = y - mean, y + size, mean + size
    ratio = _log_ratio(upper, lower, excess)
    # log(y / mean) - ratio as one logarithm, since the two cancel where y is far above the size.
    rest = _log_ratio(_positive(y) * (lower / upper), mean, excess * (size / upper))
    return y * rest - size * ratio, ratio


def _positive(y: Floats) -> Floats:
    """With 1 for a count of zero, inside a logarithm that the count then multiplies."""
    return np.where(y > 0, y, 1.0)


def terms(y: Floats, mean: Floats, dispersion: float | Floats) -> tuple[Floats, Floats, Floats]:
    """Each count's log likelihood less ``saturated``, and its slopes in its mean and dispersion."""
    excess = y - mean
    by_mean = excess / variance(mean, dispersion)
    if not (dispersion.any() if isinstance(dispersion, np.ndarray) else dispersion):
        return -half_deviance(y, mean, 0.0), by_mean, np.zeros(len(y))
    size = 1 / dispersion
    upper, lower = y + size, mean + size
    deviance, ratio = _half_deviance(y, mean, size)
    (remainder, slope), n = _stirling(np.concatenate([upper, size], axis=None)), len(y)
    log = remainder[:n] - remainder[n:] - np.log1p(y * dispersion) / 2 - deviance
    by_size = ratio - excess / lower + y / upper * (dispersion / 2)
    return log, by_mean, (slope[n:] - slope[:n] - by_size) * size * size


def saturated(y: Floats) -> Floats:
    """The log of the Poisson chance of each count, at a mean that equals it."""
    some = np.maximum(y, 1)
    return np.where(y > 0, -_stirling(some)[0] - np.log(2 * np.pi * some) / 2, 0)


def likelihood(
    y: Floats, mean: Floats, dispersion: float, scales: Floats | None = None
) -> tuple[float, Floats, float]:
    """The sum of ``terms``, where each count's own dispersion is ``dispersion * scales``."""
    log, by_mean, slopes = terms(y, mean, dispersion if scales is None else dispersion * scales)
    if not dispersion:
        return log.sum(), by_mean, 0.0
    return log.sum(), by_mean, slopes.sum() if scales is None else float(slopes @ scales)


class Likelihood:
    """``likelihood`` for some counts. The textbook form is twice as quick, and used where exact."""

    def __init__(self, y: Floats, scales: Floats | None = None) -> None:
        from scipy.special import digamma, gammaln

        even = scales is None or bool((scales == 1).all())
        self.y, self.scales, self.special = y, None if even else scales, (gammaln, digamma)
        self.room = (_TEXTBOOK - y.max(initial=0)) * even
        self.saturated = float(y @ np.log(np.maximum(y, 1)) - y.sum())

    def __call__(self, mean: Floats, dispersion: float) -> tuple[float, Floats, float]:
        """See ``likelihood``."""
        (gammaln, digamma), y = self.special, self.y
        if not dispersion * self.room > 1 or dispersion < 0:
            return likelihood(y, mean, dispersion, self.scales)
        size = 1 / dispersion
        upper, lower, shrink = y + size, mean + size, np.log1p(mean * dispersion)
        log = (gammaln(upper) - size * shrink).sum() + y @ np.log(mean / lower)
        ratio = upper / lower
        by_size = (digamma(upper) - shrink - ratio).sum() + len(y) * (1 - digamma(size))
        return log - len(y) * gammaln(size) - self.saturated, y / mean - ratio, -by_size * size**2


def _log_ratio(a: Floats, b: Floats, difference: Floats | None = None) -> Floats:
    """``log(a / b)``, to full precision whether they are close or far apart."""
    difference = a - b if difference is None else difference
    return np.copysign(np.log1p(abs(difference) / np.minimum(a, b)), difference)


def _stirling(x: Floats) -> tuple[Floats, Floats]:
    """What Stirling's formula leaves out of ``log Gamma(x)``, and its slope."""
    w = 1 / (x * x)
    value, slope = (1 / 12 - w * (1 / 360 - w / 1260)) / x, w * (w * (1 / 120 - w / 252) - 1 / 12)
    if x.min(initial=np.inf) < _ASYMPTOTIC:
        from scipy.special import digamma, gammaln

        small, log = x < _ASYMPTOTIC, np.log(x)
        np.copyto(value, gammaln(x) - (x - 0.5) * log + x - np.log(2 * np.pi) / 2, where=small)
        np.copyto(slope, digamma(x) - log + 0.5 / x, where=small)
    return value, slope


def tails(y: Floats, mean: Floats, dispersion: float | Floats) -> tuple[Floats, Floats]:
    """The chances of a count of at most ``y``, and of one above ``y``."""
    from scipy.special import betainc, betaincc, gammainc, gammaincc

    extra = dispersion * mean
    poisson, extra = extra < _NEGLIGIBLE, np.maximum(extra, _NEGLIGIBLE)
    shape = y + 1, mean / extra, extra / (1 + extra)
    return (
        np.where(y < 0, 0, np.where(poisson, gammaincc(y + 1, mean), betaincc(*shape))),
        np.where(y < 0, 1, np.where(poisson, gammainc(y + 1, mean), betainc(*shape))),
    )
