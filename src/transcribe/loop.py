"""From one start to a certified answer: transcribe, optimise, certify, refine, and again."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .model.arrays import Floats, depends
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
from .verification.jumps import blurred, sharpened
from .verification.optimality import Conditions
from .verification.refine import finer

_MOST_STEPS = 200_000
_log = logging.getLogger("transcribe")


@dataclass
class Effort:
    """What a solve has spent so far, and its latest round, for when time runs out."""

    iterations: int = 0
    programmes: int = 0
    evaluations: int = 0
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
    #: Whether a cold start uses IPOPT's slower and surer barrier.
    steady: bool = False
    #: States to hold at zero or above, although no limit says so. Only for making a start.
    floored: tuple[int, ...] = ()
    #: States whose logarithms IPOPT works in.
    logged: tuple[int, ...] = ()
    effort: Effort = field(default_factory=Effort)


@dataclass(frozen=True, eq=False)
class Round:
    """One programme, solved or not, and what has been found out about its answer."""

    program: Program
    result: ipopt.Result
    iterate: Iterate
    conditions: Conditions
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
        return self.program.assembly.violation(self.result.z) < 1e-6

    @property
    def pressed(self) -> bool:
        """Whether a limit on the states bears on the answer."""
        case = self.iterate.mesh.case
        prices = abs(self.iterate.duals.totals() * self.program.like.side_sizes).sum(axis=0)
        on_states = depends(case.model.path_bodies, case.model.x)
        return bool((prices[: len(on_states)][on_states] > 1e-5 * self.program.cost_size).any())

    @property
    def certified(self) -> bool:
        """Whether the true trajectory meets every constraint."""
        accuracy = self.accuracy
        if accuracy is None or accuracy.truth.failure is not None:
            return False
        jump = accuracy.jump if accuracy.restarted else 0
        return bool((accuracy.violations <= 2).all()) and jump <= accuracy.tol

    def optimal(self, tol: float) -> bool:
        """Whether it is certified, and as good as finished."""
        if not (self.converged and self.certified and self.accuracy):
            return False
        return self.finished or max(self.gap / tol, self.accuracy.error) <= 100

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
    # Bounds on states are often mere safeguards, so they get rows only once they are broken.
    wanted = np.array([c.source != "bounds" or not c.target for c in case.model.path], bool)
    size = reference = cost_reference(guess)
    if start.duals:
        size = max(abs(guess.cost), FLOOR * reference)
        prices = abs(start.duals.totals() * guess.side_sizes).sum(axis=0)
        wanted |= prices[: len(wanted)] > 1e-6 * size
    program = Program(mesh, guess, work.cost_size or size, wanted, work.tol, work.floored)
    return _optimized(program, start.duals, reference, work, iterations)


def _optimized(
    program: Program, duals: Duals | None, reference: float, work: Work, iterations: int
) -> Round:
    work.clock.check()
    work.effort.programmes += 1
    if work.progress:
        work.progress(
            f"programme {work.effort.programmes}: {program.mesh.method}, {program.mesh.steps} steps"
        )
    nlp, z = program.assembly, program.start()
    nlp.level(z, program.scheme.defects)
    seen, z = program.logarithmic(z, work.logged) if work.logged else (nlp, z)
    result = ipopt.Result(z, np.zeros(len(nlp.live)), "infeasible", 0)
    known = program.warm(z, duals) if duals else None
    # The multipliers to start from, whether the barrier is steady, and the most iterations.
    retries = [(known, False, 60), (known, True, 120)] if known else []
    attempts = [*retries, (None, work.steady or bool(known), iterations)]
    for warm, steady, most in [] if program.contradicted(z) else attempts:
        result = ipopt.minimize(seen, z, work.clock, work.tol, min(most, iterations), warm, steady)
        work.effort.iterations += result.iterations
        _log.debug(
            "%.3f s: %s, %d steps, %d pieces, %s start: %s after %d iterations at %.10g",
            *(
                work.clock.elapsed,
                program.mesh.method,
                program.mesh.steps,
                len(program.mesh.free) - 1,
            ),
            *(
                "warm" if warm else "cold",
                result.ending,
                result.iterations,
                nlp.values(result.z)[0],
            ),
        )
        if result.ending in ("converged", "stopped"):
            break
    work.effort.evaluations += nlp.evaluations
    iterate = program.read(result.z, result.multipliers)
    work.effort.latest[:] = [Round(program, result, iterate, Conditions(iterate), reference)]
    work.clock.check()
    return work.effort.latest[0]


def refined(last: Round, work: Work) -> Round:
    """Refine until the answer is accurate; or return the best one met on the way."""
    best, trust, orders = last, 1.0, set[tuple[int, ...]]()
    rounds = polished = stalls = 0
    before: tuple[float, float] | None = None  # the gain and the cost, if pieces were then cut
    while True:
        iterate, mesh = last.iterate, last.iterate.mesh
        size, gain = work.cost_size or _cost_size(last), float(last.conditions.gains.sum())
        if before and gain < before[0] / 2:
            # The fall in cost since the last mesh shows how far the estimate overstates.
            trust = float(np.clip(3 * abs(before[1] - iterate.cost) / (before[0] - gain), 0.003, 1))
        gap, hopped = trust * gain / size, _hopped(mesh, orders)
        posed = _scaled(last, size) and hopped is None and not mesh.loose
        accuracy = _accuracy(last.conditions, posed and gap <= work.tol, size, work)
        _log.debug(
            "%.3f s: true cost %.10g, gap %.2g; error %.2g and violation %.2g of what is allowed",
            *(work.clock.elapsed, accuracy.truth.cost, gap),
            *(accuracy.error, accuracy.violations.max(initial=0)),
        )
        done = posed and ((gap <= work.tol and accuracy.good) or not mesh.method.refine)
        if done and mesh.method.refine and not work.cost_size and blurred(last.conditions).any():
            done, polished = polished > 1, polished + 1
        last = dataclasses.replace(last, accuracy=accuracy, gap=gap, finished=done)
        work.effort.latest[:] = [last]
        best = last if last.certified or not best.certified else best
        rounds += hopped is None
        stalls = 0 if last.converged else stalls + 1
        # A finer mesh seldom cures a stall, such as at a kink.
        if done or rounds >= work.most_rounds or (stalls > 1 and last.certified):
            return best

        free, nodes = mesh.free, mesh.nodes
        if mesh.method.refine and hopped is None:
            free, nodes = finer(accuracy, last.conditions, work.tol * size / trust)
        following = mesh.refined(free, nodes, hopped)
        if following.steps > _MOST_STEPS:
            return best
        before = (gain, iterate.cost) if len(following.free) > len(mesh.free) else None
        wanted = last.program.wanted | (accuracy.violations[: len(mesh.case.model.path)] > 1)
        program = Program(following, iterate.trajectory, size, wanted, work.tol, work.floored)
        last = _optimized(program, iterate.duals, last.reference, work, 500)
        if not (last.converged or last.consistent):
            return best if best.certified else last


def _cost_size(last: Round) -> float:
    """What the tolerance on the cost is relative to: the cost, unless that is next to nothing."""
    cost = abs(last.iterate.cost)
    vanished = cost < 1e-9 * last.reference
    return max(
        cost, FLOOR * (last.reference if vanished else cost_reference(last.iterate.trajectory))
    )


def _scaled(last: Round, cost_size: float) -> bool:
    """Whether the programme was scaled well enough for the answer that it gave."""
    expected, found = last.program.like.sizes, last.iterate.trajectory.sizes
    growth = np.r_[found.x / expected.x, found.u / expected.u, found.v / expected.v]
    return bool((growth < 1e3).all()) and last.program.cost_size < 30 * cost_size


def _hopped(mesh: Mesh, orders: set[tuple[int, ...]]) -> Floats | None:
    """See ``Mesh.hopped``; but None if that would lead back to one of the ``orders`` met."""
    hopped = mesh.hopped() if mesh.moving else None
    if not mesh.loose:
        orders.add(mesh.order)
    if hopped is None or mesh.refined(mesh.free, mesh.nodes, hopped).order in orders:
        return None
    orders.add(mesh.order)
    return hopped


def _accuracy(conditions: Conditions, settled: bool, size: float, work: Work) -> Accuracy:
    iterate = conditions.iterate
    if settled and (plan := sharpened(conditions)):
        accuracy = Accuracy.of(iterate, plan, work.tol, size, work.clock)
        if accuracy.good and accuracy.truth.cost < iterate.cost + work.tol * size:
            return accuracy
        _log.debug("clean switches would leave an error of %.2g", accuracy.error)
    return Accuracy.of(iterate, iterate.trajectory.plan, work.tol, size, work.clock).or_restarted()
