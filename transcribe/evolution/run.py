"""A case searched by differential evolution, and its best candidate certified."""

from __future__ import annotations

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..model.case import Case
from ..model.clock import Clock, OutOfTime, cores
from ..results import build
from ..results.solution import Interrupted, Solution, Stats, Status
from ..search.settings import Settings
from ..verification.trace import trace
from ..verification.verify import certify
from .fitness import Fitness
from .population import Population
from .repair import repaired
from .settings import Evolution

#: The steps that the winner gets towards the constraints; and fewer, once the user is waiting.
_REPAIRS, _FEW_REPAIRS = 16, 4


def evolved(case: Case, how: Evolution, settings: Settings) -> Solution:
    """Search, and certify the best candidate. Ctrl-C raises ``Interrupted``, which holds it."""
    history: list[tuple[float, ...]] = []
    with ThreadPoolExecutor(how.threads or cores()) as pool:
        fitness = Fitness(case, how, settings.clock, pool)
        population = Population(
            fitness, fitness.genes.size, fitness.equal, fitness.smooth, how, settings.tol
        )
        stopped: BaseException | None = None
        try:
            _run_generations(population, case, settings, history)
        except (OutOfTime, KeyboardInterrupt) as error:
            stopped = error
        clock = fitness.simulator.clock = Clock()
        truth = repaired(population, fitness, clock, _FEW_REPAIRS if stopped else _REPAIRS)
    certificate = certify(truth, settings.tol)
    status: Status = "feasible" if certificate.ok else "limit" if stopped else "failed"
    message = (
        f"The best of {population.evaluations:,} candidates is certified on the true dynamics."
    )
    if not certificate.ok:
        cause = trace(truth) or f"{certificate.worst}."
        message = (
            f"None of {population.evaluations:,} candidates could be certified. At best, {cause}"
        )
    if stopped:
        cause = "the time limit" if isinstance(stopped, OutOfTime) else "Ctrl-C"
        message += f" The search was stopped by {cause} at generation {population.generation}."
    stats = Stats(
        str(how), settings.clock.elapsed, population.generation, steps=fitness.simulator.steps,
        evaluations=population.evaluations,
    )  # fmt: skip
    found = build.solution(truth, certificate, status, message, stats)
    details = dataclasses.replace(found._details, history=np.reshape(history, (-1, 5)))
    found = dataclasses.replace(found, _details=details)
    if isinstance(stopped, KeyboardInterrupt):
        raise Interrupted(found) from None
    return found


def _run_generations(
    population: Population, case: Case, settings: Settings, history: list[tuple[float, ...]]
) -> None:
    shown = 0.0
    while not population.finished:
        population.advance()
        best, now = population.ranking()[:1], settings.clock.elapsed
        cost = case.model.sense * population.costs[best].item()
        violation = population.violations(population.residuals[best]).item()
        history.append((population.generation, population.evaluations, now, cost, violation))
        if settings.progress and (now - shown > 0.5 or population.generation == 1):
            shown = now
            settings.progress(
                f"generation {population.generation} of {population.generations}: "
                f"cost {cost:.7g}, violation {violation:.1g}"
            )
