"""The interval-censored likelihood: the chance that a count lies in a range, as ``<5`` says.

It is a sum over the range, taken in logs. A difference of two distribution functions would
underflow far from the mean, and has no closed slope in the dispersion. A wide range is cut into
panels, and each is summed by Gauss's rule for sums (that of the discrete Chebyshev polynomials).
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..model.arrays import Floats, Ints
from . import noise

#: Up to this many values, taking every one is quicker than laying out panels.
_NARROW = 512
#: The nodes of a panel. With these the sums are good to about 1e-10.
_NODES = 12


class Terms(NamedTuple):
    """For each count.

    Attributes:
        log: Its log likelihood; ``by_mean`` and ``by_dispersion`` are the slopes of that.
        imputed: Its expected value, given its range.
        share: How much of an exact count's information on the mean it has (Louis's formula).
    """

    log: Floats
    by_mean: Floats
    by_dispersion: Floats
    imputed: Floats
    share: Floats


class Censored:
    """The likelihood of counts that each lie in one of some ``ranges``, as (count, 2)."""

    def __init__(self, ranges: Floats) -> None:
        widths = (ranges[:, 1] - ranges[:, 0] + 1).astype(np.int64)
        self.ranges, self.wide = ranges, np.flatnonzero(widths > _NARROW)
        widths[self.wide] = 0
        owners = np.repeat(np.arange(len(ranges)), widths)
        y = ranges[owners, 0] + np.arange(len(owners)) - (widths.cumsum() - widths)[owners]
        self.narrow = owners, y, noise.saturated(y)

    def __call__(self, mean: Floats, dispersion: Floats) -> Terms:
        """With a mean and a dispersion for each count."""
        owners, y, weights = self.narrow
        if self.wide.size:
            rows, nodes, sizes = _panels(self.ranges[self.wide], mean[self.wide])
            owners, y = np.r_[owners, self.wide[rows]], np.r_[y, nodes]
            weights = np.r_[weights, np.log(sizes) + noise.saturated(nodes)]
        log, _, by_dispersion = noise.terms(y, mean[owners], dispersion[owners])
        log, top = log + weights, np.full(len(mean), -np.inf)
        np.maximum.at(top, owners, log)
        chances = np.exp(log - top[owners])
        total = np.bincount(owners, chances)

        def expected(values: Floats) -> Floats:
            return np.asarray(np.bincount(owners, chances * values) / total)

        excess, variance = y - mean[owners], noise.variance(mean, dispersion)
        count = expected(y)
        share = np.maximum(1 - expected((y - count[owners]) ** 2) / variance, 0)
        return Terms(
            top + np.log(total), expected(excess) / variance, expected(by_dispersion), count, share
        )


def _panels(ranges: Floats, mean: Floats) -> tuple[Ints, Floats, Floats]:
    """The nodes for some ranges: whose each is, where, and its weight.

    Panels double in length away from the two places where the terms can change quickly: the value
    nearest the mean, and the lower end, which may be near the pole of a skewed distribution.
    """
    least, beyond = ranges[:, :1], ranges[:, 1:] + 1
    nearest = np.clip(np.nan_to_num(mean).round()[:, None], least, beyond)
    steps = np.r_[0, 2.0 ** np.arange(3, np.log2((beyond - least).max()) + 1)]
    edges = np.hstack([least + steps, nearest - steps, nearest + steps])
    edges = np.sort(np.clip(edges, least, beyond))
    rows, columns = np.nonzero(lengths := np.diff(edges))
    distinct, index = np.unique(lengths[rows, columns], return_inverse=True)
    nodes, weights = np.array([_rule(int(n)) for n in distinct])[index].transpose(1, 0, 2)
    used = weights > 0
    return rows[used.nonzero()[0]], (edges[rows, columns, None] + nodes)[used], weights[used]


@lru_cache(maxsize=4096)
def _rule(n: int) -> Floats:
    """Nodes and weights for a sum over 0 to ``n - 1``, by Golub and Welsch's method."""
    k = np.arange(_NODES, dtype=float)
    if n <= _NODES:
        return np.array([k, k < n])
    k = k[1:]
    beside = k / 2 * np.sqrt((float(n) ** 2 - k**2) / (4 * k**2 - 1))
    nodes, vectors = np.linalg.eigh(np.diag(beside, -1))
    return np.array([nodes + (n - 1) / 2, n * vectors[0] ** 2])
