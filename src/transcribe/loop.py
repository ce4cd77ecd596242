"""From one start to a certified answer: transcribe, optimise, certify, refine, and again."""

from __future__ import annotations

import dataclasses
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .model.arrays import Floats, depends
from .model.case import Case
from .model.clock import Clock
from .model.piecewise import Piecewise
from .optimizers import ipopt
from .simulation.plan import Plan
from .simulation.sizes import NOISE
from .simulation.trajectory import ROUGH, Trajectory
from .transcription.guess import Start, first_mesh, sound
from .transcription.iterate import Duals, Iterate
from .transcription.mesh import Mesh
from .transcription.methods import Method
from .transcription.program import Program
from .verification.accuracy import Accuracy
from .verification.cost_size import FLOOR, cost_size, cost_swing
from .verification.evidence import Evidence, examine
from .verification.jumps import blurred, sharpened
from .verification.optimality import Conditions
from .verification.refine import finer
from .verification.verify import certify, simulated

_MOST_STEPS = 200_000
#: How often the mesh is refined for a gradient that is not small, before that doubt stands.
_MOST_SUSPICIONS = 3
#: Each solve of a tail gains some four powers of ten; a float has little more than 300.
_MOST_TAILS = 80
#: A fall in cost of this many tolerances is no mere difference between two solves.
_DESCENT = 3
#: When refinement is cut short, errors of up to this many tolerances still count as optimal.
_NEARLY = 30
#: Controls that are worth less than this share of the cost have no effect.
_NO_EFFECT = 1e-12
#: How many saddles in a row are left behind.
_MOST_SADDLES = 6
#: A cost may be on its way to zero if it shrinks by the first factor in one programme after another,
#: and by the second in all. Loose bounds and odd units explain less than that.
_VANISHING, _VANISHED = 1e-3, 1e-45
#: A programme is scaled again if an unknown is this many times its scale, or the cost this far below.
_OUTGROWN, _OVERSIZED_COST = 1e3, 30
#: How often a first programme that fails is scaled again for the sizes that it ran to.
_MOST_RESCALINGS = 2
#: How far, against its usual size, each unknown is moved to see whether the cost then falls;
#: a shorter move is tried if the solve from there does not come back.
_PERTURBATIONS = (1e-1, 1e-3, 1e-6)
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
    accuracy: Accuracy | None = None
    #: The estimated relative distance of the cost from that of the continuous optimum.
    gap: float = np.inf
    finished: bool = False
    #: Why it is not shown to be a local optimum on the true dynamics; empty once it is.
    doubt: str = "a finer mesh may still improve it"
    #: Whether that doubt is the problem's own, so that no other start or method would remove it.
    final: bool = False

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

    @property
    def blind(self) -> bool:
        """Whether the controls have no effect here, though on another branch they might."""
        model = self.iterate.mesh.case.model
        branching = depends(model.rate_formula.operations.arguments, model.chosen).any()
        return bool(
            branching
            and model.counts[1]
            and self.conditions.leverage <= _NO_EFFECT * abs(self.iterate.cost)
        )

    @property
    def optimal(self) -> bool:
        """Whether it is certified, and all the evidence for a local optimum is in."""
        return self.converged and self.certified and not self.doubt

    def start(self) -> Start:
        """This answer as the start of another solve."""
        mesh = self.iterate.mesh
        return Start(
            self.iterate.trajectory, mesh.free, mesh.nodes, mesh.switches, self.iterate.duals
        )


def cost_reference(trajectory: Trajectory) -> float:
    """How far the cost could move on trajectories like this one."""
    swing = trajectory.swings[0] * (trajectory.span[1] - trajectory.span[0])
    size = min(trajectory.integral_sizes[0], swing) + 0.1 * swing + trajectory.end_swings[0]
    return float(size) if 0 < size < np.inf else 1.0


def first_round(
    case: Case, method: Method, start: Start, work: Work, density: int = 1, iterations: int = 300
) -> Round:
    """Solve on a coarse mesh, or on the mesh of an earlier answer."""
    guess, mesh = start.trajectory, first_mesh(case, method, start, density)
    # Bounds on states are often mere safeguards, so they get rows only once they are broken.
    wanted = np.array([c.source != "bounds" or not c.target for c in case.model.path], bool)
    size = cost_reference(guess)
    if start.duals:
        swing = cost_swing(guess)
        size = max(min(abs(guess.cost), swing), FLOOR * swing) or size
        prices = abs(start.duals.totals() * guess.side_sizes).sum(axis=0)
        wanted |= prices[: len(wanted)] > 1e-6 * size
    program = Program(mesh, guess, work.cost_size or size, wanted, work.tol, work.floored)
    first = last = _optimized(program, start.duals, work, iterations)
    for _ in range(_MOST_RESCALINGS):
        like = last.iterate.trajectory
        if last.converged or not _outgrown(like, last.program.like) or not sound(like):
            break
        like = dataclasses.replace(like, expected=like.sizes, tolerance=ROUGH)
        size = work.cost_size or cost_reference(like)
        program = Program(last.iterate.mesh, like, size, wanted, work.tol, work.floored)
        last = _optimized(program, None, work, iterations)
    work.effort.latest[:] = [last if last.converged else first]
    return work.effort.latest[0]


def _optimized(
    program: Program, duals: Duals | None, work: Work, iterations: int, z: Floats | None = None
) -> Round:
    work.clock.check()
    work.effort.programmes += 1
    if work.progress:
        work.progress(
            f"programme {work.effort.programmes}: {program.mesh.method}, {program.mesh.steps} steps"
        )
    nlp, z = program.assembly, program.start() if z is None else z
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
    work.effort.latest[:] = [Round(program, result, iterate, Conditions(iterate))]
    work.clock.check()
    return work.effort.latest[0]


def refined(last: Round, work: Work) -> Round:
    """Refine until the answer is accurate and shown optimal; or return the best one on the way."""
    first, best, trust, orders = last, last, 1.0, set[tuple[int, ...]]()
    rounds = polished = stalls = suspicions = tails = saddles = 0
    shrinking: list[float] = []
    before: tuple[float, float] | None = None  # the gain and the cost, if pieces were then cut
    while True:
        iterate, mesh, swing = last.iterate, last.iterate.mesh, cost_swing(last.iterate.trajectory)
        size = work.cost_size or cost_size(last.conditions, swing) or last.program.cost_size
        ratio = size / last.program.cost_size
        shrinking = [*shrinking, ratio] if ratio < _VANISHING else []
        if math.prod(shrinking) < _VANISHED and _idle(last, work):
            work = dataclasses.replace(work, cost_size=(size := last.program.cost_size))
        elif (
            swing
            and ratio < _VANISHING**2
            and last.converged
            and (rounds := rounds + 1) < work.most_rounds
        ):
            # Against so small a cost the answer is mere noise, and says nothing about the mesh.
            program = Program(
                mesh, iterate.trajectory, size, last.program.wanted, work.tol, work.floored
            )
            if (other := _optimized(program, iterate.duals, work, 500)).converged:
                last = other
                continue
        gain = float(last.conditions.gains.sum())
        if before and gain < before[0] / 2:
            # The fall in cost since the last mesh shows how far the estimate overstates.
            trust = float(np.clip(3 * abs(before[1] - iterate.cost) / (before[0] - gain), 0.003, 1))
        gap, hopped = trust * gain / size, _hopped(mesh, orders)
        posed = (_scaled(last, size) or not swing) and hopped is None and not mesh.loose
        accuracy = _accuracy(last, posed and gap <= work.tol, size, work)
        _log.debug(
            "%.3f s: true cost %.10g of size %.2g, gap %.2g; error %.2g and violation %.2g of what is allowed",
            *(work.clock.elapsed, accuracy.truth.cost, size, gap),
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
        ending = done or rounds >= work.most_rounds or (stalls > 1 and last.certified)
        evidence = Evidence()
        if ending or mesh.steps > _MOST_STEPS:
            near = posed and max(gap / work.tol, accuracy.error) <= _NEARLY
            if not (near and last.converged and last.certified):
                return best
            evidence = examine(last.conditions, accuracy, swing)
            _log.debug("%.3f s: %s", work.clock.elapsed, evidence.doubt or "stationary")
            best = last = dataclasses.replace(last, doubt=evidence.doubt, final=evidence.final)
            if not evidence.doubt and (evidence.degenerate or not last.result.convex):
                other, saddles = descended(last, work, size), saddles + 1
                if not other and _outgrown(first.program.like, last.program.like):
                    # The scales have followed noise down, where no move is long enough to tell.
                    other = descended(first, work, size, last.iterate.cost)
                if (
                    other
                    and other.iterate.cost < iterate.cost - work.tol * size
                    and other.consistent
                    and saddles <= _MOST_SADDLES
                ):
                    best = dataclasses.replace(last, doubt="a policy nearby may cost less")
                    last, rounds, before, trust = other, 0, None, 1.0
                    continue
                return dataclasses.replace(last, doubt="it may be a saddle") if other else last
            if evidence.tail and (tails := tails + 1) <= _MOST_TAILS:
                last, rounds = _tail(last, work, *evidence.tail), rounds - 1
                if last.converged:
                    continue
            suspicions += 1
            if (
                not (done and len(evidence.suspect) and mesh.method.refine)
                or suspicions > _MOST_SUSPICIONS
            ):
                return best

        free, nodes = mesh.free, mesh.nodes
        if mesh.method.refine and hopped is None:
            free, nodes = finer(
                accuracy, last.conditions, work.tol * size / trust, evidence.suspect
            )
        following = mesh.refined(free, nodes, hopped)
        if following.steps > 2 * _MOST_STEPS:
            return best
        before = (gain, iterate.cost) if len(following.free) > len(mesh.free) else None
        wanted = last.program.wanted | (accuracy.violations[: len(mesh.case.model.path)] > 1)
        program = Program(following, iterate.trajectory, size, wanted, work.tol, work.floored)
        last = _optimized(program, iterate.duals, work, 500)
        if not (last.converged or last.consistent):
            return best if best.certified else last


def _tail(last: Round, work: Work, since: float, size: float) -> Round:
    """The end of the horizon solved again by itself, where the cost is far smaller."""
    program = last.program.tail(last.result.z, last.result.multipliers, since, size)
    z = program.assembly.scaled(last.program.assembly.unknowns(last.result.z))
    return _optimized(program, last.iterate.duals, work, 200, z)


def descended(last: Round, work: Work, size: float, cost: float = math.inf) -> Round | None:
    """A cheaper answer, by solving again from a seeded move and from its opposite.

    From a saddle or an inflection, one of the two leads away. It is None if the answer stands, and
    a round that did not converge if neither solve gave any evidence.
    """
    program, stands, other = last.program, 0, last
    move = program.perturbation(last.iterate.trajectory.usual, np.random.default_rng(0))
    allowed = _DESCENT * work.tol * size
    for way in (1, -1):
        for length in _PERTURBATIONS:
            z = np.clip(last.result.z + way * length * move, *program.assembly.bounds)
            other = _optimized(program, last.iterate.duals, work, 200, z)
            if other.iterate.cost < min(last.iterate.cost, cost) - allowed and other.consistent:
                return other
            # A solve that ends at another, dearer optimum says nothing about this one.
            noise = allowed + _DESCENT * work.tol * program.cost_size
            if other.converged and other.iterate.cost <= last.iterate.cost + noise:
                stands += 1
                break
    return (
        None
        if stands
        else dataclasses.replace(other, result=dataclasses.replace(other.result, ending="stalled"))
    )


def _outgrown(one: Trajectory, other: Trajectory) -> bool:
    """Whether some unknown is far larger in one trajectory than in another."""
    return bool((one.sizes.flat > _OUTGROWN * other.sizes.flat).any())


def _scaled(last: Round, cost_size: float) -> bool:
    """Whether the programme was scaled well enough for the answer that it gave."""
    return (
        not _outgrown(last.iterate.trajectory, last.program.like)
        and last.program.cost_size < _OVERSIZED_COST * cost_size
    )


def _hopped(mesh: Mesh, orders: set[tuple[int, ...]]) -> Floats | None:
    """See ``Mesh.hopped``; but None if that would lead back to one of the ``orders`` met."""
    hopped = mesh.hopped() if mesh.moving else None
    if not mesh.loose:
        orders.add(mesh.order)
    if hopped is None or mesh.refined(mesh.free, mesh.nodes, hopped).order in orders:
        return None
    orders.add(mesh.order)
    return hopped


def _idle(last: Round, work: Work) -> bool:
    """Whether the answer is no better than one with exact zeros for all that is shrinking."""
    plan = _silenced(last, _VANISHING) or last.iterate.trajectory.plan
    kept = abs(plan.statics) > _VANISHING * last.program.like.sizes.v
    plan = dataclasses.replace(plan, statics=plan.statics * kept)
    truth = simulated(last.iterate.mesh.case, plan, work.tol, work.clock)
    return truth.cost <= last.iterate.cost and certify(truth, work.tol).ok


def _silenced(last: Round, noise: float = NOISE) -> Plan | None:
    """The plan with zero for each control that is mere noise, if it has any."""
    plan, model = last.iterate.trajectory.plan, last.iterate.mesh.case.model
    controls = []
    for item, curves in zip(model.of("control"), plan.controls, strict=True):
        kept = curves.magnitude() > noise * last.program.like.sizes.u[model.rows[item.name]]
        controls.append(Piecewise(curves.breaks, curves.values * kept[:, None, None]))
    same = all(
        np.array_equal(a.values, b.values) for a, b in zip(controls, plan.controls, strict=True)
    )
    return None if same else dataclasses.replace(plan, controls=tuple(controls))


def _accuracy(last: Round, settled: bool, size: float, work: Work) -> Accuracy:
    conditions, iterate = last.conditions, last.iterate
    if settled and (plan := sharpened(conditions)):
        accuracy = Accuracy.of(iterate, plan, work.tol, size, work.clock)
        if accuracy.good and accuracy.truth.cost < iterate.cost + work.tol * size:
            return accuracy
        _log.debug("clean switches would leave an error of %.2g", accuracy.error)
    accuracy = Accuracy.of(iterate, iterate.trajectory.plan, work.tol, size, work.clock)
    # A state that noise alone moves has no size against which it could meet a limit of zero.
    if not accuracy.good and (plan := _silenced(last)):
        quiet = Accuracy.of(iterate, plan, work.tol, size, work.clock)
        accuracy = quiet if quiet.good else accuracy
    return accuracy.or_restarted()
