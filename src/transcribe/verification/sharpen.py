"""Turn the short ramp by which a free control crosses between its bounds into a clean switch."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np

from ..model.arrays import Floats
from ..model.piecewise import Piecewise, locate
from ..simulation.plan import Plan
from ..transcription.iterate import Iterate

_LONGEST = 0.01  # of the horizon; anything longer may be a real arc


def sharpened(iterate: Iterate) -> Plan | None:
    """The plan with each such ramp replaced by a switch of equal area, if it has any."""
    mesh, plan = iterate.mesh, iterate.trajectory.plan
    model, controls = mesh.case.model, list(plan.controls)
    for i, (item, degree) in enumerate(zip(model.of("control"), mesh.degrees, strict=True)):
        for element, box in enumerate(
            mesh.case.box("u").T[model.rows[item.name]] if degree else ()
        ):
            controls[i] = _switched(controls[i], element, box)
    if all(new is old for new, old in zip(controls, plan.controls, strict=True)):
        return None
    return dataclasses.replace(
        plan,
        controls=tuple(
            curve.simplified() if degree else curve
            for curve, degree in zip(controls, mesh.degrees, strict=True)
        ),
    )


def _switched(curves: Piecewise, element: int, box: Floats) -> Piecewise:
    if not np.isfinite(box).all() or box[0] == box[1]:
        return curves
    breaks, areas = curves.breaks, curves.areas()[element]
    off = abs(curves.values[element, :, :, None] - box).max(axis=1) / (box[1] - box[0])
    side, result = off.argmin(axis=1), curves
    for left, right in itertools.pairwise(np.flatnonzero(off.min(axis=1) < 1e-6).tolist()):
        start, end = breaks[left + 1], breaks[right]
        if side[left] == side[right] or not 0 < end - start < _LONGEST * (breaks[-1] - breaks[0]):
            continue
        before, after = box[side[left]], box[side[right]]
        time = start + (areas[left + 1 : right].sum() - after * (end - start)) / (before - after)
        result = result.split(np.clip([time], start, end))
        values, (first, last) = result.values.copy(), locate(result.breaks, [start, end])
        middles = (result.breaks[first:last] + result.breaks[first + 1 : last + 1]) / 2
        values[element, first:last] = np.where(middles < time, before, after)[:, None]
        result = Piecewise(result.breaks, values)
    return result
