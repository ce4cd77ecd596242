"""A model with numbers for its parameters and a grid for each control."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from . import overrides
from .arrays import Floats
from .declarations import check_order
from .errors import ModelError
from .formula import Formula
from .grids import Grid, PiecewiseConstant
from .model import Caching, Limit, Model
from .piecewise import Piecewise, within
from .resolution import Resolved


@dataclass(frozen=True, eq=False)
class Case(Caching):
    """One numerical instance of a model."""

    model: Model
    theta: Floats
    grids: tuple[Grid, ...]  # one per declared control

    @classmethod
    def of(cls, model: Model, values: Any = None, grid: Any = None) -> Case:
        """Apply the user's overrides, and check what can only be checked with numbers."""
        case = cls(model, overrides.parameters(model, values), overrides.grids(model, grid))
        for limit, lower, upper in zip(model.path + model.end, *case.sides, strict=True):
            if limit.source in ("final", "definition") and not math.isfinite(lower):
                raise ModelError(f"{limit.label} is {lower}.", "Check its formula.", limit.origin)
            if limit.source == "user" and (lower == math.inf or upper == -math.inf):
                raise ModelError(
                    f"Constraint {limit.label!r} can never hold: its limit is "
                    f"{lower if lower == math.inf else upper}.",
                    "For no limit, use the opposite sign.",
                    limit.origin,
                )
            check_order([limit.label.removesuffix(".bounds")], [lower], [upper], limit.origin)
        return case

    @cached_property
    def sides(self) -> Floats:
        """The lower and upper sides of all limits, path then end: an array (2, limit)."""
        model = self.model
        formula = model.cached("sides", lambda: Formula(ca.SX(0, 1), model.theta, model.sides))
        return formula.at(np.empty(0), self.theta).reshape(2, -1)

    @property
    def limits(self) -> tuple[Limit, ...]:
        """All limits, path then end."""
        return self.model.path + self.model.end

    @property
    def free_breaks(self) -> dict[int, PiecewiseConstant]:
        """The grids whose breaks are optimised, by control."""
        grids = enumerate(self.grids)
        return {i: g for i, g in grids if isinstance(g, PiecewiseConstant) and g.free_breaks}

    def box(self, kind: str) -> Floats:
        """The direct bounds on one kind of ``Target``: an array (2, row)."""
        return self._boxes[kind]

    @cached_property
    def _boxes(self) -> dict[str, Floats]:
        nx, nu, nv = self.model.counts
        sizes = {"x": nx, "x0": nx, "xf": nx, "u": nu, "v": nv}
        boxes = {kind: np.array([[-np.inf], [np.inf]]).repeat(n, 1) for kind, n in sizes.items()}
        horizon = self.model.horizon
        if horizon.free:
            boxes["v"][:, 0] = horizon.lower, horizon.upper
        for limit, (lower, upper) in zip(self.limits, self.sides.T, strict=True):
            if limit.target:
                box = boxes[limit.target[0]][:, limit.target[1]]
                # Where two limits contradict each other, the certificate reports the one not met.
                low, high = box.tolist()
                box[:] = min(max(lower, low), high), min(max(upper, low), high)
        return boxes

    @cached_property
    def values(self) -> dict[str, Any]:
        """The parameters by name."""
        return self.named("parameter", self.theta)

    def named(self, kind: Any, vector: Floats) -> dict[str, Any]:
        """The elements of a column by name: floats for scalars, arrays otherwise."""
        parts = {
            d.name: vector[self.model.rows[d.name]].reshape(d.symbol.shape)
            for d in self.model.of(kind)
        }
        return {name: part.copy() if part.ndim else float(part) for name, part in parts.items()}

    @cached_property
    def curves(self) -> list[Piecewise]:
        """The signals."""
        return [item.curve for item in self.model.of("signal") if item.curve is not None]

    def signals(self, times: Floats, derivative: int = 0) -> Floats:
        """The signals or their derivatives, as an array (signal, time)."""
        parts = [curve(times, derivative) for curve in self.curves]
        return np.concatenate(parts) if parts else np.empty((0, len(times)))

    def end(self, statics: Floats) -> float:
        """The final time."""
        horizon = self.model.horizon
        return float(statics[0]) if horizon.free else horizon.upper

    @property
    def timed(self) -> bool:
        """Whether time alone may bring jumps or kinks."""
        return bool(self.curves or self.model.timed.branches)

    def clock(self, times: Floats) -> Floats:
        """``Model.point`` at some times, with zero for all that the policy decides."""
        return np.vstack(
            [np.zeros((sum(self.model.counts), len(times))), times, self.signals(times)]
        )

    def cells(self, end: float) -> Resolved:
        """Cells up to ``end`` in which time alone brings no jump, and no pulse between samples."""
        model, breaks = self.model, within(self._knots, self.model.horizon.start, end)
        return self.cached(end, lambda: model.timed.resolve(self.clock, self.theta, breaks))

    def kinks(self, end: float) -> Floats:
        """The start, every jump or kink that time alone brings, and ``end``."""
        return within(np.r_[self._knots, self.cells(end).switches], self.model.horizon.start, end)

    @cached_property
    def _knots(self) -> Floats:
        return np.concatenate([[], *(curve.breaks for curve in self.curves)])
