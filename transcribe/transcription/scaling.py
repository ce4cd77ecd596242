"""Scales that vary over time, for states and limits that run through powers of ten."""

from __future__ import annotations

import numpy as np

from ..model.arrays import Floats
from ..simulation.trajectory import ROUGH, Trajectory

#: No scale is more than its quantity's size at that time over this, so that IPOPT's tolerance of
#: 1e-9 on the scaled quantity is within 1e-6 of that size.
_LEAST_SHARE = 1e-3
#: Within that, a limit's row is scaled by no less than this share of how far its body moves.
_SHARE_OF_RANGE = 0.01


def decayed(reference: Trajectory, times: Floats) -> Floats | None:
    """Each state's share of its scale at some times, if one decays in an earlier answer."""
    recent = abs(reference.states.values).max(axis=2)
    fallen = (recent < _LEAST_SHARE * np.maximum.accumulate(recent, axis=1)).any(axis=1)
    if reference.tolerance >= ROUGH or not fallen.any():
        return None
    left = reference.limit_sizes.states_at(times) / (_LEAST_SHARE * reference.sizes.x[:, None])
    return np.where(fallen[:, None] & (left > 0), np.minimum(left, 1), 1)


def limit_scales(reference: Trajectory, i: int, times: Floats) -> tuple[Floats, Floats]:
    """The size of each side of one limit at the times of its rows, and the scale of those rows."""
    sides, paths = reference.case.sides[:, i], len(reference.case.model.path)
    sizes, finite = reference.side_sizes[:, i, None].repeat(len(times), axis=1), np.isfinite(sides)
    scales = np.maximum(sizes, _SHARE_OF_RANGE * reference.limit_ranges[i])
    if i < paths and len(times) and not reference.limit_sizes.constant[finite, i].all():
        local = reference.limit_sizes.path(times)[:, i]
        sizes = np.where(local > 0, local, sizes)
    elif i >= paths and (sides == 0).any():
        local = reference.limit_sizes.end[:, i - paths, None]
        sizes = np.where(local > 0, np.minimum(local, sizes), sizes)
    # A row scaled for a start that runs away would let the limit be broken unnoticed.
    scales = np.minimum(scales, sizes / _LEAST_SHARE)[finite]
    rows = scales.min(axis=0) if finite.any() else np.ones(len(times))
    return np.where(finite[:, None], sizes, 0), rows
