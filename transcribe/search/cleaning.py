"""What an interior-point method leaves in a policy: ramps for switches, and noise for zeros."""

from __future__ import annotations

from dataclasses import replace

from ..model.piecewise import Piecewise
from ..rewrites.hidden import fill_hidden
from ..simulation.plan import Plan
from ..simulation.sizes import NOISE
from ..transcription.accuracy import Accuracy
from ..transcription.switches import with_exact_switches
from ..verification.verify import certify, simulated
from .iteration import MeshIteration
from .settings import Settings, log


def simulated_cleanly(
    last: MeshIteration, size: float, settings: Settings, final: bool
) -> Accuracy:
    """An answer's accuracy, with a cleaner plan if that is as good; exact switches if ``final``."""
    iterate, given = last.iterate, (settings.tol, size, settings.clock)
    if final and (plan := with_exact_switches(last.conditions)):
        accuracy = Accuracy.of(iterate, plan, *given)
        if accuracy.good and accuracy.truth.cost < iterate.cost + settings.tol * size:
            return accuracy
        log.debug("exact switches would leave an error of %.2g", accuracy.error)
    accuracy = Accuracy.of(iterate, iterate.trajectory.plan, *given)
    # A state that noise alone moves has no size against which it could meet a limit of zero.
    if not accuracy.good and (plan := _without_noise(last, NOISE)):
        quiet = Accuracy.of(iterate, plan, *given)
        accuracy = quiet if quiet.good else accuracy
    return accuracy.or_restarted()


def zero_is_as_good(last: MeshIteration, share: float, settings: Settings) -> bool:
    """Whether an answer is no better than with zeros for what is below a ``share`` of its size."""
    plan, case = _without_noise(last, share) or last.iterate.trajectory.plan, last.program.case
    kept = abs(plan.statics) > share * last.program.reference.sizes.v
    kept[: case.model.horizon.free] = True
    if kept.all() and all(each.values.any(axis=(1, 2)).all() for each in plan.controls):
        return False
    plan = replace(plan, statics=plan.statics * kept)
    truth = fill_hidden(simulated(case, plan, settings.tol, settings.clock))
    rounding = truth.tolerance * abs(truth.cost)
    return truth.cost <= last.iterate.cost + rounding and certify(truth, settings.tol).ok


def _without_noise(last: MeshIteration, share: float) -> Plan | None:
    """The plan with zero for each control that is below a ``share`` of its size, if it has any."""
    plan, model = last.iterate.trajectory.plan, last.program.case.model
    controls, changed = [], False
    for item, curves in zip(model.of("control"), plan.controls, strict=True):
        kept = curves.magnitude() > share * last.program.reference.sizes.u[model.rows[item.name]]
        controls.append(Piecewise(curves.breaks, curves.values * kept[:, None, None]))
        changed |= bool(curves.values[~kept].any())
    return replace(plan, controls=tuple(controls)) if changed else None
