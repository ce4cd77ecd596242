"""The log of a posterior density and its exact gradient, by one march through the native kernels.

Each lane carries the states and their derivative in one unknown, through the same RK4 steps.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..kernels.kernel import Kernel, compiled
from ..kernels.march import Trail
from ..model.arrays import Floats, column
from ..model.case import Case
from ..model.formula import Formula
from ..model.piecewise import Piecewise, inside, merged, subdivided
from .priors import Prior

DISPERSION = "dispersion"


@dataclass(frozen=True)
class Kernels:
    """What is compiled for a calibration, whatever its data.

    Attributes:
        start: From a direction and (z, whether to include the change of variables): what ``step``
            carries, then the log prior and the dispersion, each followed by its derivative.
        step: Carries the observed quantity, its derivative, and all that goes into those.
        values: The unknowns in the user's units, from z.
    """

    start: Kernel
    step: Kernel
    values: Formula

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
        names = model.labels("parameter")
        fitted = ca.SX.sym("fitted", len(used := [name for name in names if name in priors]))
        theta = column(
            fitted[used.index(k)] if k in used else ca.SX(v)
            for k, v in zip(names, case.theta, strict=True)
        )
        first = ca.vertsplit(ca.substitute(model.start, model.theta, theta))
        first = column(
            values.get(k, row) for k, row in zip(model.labels("state"), first, strict=True)
        )

        x, h = ca.SX.sym("x", model.counts[0]), ca.SX.sym("h")
        driven = column([model.u, model.t, model.s])
        stages = [ca.SX.sym("stage", driven.numel()) for _ in range(3)]

        def at(formula: ca.SX, state: ca.SX, stage: int) -> ca.SX:
            old, new = [model.x, driven, model.theta], [state, stages[stage], theta]
            return ca.substitute(formula, column(old), column(new))

        slopes = [at(model.rates, x, 0)]
        for share, stage in ((h / 2, 1), (h / 2, 1), (h, 2)):
            slopes.append(at(model.rates, x + share * slopes[-1], stage))
        after = x + h / 6 * (slopes[0] + slopes[3] + 2 * (slopes[1] + slopes[2]))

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
        return cls(kernels[0], kernels[1], Formula(z, ca.SX(0, 1), column(values.values())))


@dataclass(frozen=True)
class Observations:
    """Each count, and the times between which it counts; NaN where it is a level, not a rise."""

    counts: Floats
    times: Floats
    since: Floats


class Density:
    """For one thread. ``pace`` is the number of steps in a unit of time."""

    def __init__(
        self, kernels: Kernels, case: Case, controls: Piecewise, data: Observations, pace: float
    ) -> None:
        from scipy.special import digamma, gammaln

        self.kernels, self.counts, self.special = kernels, data.counts, (gammaln, digamma)
        self.rises = np.isfinite(data.since)
        start, end = case.model.horizon.start, max(data.times[-1], case.model.horizon.start + 1)
        corners = merged(
            data.times, data.since[self.rises], case.kinks(end), controls.breaks.clip(start, end)
        )
        nodes = subdivided(corners, np.ceil(np.diff(corners) * pace - 1e-9))
        stages = inside(nodes[:-1], nodes[1:], np.array([0, 0.5, 1])).T
        rows = [part for t in stages for part in (controls(t), t[None], case.signals(t))]
        shared = np.vstack([np.diff(nodes), *rows]).T
        self.size, width = kernels.start.shape[0], kernels.step.width
        self.ways = np.eye(self.size, -(-self.size // width) * width)
        self.trail = Trail(kernels.step, shared, self.ways.shape[1])
        self.first = np.empty((kernels.start.size, self.ways.shape[1]))
        self.given = np.r_[np.zeros(self.size + 1), shared[0, 1 : 1 + (shared.shape[1] - 1) // 3]]
        self.begin = kernels.start.bound(self.ways, self.given, self.first)
        near = 1e-9 * (end - start)
        self.later, self.earlier = (
            np.searchsorted(nodes, np.nan_to_num(t, nan=start) - near)
            for t in (data.times, data.since)
        )

    def means(self, z: Floats, stretched: bool = True) -> Floats:
        """The expected counts, then their derivatives: (count, 2, lane)."""
        self.given[: self.size], self.given[self.size] = z, stretched
        self.begin()
        seen = self.trail(self.first[:-4])[:, :2]
        return np.asarray(seen[self.later] - seen[self.earlier] * self.rises[:, None, None])

    def __call__(self, z: Floats, stretched: bool = True) -> tuple[float, Floats]:
        """The density of z or, unless ``stretched``, of the values that z stands for."""
        (gammaln, digamma), y = self.special, self.counts
        with np.errstate(all="ignore"):
            found = self.means(z, stretched)
            # A mean that rounding leaves at or below zero must not forbid a count of zero.
            mean, dispersion = np.maximum(found[:, 0, 0], 1e-12), self.first[-2, 0]
            if dispersion:
                phi = 1 / dispersion
                total, shrink = mean + phi, np.log1p(mean * dispersion)
                log = (gammaln(y + phi) - phi * shrink).sum() - len(y) * gammaln(phi)
                log += y @ np.log(mean / total)
                pull = y / mean - (y + phi) / total
                by_phi = (digamma(y + phi) - shrink + (mean - y) / total).sum() - len(y) * digamma(
                    phi
                )
                gradient = self.first[-3] - by_phi * phi**2 * self.first[-1]
            else:
                log, pull, gradient = y @ np.log(mean) - mean.sum(), y / mean - 1, self.first[-3]
            log, gradient = log + self.first[-4, 0], (gradient + pull @ found[:, 1])[: self.size]
            if not np.isfinite(log + gradient.sum()):
                return -np.inf, np.zeros(self.size)
        return float(log), gradient
