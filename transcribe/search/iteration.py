"""One programme, solved from a start or from an earlier answer, and what is known of its answer."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..model.arrays import Floats, depends
from ..model.case import Case
from ..optimizers import ipopt
from ..simulation.trajectory import ROUGH, Trajectory
from ..transcription.accuracy import Accuracy
from ..transcription.cost_size import FLOOR, cost_swing
from ..transcription.guess import Start, first_mesh, sound
from ..transcription.iterate import Iterate
from ..transcription.methods import Method
from ..transcription.pontryagin import Conditions
from ..transcription.program import Program
from ..verification.candidate import Duals
from .settings import Work, log

#: Controls that are worth less than this share of the cost have no effect.
_NO_EFFECT = 1e-12
#: A scaled violation below this moves the least violation by less than two searches may differ.
_NEARLY_CONSISTENT = 1e-4
#: A programme is scaled again if an unknown ends at this many times its scale.
_OUTGROWN = 1e3
#: How often a first programme that fails is scaled again for the sizes that it ran to.
_MOST_RESCALINGS = 2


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
    def nearly_consistent(self) -> bool:
        """Whether it comes so near that its cost says something, although IPOPT was not done."""
        return self.program.assembly.violation(self.result.z) < _NEARLY_CONSISTENT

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
    first = last = optimized(program, start.duals, work, iterations)
    for _ in range(_MOST_RESCALINGS):
        like = last.iterate.trajectory
        if last.converged or not outgrown(like, last.program.like) or not sound(like):
            break
        like = dataclasses.replace(like, expected=like.sizes, tolerance=ROUGH)
        size = work.cost_size or cost_reference(like)
        program = Program(last.iterate.mesh, like, size, wanted, work.tol, work.floored)
        last = optimized(program, None, work, iterations)
    work.effort.latest[:] = [last if last.converged else first]
    return work.effort.latest[0]


def optimized(
    program: Program,
    duals: Duals | None,
    work: Work,
    iterations: int,
    z: Floats | None = None,
    near: bool = False,
) -> Round:
    """Solve a programme from ``z``, or from its own start; warm if there are ``duals``.

    ``near`` says that these are the optimum of nearly the same programme.
    """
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
        most, close = min(most, iterations), near and not steady
        result = ipopt.minimize(seen, z, work.clock, work.tol, most, warm, steady, close)
        work.effort.iterations += result.iterations
        log.debug(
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


def outgrown(one: Trajectory, other: Trajectory) -> bool:
    """Whether some unknown is far larger in one trajectory than in another."""
    return bool((one.sizes.flat > _OUTGROWN * other.sizes.flat).any())
