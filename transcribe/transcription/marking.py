"""The next mesh. Steps and free pieces are only ever split; a user's breaks never move."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..model.arrays import Floats, among, distinct
from ..model.piecewise import locate, subdivided
from .accuracy import Accuracy
from .mesh import resolving, steps_per_piece
from .methods import Collocation
from .pontryagin import Conditions
from .switches import jumps, unresolved

#: A piece is at a jump if it differs from its neighbours by this share of the control's size.
_ROUGH = 0.25
#: The most parts for a piece at a jump, for another piece, for a step, and for a step near a limit.
#: Estimates on a coarse mesh are crude, but jumps are few, so those can be cut finely.
_AT_JUMP, _SMOOTH, _STEP, _NEAR_LIMIT = 16, 6, 8, 12
#: Pieces and steps aim this many times below what is allowed, so that one more mesh will do.
_PIECE_SAFETY, _STEP_SAFETY = 8, 4
#: A kink may keep much of its error when its piece is cut. So many more pieces cost far less than
#: the further mesh that this would take.
_FEWEST_ADDED = 8
#: Beyond the first error the places of contact are unknown; beyond the second, even its size is.
_CONTACTS_KNOWN, _ERROR_KNOWN = 1e3, 1e4
#: No piece is made shorter than this share of the horizon.
_SHORTEST = 1e-6


def parts(
    errors: Floats, order: Floats | int, target: float, most: Floats | int, added: int = 0
) -> Floats:
    """Equidistribution: the fewest parts ``n`` for which ``Σ errors / n^order <= target``.

    They make at least ``added`` more in all, if there are errors to cut.
    """

    def cut(level: float) -> Floats:
        return np.asarray(np.clip(np.round((errors * order / level) ** (1 / (order + 1))), 1, most))

    # Where the limit on parts is in the way, cutting everything else would be waste.
    target = max(target, 2 * float((errors / np.power(most, order, dtype=float)).sum()))
    low, high = np.log(errors.max() + 1e-280) + np.array([-50, 3])
    for _ in range(16):  # bisection on the logarithm of the Lagrange multiplier
        n = cut(np.exp(middle := (low + high) / 2))
        enough = (errors / n**order).sum() <= target and (n - 1).sum() >= added
        low, high = (middle, high) if enough else (low, middle)
    return cut(np.exp(low))


class Aims(NamedTuple):
    """What is asked of the next mesh.

    Attributes:
        allowed: What the ``cost_errors`` of all free pieces may add up to; infinite to keep them.
        error: How many times a final answer's the error of integration may be.
        excess: The same for the excess over a limit between the times at which it is imposed.
        fewest: The fewest steps in a free piece.
    """

    allowed: float
    error: float
    excess: float
    fewest: int


def finer(
    accuracy: Accuracy, conditions: Conditions, aims: Aims, suspect: Floats
) -> tuple[Floats, Floats]:
    """Free breaks and mesh points that should remove the errors found.

    The steps at the ``suspect`` times are cut in any case.
    """
    mesh, allowed, leeway, fewest = accuracy.iterate.mesh, aims.allowed, aims.excess, aims.fewest
    steps, pieces = np.ones(mesh.steps), np.ones(len(mesh.free) - 1)
    if conditions.cost_errors.sum() > allowed:
        sizes = accuracy.iterate.trajectory.sizes.u[:, None]
        rough = (conditions.control_errors > _ROUGH * sizes).any(axis=0)
        order, most = np.where(rough, 2, 4), np.where(rough, _AT_JUMP, _SMOOTH)
        added = 0 if rough.any() else _FEWEST_ADDED  # a jump gets a break of its own
        pieces = parts(conditions.cost_errors, order, allowed / _PIECE_SAFETY, most, added)
    if allowed < np.inf:
        pieces[unresolved(conditions)] = _AT_JUMP
    if (error := accuracy.error / aims.error) > 1:
        target = 1 / (_STEP_SAFETY * min(error, _ERROR_KNOWN))
        shares = own = accuracy.error_shares()
        for by in mesh.case.state_lags.tolist():  # some of an error is that of the step looked up
            earlier = np.diff(np.interp(mesh.nodes + by, mesh.nodes, np.r_[0, own.cumsum()]))
            shares = shares + earlier / len(mesh.case.state_lags)
        steps = parts(shares / max(shares.sum(), 1), mesh.method.order, target, _STEP)
    if error < _CONTACTS_KNOWN:
        case = mesh.case
        inner = mesh.method.degree if isinstance(mesh.method, Collocation) else 1
        for limit in np.flatnonzero(accuracy.violations[: len(case.model.path)] > leeway).tolist():
            found = np.nan_to_num(accuracy.overshoots(limit), posinf=1e12, neginf=-1e12)
            over, bulge = found / leeway
            if case.sides[0, limit] == case.sides[1, limit] and conditions.free.any():
                needed = np.ceil(np.maximum(3 * over, 1) ** (1 / 3))
                # So fine a cut is only worth making if it is the last.
                needed = needed if needed.max() <= _AT_JUMP else np.minimum(needed, _SMOOTH)
                np.maximum.at(pieces, mesh.pieces(mesh.free), needed)
                continue
            # The point of contact will move, so steps that come near the limit are cut too.
            bulge = bulge / (1 if conditions.mixed[limit] else ((inner + 1) / 2) ** 2)
            near = over + 2 * bulge > -2 * min(over.max(), bulge.max())
            needed = np.ceil(np.sqrt(np.clip(2 * bulge, 1, _NEAR_LIMIT**2)))
            steps = np.maximum(steps, np.where(near, np.maximum(needed, 2 * (over > 1)), 1))
    for side in ("left", "right"):
        np.maximum.at(steps, np.searchsorted(mesh.nodes[1:-1], suspect, side), 3)
    free, nodes = subdivided(mesh.free, pieces), subdivided(mesh.nodes, steps)
    nodes = resolving(mesh.case, nodes) if mesh.moving else nodes
    if allowed < np.inf:
        free = _aligned(free, mesh.free, [jump.time for jump in jumps(conditions)])
    # In a piece that is cut, steps are laid out afresh at the same density, to leave no slivers.
    held = np.diff(np.interp(free, nodes, np.arange(len(nodes))))
    least = steps_per_piece(mesh.case, mesh.method)
    cut = (np.diff(np.searchsorted(free, mesh.free)) > 1)[locate(mesh.free, free[:-1])]
    cut, held = cut | (held < fewest - 0.5) & (fewest > least), np.maximum(held, fewest)
    fresh = subdivided(free, np.where(cut, least * np.ceil(held / least - 1e-6), 1))
    return free, np.r_[nodes[~cut[locate(free, nodes)]], fresh]


def _aligned(free: Floats, old: Floats, times: list[float]) -> Floats:
    """The breaks, with one at each of some jumps and a narrow piece on either side of it."""
    for time in times:
        width = np.diff(free)[locate(free, time)] / 6
        if width < _SHORTEST * (free[-1] - free[0]):
            continue
        added = time + width * np.array([-1, 0, 1])
        added = added[(abs(added[:, None] - old).min(axis=1) > width / 8) & (added > old[0])]
        crowded = (abs(free - time) < 1.5 * width) & ~among(free, old)
        free = distinct(free[~crowded], added[added < old[-1]])
    return free
