"""The log of a posterior density and its exact gradient, by one march through the native kernels.

Each lane carries the states and their derivative in one unknown, through the same RK4 steps.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..kernels.kernel import Kernel, compiled
from ..kernels.march import RecordedMarch, rk4
from ..model.arrays import Floats, column
from ..model.case import Case
from ..model.declarations import Kind
from ..model.formula import Formula
from ..model.model import Model
from ..model.piecewise import Piecewise, inside, merged, subdivided
from . import noise
from .observations import Observations
from .priors import Prior

DISPERSION = "dispersion"
#: Added to every mean, so that one which rounding leaves at zero does not forbid a count.
LEAST_MEAN = 1e-12
#: Below this deviance, a count's distance from its mean is lost in rounding.
_LEAST_DEVIANCE = 1e-6
#: A search keeps within this many e-folds of a prior's centre, where no square overflows.
_REACH = 100
#: Of the central differences for the Hessian: about the cube root of the machine's precision.
_STEP = 1e-5


@dataclass(frozen=True)
class Kernels:
    """What is compiled for a calibration, whatever its data.

    Attributes:
        start: From a direction and (z, the weight of the change of variables): what ``step``
            carries, then the log prior and the dispersion, each followed by its derivative.
        step: Carries the observed quantity, its derivative, and all that goes into those.
        values: The unknowns in the user's units, from z.
        shapes: From z, in blocks of a row for each unknown: the slope of its value, the first and
            second derivatives of the log of that slope, and the same two of its log prior.
        priors: By name, in the order of z.
    """

    start: Kernel
    step: Kernel
    values: Formula
    shapes: Formula
    priors: dict[str, Prior]

    @classmethod
    def of(cls, case: Case, priors: dict[str, Prior], observed: ca.SX) -> Kernels:
        """Compile for priors on elements of parameters and of the initial state, by label."""
        model = case.model
        z, way, weight = ca.SX.sym("z", len(priors)), ca.SX.sym("way", len(priors)), ca.SX.sym("w")
        mapped = {name: prior._mapped(z[i]) for i, (name, prior) in enumerate(priors.items())}
        values = {name: value for name, (value, _) in mapped.items()}
        log = sum(
            priors[name]._log(value) + weight * slope for name, (value, slope) in mapped.items()
        )
        names = spelled(model, "parameter", priors)
        fitted = ca.SX.sym("fitted", len(used := [name for name in names if name in priors]))
        theta = column(
            fitted[used.index(k)] if k in used else ca.SX(v)
            for k, v in zip(names, case.theta, strict=True)
        )
        first = ca.vertsplit(ca.substitute(model.start, model.theta, theta))
        states = spelled(model, "state", priors)
        first = column(values.get(k, row) for k, row in zip(states, first, strict=True))

        x, h = ca.SX.sym("x", model.counts[0]), ca.SX.sym("h")
        driven = column([model.u, model.t, model.s])
        stages = [ca.SX.sym("stage", driven.numel()) for _ in range(3)]

        def at(formula: ca.SX, state: ca.SX, stage: int) -> ca.SX:
            old, new = [model.x, driven, model.theta], [state, stages[stage], theta]
            return ca.substitute(formula, column(old), column(new))

        after = x + rk4(lambda state, stage: at(model.rates, state, stage), x, h)

        def carried(
            state: ca.SX, stage: int, unknowns: ca.SX, direction: ca.SX, known: ca.SX
        ) -> ca.SX:
            rows = ca.substitute(column([at(observed, state, stage), state, fitted]), fitted, known)
            moves = ca.jtimes(rows, unknowns, direction)
            return column([rows[0], moves[0], rows[1:], moves[1:]])

        own, spare = column([x, fitted]), ca.SX.sym("observed", 2)
        moved = ca.SX.sym("moved", own.numel())
        step = carried(after, 2, own, moved, fitted)
        extra = column([log, values.get(DISPERSION, ca.SX(0))])
        start = carried(first, 0, z, way, column(values[name] for name in used))
        start = column([start, ca.vec(ca.horzcat(extra, ca.jtimes(extra, z, way)).T)])
        formulas = [
            Formula(way, column([z, weight, stages[0]]), start),
            Formula(column([spare, own, moved]), column([h, *stages]), ca.cse(step)),
        ]
        kernels = compiled(formulas, 2)
        shapes = [ca.gradient(ca.sum1(column(values.values())), z)]
        for total in (
            sum(slope for _, slope in mapped.values()),
            sum(priors[name]._log(value) for name, value in values.items()),
        ):
            shapes += [once := ca.gradient(total, z), ca.gradient(ca.sum1(once), z)]
        of_z = (Formula(z, ca.SX(0, 1), column(rows)) for rows in (values.values(), shapes))
        return cls(kernels[0], kernels[1], next(of_z), next(of_z), priors)


def spelled(model: Model, kind: Kind, priors: Container[str]) -> list[str]:
    """The names of some elements, by label or by position as the priors have them."""
    return [label for item in model.of(kind) for label in item.spelled(priors)]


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
        data: Observations,
        step_rate: float,
    ) -> None:
        self.kernels, self.data, self.step_rate = kernels, data, step_rate
        self.rises = np.isfinite(data.since)
        self.likelihood = noise.Likelihood(data.counts, data.scales)
        start, end = case.model.horizon.start, max(data.times[-1], case.model.horizon.start + 1)
        breaks = controls.breaks.clip(start, end)
        corners = merged(data.times, data.since[self.rises], case.kinks(end), breaks)
        nodes = subdivided(corners, np.ceil(np.diff(corners) * step_rate - 1e-9))
        stages = inside(nodes[:-1], nodes[1:], np.array([0, 0.5, 1])).T
        rows = [part for t in stages for part in (controls(t), t[None], case.signals(t))]
        shared = np.vstack([np.diff(nodes), *rows]).T
        self.size, width = kernels.start.shape[0], kernels.step.width
        self.ways = np.eye(self.size, -(-self.size // width) * width)
        self.march_record = RecordedMarch(kernels.step, shared, self.ways.shape[1])
        self.first = np.empty((kernels.start.size, self.ways.shape[1]))
        self.given = np.r_[np.zeros(self.size + 1), shared[0, 1 : 1 + (shared.shape[1] - 1) // 3]]
        self.begin = kernels.start.bound(self.ways[None, None], self.given, self.first[None, None])
        near = 1e-9 * (end - start)
        self.later, self.earlier = (
            np.searchsorted(nodes, np.nan_to_num(t, nan=start) - near)
            for t in (data.times, data.since)
        )

    def expected(self, z: Floats, weight: float = 1) -> tuple[Floats, Floats, float]:
        """The expected counts, their Jacobian (count, unknown), and the dispersion."""
        with np.errstate(all="ignore"):
            return self._expected(z, weight)

    def _expected(self, z: Floats, weight: float) -> tuple[Floats, Floats, float]:
        self.given[: self.size], self.given[self.size] = z, weight
        self.begin(0, 0)
        seen = self.march_record(self.first[:-4])[:, :2, : self.size]
        found = seen[self.later] - seen[self.earlier] * self.rises[:, None, None]
        mean, slopes = found[:, 0, 0], found[:, 1]
        if not mean.min() > 0:
            mean, slopes = np.maximum(mean, 0), slopes * (mean > 0)[:, None]
        return mean + LEAST_MEAN, slopes, self.first[-2, 0]

    def __call__(self, z: Floats, weight: float = 1) -> tuple[float, Floats]:
        """The log density, up to a constant, and its gradient."""
        with np.errstate(all="ignore"):
            mean, slopes, dispersion = self._expected(z, weight)
            log, by_mean, by_dispersion = self.likelihood(mean, dispersion)
            gradient = (self.first[-3] + by_dispersion * self.first[-1])[: self.size]
            log, gradient = log + self.first[-4, 0], gradient + by_mean @ slopes
            if dispersion < 0 or not np.isfinite(log + gradient.sum()):
                return -np.inf, np.zeros(self.size)
        return float(log), gradient

    def shapes(self, z: Floats) -> Floats:
        """``Kernels.shapes`` as (block, unknown)."""
        return self.kernels.shapes(z[:, None], np.empty(0)).reshape(-1, self.size)

    def quadratic(
        self, z: Floats, weight: float, held: float | None = None, first: int | None = None
    ) -> tuple[float, Floats, Floats]:
        """The log density, its gradient, and the Gauss-Newton estimate of minus its Hessian.

        The dispersion can be ``held`` at a value, and all but the ``first`` counts left out.
        """
        mean, slopes, dispersion = self.expected(z, weight)
        y, mean, slopes = self.data.counts[:first], mean[:first], slopes[:first]
        scales = self.data.scales[:first]
        moved = self.first[-1, : self.size] * (held is None)
        dispersion = dispersion if held is None else held
        with np.errstate(all="ignore"):
            log, by_mean, by_dispersion = noise.likelihood(y, mean, dispersion, scales)
            score = by_mean @ slopes + by_dispersion * moved
            # Least squares on deviance residuals. Unlike Fisher's weights, these hold far off too.
            deviance = 2 * noise.half_deviance(y, mean, dispersion * scales)
            fisher = 1 / noise.variance(mean, dispersion * scales)
            weights = np.where(deviance > _LEAST_DEVIANCE, by_mean**2 / deviance, fisher)
            _, stretch, stretch_bend, _, prior_bend = self.shapes(z)
            own = -prior_bend - weight * stretch_bend - score * stretch
            if moved.any():
                further = noise.likelihood(y, mean, dispersion * (1 + _STEP), scales)[2]
                own += moved**2 * (by_dispersion - further) / (dispersion * _STEP)
            curvature = (slopes.T * weights) @ slopes + np.diag(np.maximum(own, 0))
            log, gradient = log + self.first[-4, 0], score + self.first[-3, : self.size]
            finite = np.isfinite(log + gradient @ gradient + (curvature**2).sum())
            if dispersion < 0 or not (finite and abs(z * stretch).max() < _REACH):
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
        mean, slopes, dispersion = self.expected(z)
        scales = self.data.scales
        root = slopes / np.sqrt(noise.variance(mean, dispersion * scales))[:, None]
        # The dispersion's own is that of a normal count with the same variance.
        own = np.linalg.norm(scales * mean / (1 + dispersion * scales * mean)) / np.sqrt(2)
        return np.vstack([root, own * self.first[-1, : self.size]])
