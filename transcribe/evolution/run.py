"""A case searched by differential evolution, and its best candidate certified."""

from __future__ import annotations

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..model.case import Case
from ..model.clock import Clock, OutOfTime, cores
from ..results import build
from ..results.solution import Interrupted, Solution, Stats, Status
from ..search.settings import Work
from ..verification.trace import trace
from ..verification.verify import certify
from .fitness import Landscape
from .population import Breeder
from .repair import _NUDGES, _repaired
from .settings import Evolution


def evolved(case: Case, how: Evolution, work: Work) -> Solution:
    """Search, and certify the best candidate. Ctrl-C raises ``Interrupted``, which holds it."""
    history: list[tuple[float, ...]] = []
    with ThreadPoolExecutor(how.threads or cores()) as pool:
        landscape = Landscape(case, how, work.clock, pool)
        breeder = Breeder(
            landscape, landscape.genes.size, landscape.equal, landscape.smooth, how, work.tol
        )
        stopped: BaseException | None = None
        try:
            _breed(breeder, case, work, history)
        except (OutOfTime, KeyboardInterrupt) as error:
            stopped = error
        clock = landscape.population.clock = Clock()
        truth = _repaired(landscape, breeder, work.tol, clock, 4 if stopped else _NUDGES + 4)
    certificate = certify(truth, work.tol)
    status: Status = "feasible" if certificate.ok else "limit" if stopped else "failed"
    message = f"The best of {breeder.evaluations:,} candidates is certified on the true dynamics."
    if not certificate.ok:
        cause = trace(truth) or f"{certificate.worst}."
        message = f"None of {breeder.evaluations:,} candidates could be certified. At best, {cause}"
    if stopped:
        cause = "the time limit" if isinstance(stopped, OutOfTime) else "Ctrl-C"
        message += f" The search was stopped by {cause} at generation {breeder.generation}."
    stats = Stats(
        str(how), work.clock.elapsed, breeder.generation, steps=landscape.population.steps,
        evaluations=breeder.evaluations,
    )  # fmt: skip
    found = build.solution(truth, certificate, status, message, stats)
    details = dataclasses.replace(found._details, history=np.reshape(history, (-1, 5)))
    found = dataclasses.replace(found, _details=details)
    if isinstance(stopped, KeyboardInterrupt):
        raise Interrupted(found) from None
    return found


def _breed(breeder: Breeder, case: Case, work: Work, history: list[tuple[float, ...]]) -> None:
    shown = 0.0
    while not breeder.finished:
        breeder.advance()
        best, now = breeder.ranking()[:1], work.clock.elapsed
        cost = case.model.sense * breeder.costs[best].item()
        violation = breeder.violations(breeder.residuals[best]).item()
        history.append((breeder.generation, breeder.evaluations, now, cost, violation))
        if work.progress and (now - shown > 0.5 or breeder.generation == 1):
            shown = now
            work.progress(
                f"generation {breeder.generation} of {breeder.generations}: "
                f"cost {cost:.7g}, violation {violation:.1g}"
            )
