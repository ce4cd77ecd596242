"""One programme, solved from a start or from an earlier answer, and what is known of its answer."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..model.arrays import Floats, depends
from ..model.case import Case
from ..model.nlp import Point
from ..optimizers import ipopt
from ..simulation.trajectory import ROUGH, Trajectory
from ..transcription.accuracy import Accuracy
from ..transcription.cost_size import FLOOR, range_of_cost
from ..transcription.guess import Start, first_mesh, is_finite
from ..transcription.iterate import Iterate
from ..transcription.methods import Method
from ..transcription.pontryagin import Conditions
from ..transcription.program import Program
from ..verification.candidate import Duals
from .settings import Settings, log

#: Controls that are worth less than this share of the cost have no effect.
_NO_EFFECT = 1e-12
#: A scaled violation below this moves the least violation by less than two searches may differ.
_NEARLY_CONSISTENT = 1e-4
#: A programme is scaled again if an unknown ends at this many times its scale.
_OUT_OF_SCALE = 1e3
#: How often a first programme that fails is scaled again for the sizes that it ran to.
_MOST_RESCALINGS = 2


@dataclass(frozen=True, eq=False)
class MeshIteration:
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
    failed_test: str = "a finer mesh may still improve it"
    #: Whether that doubt is the problem's own, so that no other start or method would remove it.
    inherent: bool = False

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
    def active_path_limits(self) -> bool:
        """Whether a limit on the states bears on the answer."""
        case = self.iterate.mesh.case
        prices = abs(self.iterate.duals.totals() * self.program.reference.side_sizes).sum(axis=0)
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
    def controls_have_no_effect(self) -> bool:
        """Whether the controls have no effect here, though on another branch they might."""
        model = self.iterate.mesh.case.model
        branching = depends(model.rate_formula.operations.arguments, model.chosen).any()
        return bool(
            branching
            and model.counts[1]
            and self.conditions.control_effect <= _NO_EFFECT * abs(self.iterate.cost)
        )

    @property
    def optimal(self) -> bool:
        """Whether it is certified, and all the evidence for a local optimum is in."""
        return self.converged and self.certified and not self.failed_test

    def start(self) -> Start:
        """This answer as the start of another solve."""
        mesh = self.iterate.mesh
        return Start(self.iterate.trajectory, mesh.free, mesh.nodes, self.iterate.duals)


def initial_cost_size(trajectory: Trajectory) -> float:
    """How far the cost could move on trajectories like this one."""
    cost_range = trajectory.path_ranges[0] * (trajectory.span[1] - trajectory.span[0])
    size = (
        min(trajectory.integral_sizes[0], cost_range) + 0.1 * cost_range + trajectory.end_ranges[0]
    )
    return float(size) if 0 < size < np.inf else 1.0


def solve_coarse(
    case: Case,
    method: Method,
    start: Start,
    settings: Settings,
    density: int = 1,
    iterations: int = 300,
) -> MeshIteration:
    """Solve on a coarse mesh, or on the mesh of an earlier answer."""
    guess, mesh = start.trajectory, first_mesh(case, method, start, density)
    # Bounds on states are often mere safeguards, so they get rows only once they are broken.
    imposed = np.array([c.source != "bounds" or not c.target for c in case.model.path], bool)
    size = initial_cost_size(guess)
    if start.duals:
        cost_range = range_of_cost(guess)
        size = max(min(abs(guess.cost), cost_range), FLOOR * cost_range) or size
        prices = abs(start.duals.totals() * guess.side_sizes).sum(axis=0)
        imposed |= prices[: len(imposed)] > 1e-6 * size
    program = Program(
        mesh, guess, settings.cost_size or size, imposed, settings.tol, settings.nonnegative_states
    )
    first = last = solve_programme(program, start.duals, settings, iterations)
    for _ in range(_MOST_RESCALINGS):
        reference = last.iterate.trajectory
        if (
            last.converged
            or not out_of_scale(reference, last.program.reference)
            or not is_finite(reference)
        ):
            break
        reference = dataclasses.replace(reference, expected=reference.sizes, tolerance=ROUGH)
        size = settings.cost_size or initial_cost_size(reference)
        program = Program(
            last.iterate.mesh, reference, size, imposed, settings.tol, settings.nonnegative_states
        )
        last = solve_programme(program, None, settings, iterations)
    settings.effort.latest[:] = [last if last.converged else first]
    return settings.effort.latest[0]


def solve_programme(
    program: Program,
    duals: Duals | None,
    settings: Settings,
    iterations: int,
    z: Floats | None = None,
    near: bool = False,
) -> MeshIteration:
    """Solve a programme from ``z``, or from its own start; warm if there are ``duals``.

    ``near`` says that these are the optimum of nearly the same programme.
    """
    settings.clock.check()
    settings.effort.programmes += 1
    if settings.progress:
        count, mesh = settings.effort.programmes, program.mesh
        settings.progress(f"programme {count}: {mesh.method}, {mesh.steps} steps")
    nlp, z = program.assembly, program.start() if z is None else z
    nlp.equilibrate(z, program.scheme.defects)
    logarithms = program.logarithms(settings.log_states)
    z = logarithms.positive(z)
    result = ipopt.Result(z, np.zeros(len(nlp.live)), "infeasible", 0)
    known = program.warm(z, duals) if duals else None
    # The multipliers to start from, whether the barrier is steady, and the most iterations.
    retries = [(known, False, 60), (known, True, 120)] if known else []
    attempts = [*retries, (None, settings.monotone or bool(known), iterations)]
    for warm, monotone, most in [] if program.contradicted(z) else attempts:
        most, close = min(most, iterations), near and not monotone
        start, rewritten = logarithms.forward(Point(z, *warm or ())), logarithms.rewritten
        result = ipopt.minimize(
            rewritten, start, settings.clock, settings.tol, most, monotone, close
        )
        found = logarithms.back(Point(result.z, result.multipliers))
        assert found.rows is not None
        result = dataclasses.replace(result, z=found.z, multipliers=found.rows)
        settings.effort.iterations += result.iterations
        log.debug(
            "%.3f s: %s, %d steps, %d pieces, %s start: %s after %d iterations at %.10g",
            *(
                settings.clock.elapsed,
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
    settings.effort.evaluations += nlp.evaluations
    iterate = program.read(result.z, result.multipliers)
    settings.effort.latest[:] = [MeshIteration(program, result, iterate, Conditions(iterate))]
    settings.clock.check()
    return settings.effort.latest[0]


def out_of_scale(one: Trajectory, other: Trajectory) -> bool:
    """Whether some unknown is far larger in one trajectory than in another."""
    return bool((one.sizes.flat > _OUT_OF_SCALE * other.sizes.flat).any())
