"""The log of a posterior density and its exact gradient, by one march through the kernels."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..formats.periods import WEEK
from ..kernels.march import RecordedMarch
from ..model.arrays import Floats
from ..model.case import Case
from ..model.piecewise import Piecewise, inside, merged, subdivided
from . import noise
from .censored import Terms
from .lanes import Kernels
from .measurement import Measurement
from .observations import Observations

#: Below this deviance, a count's distance from its mean is lost in rounding.
_LEAST_DEVIANCE = 1e-6
#: A search keeps within this many e-folds of a prior's centre, where no square overflows.
_REACH = 100
#: Of the central differences for the Hessian: about the cube root of the machine's precision.
_STEP = 1e-5


class Density:
    """For one thread. ``step_rate`` is the number of steps in a unit of time.

    A ``weight`` multiplies the log Jacobian of the change of variables. At one this is the density
    of z, and at zero that of the values which z stands for.
    """

    def __init__(
        self,
        kernels: Kernels,
        case: Case,
        controls: Piecewise,
        data: Sequence[Observations],
        step_rate: float,
    ) -> None:
        self.kernels, self.step_rate = kernels, step_rate
        self.size, width = kernels.start.shape[0], kernels.step.width
        self.ways = np.eye(self.size, -(-self.size // width) * width)
        self.first = np.empty((kernels.start.size, self.ways.shape[1]))
        extras = self.first[kernels.step.size :, : self.size].reshape(-1, 2, self.size)
        owns = np.split(extras, np.cumsum([1, *(1 + WEEK * each.series.weekday for each in data)]))
        self.parts = [Measurement(each, own) for each, own in zip(data, owns[1:], strict=False)]
        self.times = np.sort(np.concatenate([each.times for each in data]))
        start = case.model.horizon.start
        end = max(self.times[-1], start + 1)
        breaks = controls.breaks.clip(start, end)
        corners = merged(*(part.corners for part in self.parts), case.kinks(end), breaks)
        nodes = subdivided(corners, np.ceil(np.diff(corners) * step_rate - 1e-9))
        stages = inside(nodes[:-1], nodes[1:], np.array([0, 0.5, 1])).T
        rows = [part for t in stages for part in (controls(t), t[None], case.signals(t))]
        shared = np.vstack([np.diff(nodes), *rows]).T
        lanes = -(-kernels.marched // width) * width
        self.march_record = RecordedMarch(kernels.step, shared, lanes)
        self.given = np.r_[np.zeros(self.size + 1), shared[0, 1 : 1 + (shared.shape[1] - 1) // 3]]
        self.begin = kernels.start.bound(self.ways[None, None], self.given, self.first[None, None])
        # Views of what each evaluation overwrites.
        self._carried, self._prior = self.first[: kernels.step.size, :lanes], extras[0]
        self._seen = [
            (part, self.march_record.rows[:, 2 * i : 2 * i + 2, : kernels.marched])
            for i, part in enumerate(self.parts)
        ]
        for part in self.parts:
            part.locate(nodes)

    def _march(self, z: Floats, weight: float) -> None:
        self.given[: self.size], self.given[self.size] = z, weight
        self.begin(0, 0)
        self.march_record(self._carried)

    def by_series(self, z: Floats, weight: float = 1) -> list[tuple[Floats, Floats, float]]:
        """For each: the expected counts, their Jacobian (count, unknown), and the dispersion."""
        with np.errstate(all="ignore"):
            self._march(z, weight)
            return [(*part.expected(seen), part.own[0, 0, 0]) for part, seen in self._seen]

    def expected(self, z: Floats) -> tuple[Floats, Floats]:
        """The mean and the dispersion of every count, one series after another."""
        found = zip(self.parts, self.by_series(z), strict=True)
        rows = [(mean, dispersion * part.data.scales) for part, (mean, _, dispersion) in found]
        mean, dispersion = np.hstack(rows)
        return mean, dispersion

    def __call__(self, z: Floats, weight: float = 1) -> tuple[float, Floats]:
        """The log density, up to a constant, and its gradient."""
        with np.errstate(all="ignore"):
            self._march(z, weight)
            log, gradient = self._prior[0, 0], self._prior[1]
            for part, seen in self._seen:
                (mean, slopes), dispersion = part.expected(seen), part.own[0, 0, 0]
                own, by_mean, by_dispersion = part.likelihood(mean, dispersion)
                log += -np.inf if dispersion < 0 else own
                gradient = gradient + by_dispersion * part.own[0, 1] + by_mean @ slopes
            if not math.isfinite(log + gradient.sum()):
                return -np.inf, np.zeros(self.size)
        return float(log), gradient

    def shapes(self, z: Floats) -> Floats:
        """``Kernels.shapes`` as (block, unknown)."""
        return self.kernels.shapes(z[:, None], np.empty(0)).reshape(-1, self.size)

    def quadratic(
        self, z: Floats, weight: float, held: float | None = None, first: int | None = None
    ) -> tuple[float, Floats, Floats]:
        """The log density, its gradient, and the Gauss-Newton estimate of minus its Hessian.

        The dispersions can be ``held`` at a value, and all counts left out that end later than the
        ``first`` so many.
        """
        found = self.by_series(z, weight)
        until = np.inf if first is None else self.times[first - 1]
        log, (score, own) = self._prior[0, 0], np.zeros((2, self.size))
        curvature = np.zeros((self.size, self.size))
        with np.errstate(all="ignore"):
            for part, (mean, slopes, dispersion) in zip(self.parts, found, strict=True):
                n = int(part.data.times.searchsorted(until, "right"))
                moved = part.own[0, 1] * (held is None)
                dispersion = dispersion if held is None else held
                terms = part.terms(mean, dispersion, n)
                by_dispersion = terms.by_dispersion.sum()
                log += -np.inf if dispersion < 0 else terms.log.sum()
                score += terms.by_mean @ slopes[:n] + by_dispersion * moved
                weights = _weights(terms, mean[:n], dispersion * part.data.scales[:n])
                curvature += (slopes[:n].T * weights) @ slopes[:n]
                if moved.any():
                    further = part.terms(mean, dispersion * (1 + _STEP), n)
                    fall = by_dispersion - further.by_dispersion.sum()
                    own += moved**2 * fall / (dispersion * _STEP)
            _, stretch, stretch_bend, _, prior_bend = self.shapes(z)
            own -= prior_bend + weight * stretch_bend + score * stretch
            curvature += np.diag(np.maximum(own, 0))
            gradient = score + self._prior[1]
            finite = np.isfinite(log + gradient @ gradient + (curvature**2).sum())
            if not (finite and abs(z * stretch).max() < _REACH):
                return -np.inf, np.zeros(self.size), np.eye(self.size)
        return float(log), gradient, curvature

    def curvature(self, z: Floats, weight: float = 1) -> Floats:
        """Minus the Hessian of the log density, by central differences of its gradient."""
        # No step goes far across a narrow peak, nor is lost in the rounding of a large z.
        narrow = np.sqrt(np.diag(self.quadratic(z, weight)[2]))
        steps = _STEP * np.maximum(1 / np.maximum(1, np.cbrt(narrow)), _STEP * abs(z))
        rows = [self(z - h, weight)[1] - self(z + h, weight)[1] for h in np.diag(steps)]
        bend = np.array(rows) / (2 * steps[:, None])
        return np.asarray(bend + bend.T) / 2

    def information(self, z: Floats) -> Floats:
        """A square root ``R``, as (row, unknown), of the counts' Fisher information ``R.T @ R``."""
        rows = []
        for part, (mean, slopes, dispersion) in zip(self.parts, self.by_series(z), strict=True):
            scales, kept = part.data.scales, np.sqrt(part.terms(mean, dispersion).share)
            root = kept / np.sqrt(noise.variance(mean, dispersion * scales))
            # The dispersion's own is that of a normal count with the same variance.
            own = np.linalg.norm(kept * scales * mean / (1 + dispersion * scales * mean))
            rows += [slopes * root[:, None], own / np.sqrt(2) * part.own[0, 1]]
        return np.vstack(rows)


def _weights(terms: Terms, mean: Floats, dispersion: Floats) -> Floats:
    """Of least squares on deviance residuals. Unlike Fisher's weights, these hold far off too."""
    deviance = 2 * noise.half_deviance(terms.imputed, mean, dispersion)
    fisher = 1 / noise.variance(mean, dispersion)
    return terms.share * np.where(deviance > _LEAST_DEVIANCE, terms.by_mean**2 / deviance, fisher)
