"""One series' part of a density: its expected counts from a march, and their likelihood."""

from __future__ import annotations

import numpy as np

from ..formats.periods import WEEK
from ..model.arrays import Floats
from . import noise
from .censored import Censored, Terms
from .observations import Observations

#: Added to every mean, so that one which rounding leaves at zero does not forbid a count.
LEAST_MEAN = 1e-12


class Measurement:
    """For one density.

    Attributes:
        own: The series' own quantities as (quantity, value or slope, unknown), which each
            evaluation overwrites: its dispersion, then any factors of the weekdays.
        corners: The times at which the march must have a node.
    """

    def __init__(self, data: Observations, own: Floats) -> None:
        self.data, self.own = data, own
        self.week = data.week
        pieces = self.week or data
        self._rises = np.isfinite(pieces.since)[:, None, None].astype(float)
        self._edges = pieces.times, np.fmin(pieces.since, pieces.times)
        self.corners = np.concatenate(self._edges)
        least, most = data.ranges.T
        self._exact, self._hidden = np.flatnonzero(least == most), np.flatnonzero(least < most)
        self._likelihood = noise.Likelihood(least[self._exact], data.scales[self._exact])
        self._censored = Censored(data.ranges[self._hidden]) if self._hidden.size else None
        self._even = bool((data.scales == 1).all())

    def locate(self, nodes: Floats) -> None:
        """Find the corners among the nodes of the march, to within rounding."""
        middles = (nodes[:-1] + nodes[1:]) / 2
        self._later, self._earlier = (np.searchsorted(middles, t) for t in self._edges)

    def expected(self, seen: Floats) -> tuple[Floats, Floats]:
        """The means and their Jacobian, from what is observed as (node, value or slope, lane)."""
        found = seen[self._later] - seen[self._earlier] * self._rises
        mean, slopes = found[:, 0, 0], found[:, 1]
        if unmarched := self.own.shape[2] - slopes.shape[1]:
            slopes = np.hstack([slopes, np.zeros((len(mean), unmarched))])
        if week := self.week:
            factors, moves = np.ones(WEEK + 1), np.zeros((WEEK + 1, slopes.shape[1]))
            factors[:WEEK], moves[:WEEK] = self.own[1:, 0, 0], self.own[1:, 1]
            slopes = factors[week.days, None] * slopes + mean[:, None] * moves[week.days]
            mean = np.add.reduceat(factors[week.days] * mean, week.firsts)
            slopes = np.add.reduceat(slopes, week.firsts)
        if not mean.min() > 0:
            mean, slopes = np.maximum(mean, 0), slopes * (mean > 0)[:, None]
        return mean + LEAST_MEAN, slopes

    def likelihood(self, mean: Floats, dispersion: float) -> tuple[float, Floats, float]:
        """As ``noise.likelihood``."""
        if self._censored is None:
            return self._likelihood(mean, dispersion)
        by_mean, scales = np.empty(len(mean)), self.data.scales[self._hidden]
        log, by_mean[self._exact], by_dispersion = self._likelihood(mean[self._exact], dispersion)
        hidden = self._censored(mean[self._hidden], dispersion * scales)
        by_mean[self._hidden] = hidden.by_mean
        by_dispersion += float(hidden.by_dispersion @ scales)
        return log + hidden.log.sum(), by_mean, by_dispersion

    def terms(self, mean: Floats, dispersion: float, first: int | None = None) -> Terms:
        """The same for each count, or for the ``first`` so many."""
        y, scales = self.data.ranges[:first, 0], self.data.scales[:first]
        own = dispersion if self._even else dispersion * scales
        found = Terms(*noise.terms(y, mean[:first], own), y.copy(), np.ones(len(y)))
        if self._censored is not None:
            hidden = self._censored(mean[self._hidden], dispersion * self.data.scales[self._hidden])
            rows = self._hidden[self._hidden < len(y)]
            for whole, part in zip(found, hidden, strict=True):
                whole[rows] = part[: len(rows)]
        return found if self._even else found._replace(by_dispersion=found.by_dispersion * scales)
