"""How a mesh becomes a programme: the scheme, the length of its segments, and the memory it takes.

Multiple shooting needs a direction for each state and a dense block for each segment. With many
states that act on each other, it is cheaper to hold none of them: single shooting needs a direction
for each control piece instead, and gives one dense matrix in those.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from ..model import memory
from ..model.arrays import Bools
from ..model.case import Case
from ..model.grids import Free
from ..simulation.trajectory import Trajectory
from .collocation import CollocationScheme
from .functions import functions
from .guess import PIECES, bounded_ends
from .inputs import Counter
from .mesh import Mesh
from .methods import TABLEAUS, Collocation, Method, Shooting
from .scheme import Scheme
from .shooting import ShootingScheme
from .step import groups_of

#: A segment takes one more step for so many segments, which fill the lanes, or so many coupled
#: states; but no more steps than keep it nearly linear.
_SEGMENTS, _STATES_PER_STEP, LONGEST = 32, 12, 8
#: With delays each step adds directions. With roots it would add a round of Newton's method.
_LONGEST_WITH_DELAYS = 2
#: With fewer coupled states, multiple shooting is quick enough, and it converges more surely.
_MANY_STATES = 24
#: Single shooting's matrices lose the square of a disturbance's growth: at this logarithm of it,
#: about two thirds of their digits.
_MOST_GROWTH = 12
#: Against a product in a sweep: the time of one in LAPACK, and of assembling one matrix entry.
_DENSE, _ENTRY = 0.3, 100
#: The columns that are factored together, against the directions: those of a few segments.
_FRONT = 4
#: Bytes for a matrix entry, with its indices, in the assembly and the optimiser; and for a number.
_BYTES_PER_ENTRY, _BYTES = 200, 8
#: If the steps times the square of the states are fewer, memory is not worth estimating.
_SLIGHT = 1e6
#: Beyond so many steps it is, however few the states: a high degree or a long segment adds much.
_FEW_STEPS = 10_000


def require_room(case: Case, method: Method | None) -> None:
    """Refuse, before any start is made, controls too many for any form of shooting.

    Each element has a direction in every segment, and the Hessian there is dense in those.
    """
    if not isinstance(method, Collocation):
        controls = zip(case.model.of("control"), case.grids, strict=True)
        count = case.model.counts[1]
        pieces = sum(
            d.symbol.size * (2 * PIECES if isinstance(g, Free) else 1) for d, g in controls
        )
        hint = 'Use fewer controls, or method="collocation" if few of them act on each other.'
        memory.require(
            _BYTES_PER_ENTRY * count * pieces / 2, f"Shooting with {count:,} controls", hint
        )


@dataclass(frozen=True, eq=False)
class Form:
    """The form for a mesh, with rows for the ``imposed`` path limits, near some ``reference``."""

    mesh: Mesh
    reference: Trajectory
    imposed: Bools

    def scheme(self, rows: Counter) -> Scheme:
        """The scheme; or a ``ModelError``, if it would not fit in memory."""
        mesh, method, states = self.mesh, self.mesh.method, self.mesh.case.model.counts[0]
        if not self._slight:
            what = f"The programme for {states:,} states on {mesh.steps:,} steps"
            memory.require(self.bytes, what, "Use fewer states, or controls with fewer pieces.")
        if isinstance(method, Collocation):
            return CollocationScheme(mesh, method, rows, self.imposed, self.reference)
        return ShootingScheme(mesh, method, rows, self.imposed, self.length, self.reference)

    @property
    def fits(self) -> bool:
        """Whether there is memory for it."""
        return self._slight or self.bytes <= memory.available()[0]

    @property
    def _slight(self) -> bool:
        steps = self.mesh.steps
        return steps <= _FEW_STEPS and self.mesh.case.model.counts[0] ** 2 * steps <= _SLIGHT

    @cached_property
    def length(self) -> int:
        """The number of steps in a segment of shooting."""
        mesh, method = self.mesh, self.mesh.method
        assert not isinstance(method, Collocation)
        if method.steps:
            return min(method.steps, mesh.steps)
        wanted = max(mesh.steps // _SEGMENTS, self._coupled // _STATES_PER_STEP)
        several = min(max(wanted, 1), LONGEST, mesh.steps)
        if mesh.case.model.delays or mesh.case.model.algebra:
            return 1 if mesh.case.model.algebra else min(several, _LONGEST_WITH_DELAYS)
        # Single shooting could not start from guessed states, or from a line to the final ones.
        if self._coupled < _MANY_STATES or bounded_ends(mesh.case) or mesh.case.model.jumps:
            return several
        cheaper = self._work(mesh.steps) < self._work(several)
        stable = cheaper and self.reference.linearization.growth < _MOST_GROWTH
        return mesh.steps if stable else several

    @cached_property
    def _coupled(self) -> int:
        """The most states that act on each other, or share a limit."""
        model = self.mesh.case.model
        if model.counts[0] < _MANY_STATES:
            return model.counts[0]
        limits = tuple(np.flatnonzero(self.imposed).tolist())
        return int(groups_of(model, functions(self.mesh), limits).members.shape[1])

    @cached_property
    def _decisions(self) -> int:
        """The unknowns that are not determined by the dynamics."""
        mesh, model = self.mesh, self.mesh.case.model
        controls = zip(model.of("control"), mesh.breaks, mesh.degrees, strict=True)
        pieces = sum(d.symbol.size * (len(b) - 1) * (degree + 1) for d, b, degree in controls)
        free = np.count_nonzero(~np.isfinite(mesh.case.box("x0")[0]))
        return int(pieces + free + model.counts[2] + len(mesh.unknowns))

    @cached_property
    def _nonzeros(self) -> int:
        """About the derivatives that one step takes from the kernels, and one for each state."""
        flow, method = functions(self.mesh).flow, self.mesh.method
        patterns = flow.jacobian_pattern, flow.hessian_pattern
        stages = len(TABLEAUS[method.scheme].b) if isinstance(method, Shooting) else method.degree
        return stages * (sum(len(rows) for rows, _ in patterns) + stages * flow.size)

    def _shooting(self, length: int) -> tuple[float, float]:
        """The directions of an average step, and the entries of the programme's matrices."""
        mesh, model, decisions = self.mesh, self.mesh.case.model, self._decisions
        limits, (states, controls, _) = compress(model.path, self.imposed), model.counts
        rows = sum(not limit.target or limit.target[0] == "x" for limit in limits)
        if length == mesh.steps:
            return decisions / 2, (decisions + mesh.steps * rows) * decisions / 2
        slots = controls + decisions * length / mesh.steps
        width = self._coupled + slots
        return width, mesh.steps * ((1.5 * states + slots) / length + rows) * width

    def _work(self, length: int) -> float:
        """The time of an iteration, in products."""
        directions, entries = self._shooting(length)
        # A sweep goes forward and back. Factoring takes a product for each entry and column.
        sweeps = 2 * self.mesh.steps * self._nonzeros * directions
        columns = min(self._decisions, _FRONT * directions)
        return sweeps + entries * (_ENTRY + _DENSE * columns)

    @cached_property
    def bytes(self) -> float:
        """Roughly, the memory that solving the programme takes."""
        values = self.mesh.steps * self._nonzeros
        if isinstance(self.mesh.method, Collocation):
            return _BYTES_PER_ENTRY * values
        return _BYTES_PER_ENTRY * self._shooting(self.length)[1] + 4 * _BYTES * values
