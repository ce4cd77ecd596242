"""What stands between a certified policy and the status ``optimal``."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..model.arrays import Bools, Floats
from ..model.model import STATIC
from ..simulation.trajectory import Trajectory
from .candidate import Candidate
from .smoothness import moved_jump, rests_on_kink
from .stationarity import Gradient, Stationarity

#: An unknown is inert if its terms are this small against the cost's range, as at an inflection.
_INERT = 1e-4
#: A mesh point is to blame for a gradient if it has this share of the worst one's part in it.
_BLAMED = 0.05


@dataclass(frozen=True)
class Verdict:
    """The outcome of the first-order test.

    Attributes:
        failed_test: Why the policy is not shown to be a stationary point; empty if it is.
        suspect: The times at which a finer mesh might pass it.
        tail: If the cost is too faint to settle a control: from when, and its size from then on.
        degenerate: Whether derivatives say little, so that only a finite move can show a descent.
        inherent: Whether the cause is the problem's own, which no other start would remove.
    """

    failed_test: str = ""
    suspect: Floats = field(default_factory=lambda: np.empty(0))
    tail: tuple[float, float] | None = None
    degenerate: bool = False
    inherent: bool = False


def examine(
    candidate: Candidate,
    truth: Trajectory,
    binding: Bools,
    tol: float,
    size: float,
    cost_range: float,
) -> Verdict:
    """Test a candidate's multipliers on ``truth``, the simulation of its plan.

    ``tol`` is relative to the ``size`` of the cost, which could move by ``cost_range``.
    """
    if jump := moved_jump(truth, binding):
        return Verdict(
            f"the policy moves the jump at {jump}, which no derivative shows. "
            "Make it gradual, or use evolution",
            inherent=True,
        )
    test = Stationarity(candidate, truth, binding)
    if test.undefined:
        return Verdict(f"the problem has no derivative in {_name(test, test.undefined)} there")
    if large := test.large(tol, size):
        pairs = ((each.times, test.gains(each)) for each in large)
        times = [when[gains >= _BLAMED * gains.max()] for when, gains in pairs]
        failed_test = f"the gradient in {_name(test, large[0])} is not small on the true dynamics"
        return Verdict(failed_test, np.concatenate(times))
    model = truth.case.model
    read = {*model.probed, *(change.before for change in model.changes)}
    chosen = (g for g in test.gradients if g.kind != "x" and not (g.kind == "v" and g.row in read))
    least = _INERT * max(cost_range, size)  # the range can be lost in rounding a constant
    degenerate = any(test.inert(g, least) for g in chosen) or rests_on_kink(truth)
    if tail := test.unsettled():
        failed_test = f"after t = {tail[0]:.6g} the cost is too faint to settle the controls"
        return Verdict(failed_test, tail=tail, degenerate=degenerate, inherent=True)
    return Verdict(degenerate=degenerate)


def _name(test: Stationarity, gradient: Gradient) -> str:
    model = test.truth.case.model
    if gradient.kind == "t":
        return "a switching time" if gradient.row else "the final time"
    labels = {"x": model.labels("state"), "u": model.labels("control"), "v": model.labels(*STATIC)}
    label = labels[gradient.kind][gradient.row]
    return repr(label) if label.isprintable() else "a kink or a measure"
