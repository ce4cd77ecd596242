"""Why a problem has no solution: loosen its constraints, and minimise by how much."""

from __future__ import annotations

import contextlib
import dataclasses

from ..model.clock import OutOfTime
from ..results.diagnosis import Diagnosis
from ..rewrites.slack import Slack
from ..transcription.guess import Start
from ..verification.certificate import Check
from ..verification.verify import certify, largest
from .iteration import MeshIteration, solve_coarse
from .optimum import local_optimum
from .settings import Settings


def slack_settings(settings: Settings, amount: float = 0.0) -> Settings:
    """The settings for a loosened case whose cost, a relative amount, is about ``amount``."""
    tol = max(settings.tol, min(2e-4 * amount, 1e-4))
    return dataclasses.replace(settings, tol=tol, cost_size=max(0.5, amount / 2), most_meshes=6)


def diagnosis(loosened: Slack, closest: MeshIteration, settings: Settings) -> Diagnosis:
    """Find which constraints conflict at the least violation, and try loosening each alone."""
    truth, settings = (
        loosened.back(closest.accuracy.truth),
        slack_settings(settings, closest.iterate.cost),
    )
    certificate = certify(truth, settings.tol)
    prices = closest.iterate.duals.worth(closest.iterate.trajectory)
    active = {c.name for c, p in zip(loosened.rewritten.limits, prices, strict=True) if p > 1e-4}
    broken = [name for name, check in certificate.items() if not check.ok]
    conflicts = tuple(name for name in certificate if name in active or name in broken)
    needs: dict[str, Check] = {}
    with contextlib.suppress(OutOfTime):
        # Bounds come last: they are the hardest to loosen, should time run out.
        for name in sorted(conflicts, key=lambda name: name not in loosened.names):
            if broken == [name]:
                needs[name] = largest(truth, name, settings.tol)
            elif check := _alone(name, closest.start().mapped(loosened.back), closest, settings):
                needs[name] = check
    relaxations = {name: check.violation for name, check in needs.items()}
    return Diagnosis(conflicts, relaxations, certificate, needs)


def _alone(name: str, start: Start, closest: MeshIteration, settings: Settings) -> Check | None:
    """One constraint's check under the policy that breaks it least and keeps all the others."""
    alone = Slack(start.trajectory, [name])
    method, start = closest.iterate.mesh.method, start.mapped(alone.forward)
    last = solve_coarse(start, method, settings, 80)
    if last.result.ending == "stalled":
        last = solve_coarse(start, method, dataclasses.replace(settings, monotone=True), 150)
    last = local_optimum(last, settings) if last.converged else last
    if not last.certified:
        return None
    return largest(alone.back(last.accuracy.truth), name, settings.tol)
