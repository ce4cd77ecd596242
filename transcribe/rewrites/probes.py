"""A peak as an unknown that is nowhere below its formula, and a value at a time as one equal to it.

That is exact for as long as nothing gains by a higher peak, or by a larger variation.
"""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ..model.arrays import Bools, Floats, sums
from ..model.case import Case
from ..model.errors import ModelError
from ..model.formula import Formula
from ..model.model import Limit, Model
from ..model.probes import Change, Probe
from ..simulation.trajectory import Trajectory
from .hidden import HiddenUnknowns
from .kinks import monotonicities

#: Below this power, a variation is not smooth enough to be written out, and has an epigraph.
SMOOTH_POWER = 2


class ProbeLimits(HiddenUnknowns):
    """A path limit for each of ``Model.probes``."""

    def __init__(self, case: Case) -> None:
        model = case.model
        super().__init__(case, model.cached("probe limits", lambda: _limited(model)) or model)


def _limited(model: Model) -> Model | None:
    limits = []
    for probe in model.probes:
        lower = ca.SX(-math.inf if probe.kind == "peak" else 0)
        upper = ca.SX(math.inf if probe.kind == "trough" else 0)
        sides, name = (lower, probe.inner - model.v[probe.row], upper), f"\nprobe {probe.row}"
        limits.append(Limit(name, name, *sides, probe.origin, "definition", windows=probe.windows))
    return replace(model, path=(*model.path, *limits)) if limits else None


def probe_limits(model: Model) -> dict[int, int]:
    """For each of those limits in a rewritten model, its place and the row of its static."""
    rows = {f"\nprobe {probe.row}": probe.row for probe in model.probes}
    return {i: rows[c.name] for i, c in enumerate(model.path) if c.name in rows} if rows else {}


def refuse_pushed(start: Trajectory) -> None:
    """Raise if, at a start, the cost or a limit would gain by a peak that is above the true one."""
    case, model = start.case, start.case.model
    bounded: list[Probe | Change] = [probe for probe in model.probes if probe.kind != "at"]
    bounded += [c for c in model.changes if c.kind == "variation" and c.power < SMOOTH_POWER]
    if not bounded:
        return
    (nx, nu, nv), paths, signs = model.counts, len(model.path), monotonicities(case)
    ends = _slopes(model.end_formula, start.outcome[:, None], case.theta, np.r_[1, signs[paths:]])
    integrals = ends[2 * (nx + nu) + nv :][: model.integrands.numel()]
    weights = np.r_[1, np.where(integrals.all(axis=1), np.nan, integrals @ [-1, 1]), signs[:paths]]
    own = [(1 + len(integrals) + i, nx + nu + row) for i, row in probe_limits(model).items()]
    along = _slopes(model.path_formula, start.samples, case.theta, weights, own)
    wishes = ends[2 * (nx + nu) :][:nv] | along[nx + nu :][:nv]
    for each in bounded:
        if wishes[each.row, int(lower := each.kind == "trough")]:
            hint = "For a value that must be reached at some time, use p.at with a p.variable."
            raise ModelError(
                f"The problem gains from a {'lower' if lower else 'higher'} {each.label}, which "
                "is not convex, so the solver cannot impose it.",
                "Use power=2." if each.kind == "variation" else hint,
                each.origin,
            )


def _slopes(
    formula: Formula,
    inputs: Floats,
    theta: Floats,
    signs: Floats,
    apart: list[tuple[int, int]] | None = None,
) -> Bools:
    """Whether any output, times its sign, falls and whether any rises with each input: (input, 2).

    A sign of NaN counts both ways. The pairs of an output and an input that are ``apart`` do not.
    """
    jacobian, count = formula.jacobian, len(inputs)
    slopes = np.nan_to_num(jacobian.values(inputs, theta))
    slopes[
        np.isin(jacobian.rows * count + jacobian.columns, [i * count + j for i, j in apart or ()])
    ] = 0
    signed = np.where(slopes == 0, 0, slopes * signs[jacobian.rows, None])
    ways = np.c_[(~(signed >= 0)).any(axis=1), (~(signed <= 0)).any(axis=1)]
    return sums(jacobian.columns, ways * 1.0, count) > 0
