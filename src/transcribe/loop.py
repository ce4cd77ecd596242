"""From one start to a certified answer: transcribe, optimise, certify, refine, and again."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .model.arrays import Bools, Floats
from .model.case import Case
from .model.clock import Clock
from .optimizers import ipopt
from .simulation.sizes import FLOOR
from .simulation.trajectory import Trajectory
from .transcription.guess import Start, first_mesh
from .transcription.iterate import Duals, Iterate
from .transcription.mesh import Mesh
from .transcription.methods import Method
from .transcription.program import Program
from .verification.accuracy import Accuracy
from .verification.optimality import Conditions
from .verification.refine import finer
from .verification.sharpen import sharpened

_MOST_STEPS = 200_000
DEBUG = False


@dataclass
class Effort:
    """What a solve has spent so far, and its latest round, for when time runs out."""

    iterations: int = 0
    programmes: int = 0
    latest: list[Round] = field(default_factory=list)


@dataclass(frozen=True)
class Work:
    """The settings of one solve."""

    tol: float
    clock: Clock
    progress: Callable[[str], None] | None = None
    #: If set, the size that errors in the cost are measured against.
    cost_size: float | None = None
    most_rounds: int = 20
    effort: Effort = field(default_factory=Effort)


@dataclass(frozen=True, eq=False)
class Round:
    """One programme, solved or not, and what has been found out about its answer."""

    program: Program
    result: ipopt.Result
    iterate: Iterate
    conditions: Conditions
    wanted: Bools
    cost_size: float
    #: The size that the cost had at the start.
    reference: float
    accuracy: Accuracy | None = None
    #: The estimated relative distance of the cost from that of the continuous optimum.
    gap: float = np.inf
    finished: bool = False

    @property
    def converged(self) -> bool:
        """Whether the answer is a local optimum of the programme."""
        return self.result.ending == "converged"

    @property
    def consistent(self) -> bool:
        """Whether the answer at least meets the programme's constraints."""
        if self.result.ending in ("diverged", "infeasible"):
            return False
        nlp = self.program.assembly
        rows = nlp.constraints(self.result.z)
        return bool((abs(rows - np.clip(rows, *nlp.sides)) < 1e-6).all())

    @property
    def certified(self) -> bool:
        """Whether the true trajectory meets every constraint."""
        accuracy = self.accuracy
        if accuracy is None or accuracy.truth.failure is not None:
            return False
        jump = accuracy.jump if accuracy.restarted else 0
        return bool((accuracy.violations <= 2).all()) and jump <= accuracy.tol

    def start(self) -> Start:
        """This answer as the start of another solve."""
        mesh = self.iterate.mesh
        return Start(
            self.iterate.trajectory, mesh.free, mesh.nodes, mesh.switches, self.iterate.duals
        )


def cost_reference(trajectory: Trajectory) -> float:
    """How large the cost could be on trajectories like this one."""
    duration = trajectory.span[1] - trajectory.span[0]
    running = trajectory.integral_sizes[0] + 0.1 * trajectory.swings[0] * duration
    size = max(abs(np.nan_to_num(trajectory.cost)), running + trajectory.end_swings[0])
    return float(size) if 0 < size < np.inf else 1.0


def first_round(
    case: Case, method: Method, start: Start, work: Work, density: int = 1, iterations: int = 300
) -> Round:
    """Solve on a coarse mesh, or on the mesh of an earlier answer."""
    guess, mesh = start.trajectory, first_mesh(case, method, start, density)
    wanted = np.array(
        [limit.source != "bounds" or not limit.target for limit in case.model.path], bool
    )
    reference = cost_reference(guess)
    size = reference
    if start.duals:
        size = max(abs(guess.cost), FLOOR * reference)
        wanted |= (
            abs(start.duals.totals() * guess.side_sizes).sum(axis=0)[: len(wanted)] > 1e-6 * size
        )
    return _round(
        mesh, guess, start.duals, work.cost_size or size, reference, wanted, work, iterations
    )


def _round(
    mesh: Mesh,
    guess: Trajectory,
    duals: Duals | None,
    cost_size: float,
    reference: float,
    wanted: Bools,
    work: Work,
    iterations: int,
) -> Round:
    work.clock.check()
    work.effort.programmes += 1
    if work.progress:
        work.progress(f"optimising on {mesh.steps} steps (programme {work.effort.programmes})")
    with np.errstate(all="ignore"):
        program = Program(mesh, guess, cost_size, wanted, work.tol)
        z = program.start(guess)
        result = ipopt.Result(z, np.zeros(len(program.assembly.live)), "infeasible", 0)
        for warm in (
            () if program.contradicted(z) else (program.warm(z, duals), None) if duals else (None,)
        ):
            most = min(iterations, 100) if warm else iterations
            barrier = 1e-5 if warm else 0.1
            result = ipopt.minimize(program.assembly, z, work.clock, work.tol, most, warm, barrier)
            work.effort.iterations += result.iterations
            if DEBUG:
                print(
                    f"  {work.clock.elapsed:.3f} {mesh.method} N={mesh.steps} P={len(mesh.free) - 1} warm={bool(warm)} {result.ending} it={result.iterations} J={program.assembly.values(result.z)[0]:.10g} size={cost_size:.3g}"
                )
            if result.ending in ("converged", "stopped"):
                break
        iterate = program.read(result.z, result.multipliers)
    work.effort.latest[:] = [
        Round(program, result, iterate, Conditions(iterate), wanted, cost_size, reference)
    ]
    work.clock.check()
    return work.effort.latest[0]


def refined(last: Round, work: Work) -> Round:
    """Refine until the answer is accurate; or return the best one met on the way."""
    best: Round | None = None
    trust, orders, hops = 1.0, set(), 0
    earlier: tuple[float, float] | None = None
    count = 0
    while True:
        iterate, mesh = last.iterate, last.iterate.mesh
        with np.errstate(all="ignore"):
            own = iterate.trajectory
            reference = (
                max(min(last.reference, cost_reference(own)), FLOOR * last.reference)
                if abs(iterate.cost) < 1e-9 * last.reference
                else cost_reference(own)
            )
            size = work.cost_size or max(
                abs(iterate.cost),
                FLOOR
                * (last.reference if abs(iterate.cost) < 1e-9 * last.reference else reference),
            )
            gain = float(last.conditions.gains.sum())
            if earlier and gain < earlier[0] / 2:
                # The fall in cost since the last mesh shows how far the estimate overstates.
                seen = abs(earlier[1] - iterate.cost) / (earlier[0] - gain)
                trust = float(np.clip(3 * seen, 0.03, 1))
            gap = trust * gain / size
            orders.add(mesh.order)
            hopped = mesh.hopped() if mesh.moving else None
            if hopped is not None and mesh.refined(mesh.free, mesh.nodes, hopped).order in orders:
                hopped = None
            scaled = last.cost_size < 30 * size and _sized(last)
            settled = gap <= work.tol and scaled and hopped is None and not mesh.loose
            accuracy = _accuracy(iterate, settled, size, work)
        if DEBUG:
            print(
                f"  {work.clock.elapsed:.3f}    true={accuracy.truth.cost:.10g} gap={gap:.2g} trust={trust:.2g} err={accuracy.error:.2g} viol={accuracy.violations.max(initial=0):.2g} drift={accuracy.drift:.2g} scaled={scaled} restarted={accuracy.restarted} hop={hopped}"
            )
        done = (settled and accuracy.good) or not (
            mesh.method.refine or mesh.loose or not scaled or hopped is not None
        )
        last = dataclasses.replace(last, accuracy=accuracy, gap=gap, finished=done)
        work.effort.latest[:] = [last]
        if best is None or last.certified or not best.certified:
            best = last
        hops, count = (hops + 1, count) if hopped is not None and hops < 200 else (hops, count + 1)
        if done or count >= work.most_rounds:
            return best

        with np.errstate(all="ignore"):
            free, nodes = mesh.free, mesh.nodes
            if mesh.method.refine and hopped is None:
                free, nodes = finer(accuracy, last.conditions, work.tol * size / trust)
        wanted = last.wanted | accuracy.binding[: len(last.wanted)] & (
            accuracy.violations[: len(last.wanted)] > 1
        )
        following = mesh.refined(free, nodes, hopped)
        if following.steps > _MOST_STEPS:
            return best
        earlier = (gain, iterate.cost) if len(following.free) > len(mesh.free) else None
        last = _round(following, own, iterate.duals, size, last.reference, wanted, work, 500)
        if not (last.converged or last.consistent):
            return best if best.certified else last


def _sized(last: Round) -> bool:
    """Whether the answer has roughly the sizes that its programme was scaled for."""
    expected, found = last.program.like.sizes, last.iterate.trajectory.sizes
    ratios: Floats = np.r_[found.x / expected.x, found.u / expected.u, found.v / expected.v]
    return bool((abs(np.log10(ratios)) < 2.5).all())


def _accuracy(iterate: Iterate, settled: bool, size: float, work: Work) -> Accuracy:
    if settled and (plan := sharpened(iterate)):
        accuracy = Accuracy.of(iterate, plan, work.tol, size, work.clock)
        if accuracy.good:
            return accuracy
    return Accuracy.of(iterate, iterate.trajectory.plan, work.tol, size, work.clock).or_restarted()
