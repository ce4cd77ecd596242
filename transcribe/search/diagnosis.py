"""Why a problem has no solution: which constraints conflict, and how far each must give way."""

from __future__ import annotations

import contextlib
from dataclasses import replace

from ..model.clock import OutOfTime
from ..results.diagnosis import Diagnosis
from ..rewrites.slack import Slack
from ..transcription.guess import Start
from ..transcription.methods import Method
from ..verification.certificate import Check
from ..verification.verify import certify, largest
from .coarse import solve_coarse
from .iteration import MeshIteration
from .optimum import local_optimum
from .settings import Settings

#: A violation is shown to five digits, so it is found to this share of itself, or to this at most.
_SHARE_OF_VIOLATION, _ROUGHEST = 2e-4, 1e-4
#: So few meshes reach that, and a diagnosis should take no longer than some solves.
_MESHES = 6
#: The cost's size is this share of the violation, or of one limit's size, which leaves a margin.
_COST_SHARE = 0.5
#: A limit is in the conflict if moving it by its size would gain this much relative violation.
_IN_CONFLICT = 1e-4
#: IPOPT's iterations from the closest policy: under the adaptive barrier, and then the monotone.
_ITERATIONS, _MONOTONE_ITERATIONS = 80, 150


def slack_settings(settings: Settings, amount: float = 0.0) -> Settings:
    """The settings for a ``Slack`` whose cost, a relative violation, is about ``amount``."""
    tol = max(settings.tol, min(_SHARE_OF_VIOLATION * amount, _ROUGHEST))
    size = _COST_SHARE * max(1, amount)
    return replace(settings, tol=tol, cost_size=size, cost_alone=True, most_meshes=_MESHES)


def diagnosis(slack: Slack, closest: MeshIteration, settings: Settings) -> Diagnosis:
    """Find which constraints conflict at the least violation, and try loosening each alone."""
    truth, iterate = slack.back(closest.accuracy.truth), closest.iterate
    settings = slack_settings(settings, iterate.cost)
    certificate = certify(truth, settings.tol)
    prices = iterate.duals.scaled_prices(iterate.trajectory)
    active = {
        c.name for c, w in zip(slack.rewritten.limits, prices, strict=True) if w > _IN_CONFLICT
    }
    broken = [name for name, check in certificate.items() if not check.ok]
    conflicts = tuple(name for name in certificate if name in active or name in broken)
    needs, start = dict[str, Check](), closest.start().mapped(slack.back)
    with contextlib.suppress(OutOfTime):
        # Bounds come last: they are the hardest to loosen, should time run out.
        for name in sorted(conflicts, key=lambda name: name not in slack.names):
            if broken == [name]:
                needs[name] = largest(truth, name, settings.tol)
            elif check := _alone(name, start, iterate.mesh.method, settings):
                needs[name] = check
    relaxations = {name: check.violation for name, check in needs.items()}
    return Diagnosis(conflicts, relaxations, certificate, needs)


def _alone(name: str, start: Start, method: Method, settings: Settings) -> Check | None:
    """One constraint's check under the policy that breaks it least and keeps all the others."""
    slack = Slack(start.trajectory, [name])
    last = solve_coarse(start := start.mapped(slack.forward), method, settings, _ITERATIONS)
    if last.result.ending == "stalled":
        last = solve_coarse(start, method, replace(settings, monotone=True), _MONOTONE_ITERATIONS)
    last = local_optimum(last, settings) if last.converged else last
    return largest(slack.back(last.accuracy.truth), name, settings.tol) if last.certified else None
