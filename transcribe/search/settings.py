"""The settings of one solve, and what it has spent."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ..model.clock import Clock
from ..optimizers.ipopt import Ipopt
from ..results.solution import Attempt, Stats

if TYPE_CHECKING:
    from .iteration import MeshIteration

log = logging.getLogger("transcribe")


@dataclass
class Effort:
    """What a solve has spent so far, and its ``latest`` answer, for when time runs out."""

    iterations: Counter[str] = field(default_factory=Counter)  # by strategy
    #: The strategy that is at work, and the one that gave the best answer.
    strategy: str = ""
    chosen: str = ""
    programmes: int = 0
    evaluations: int = 0
    latest: MeshIteration | None = None
    ipopt: Ipopt = field(default_factory=Ipopt)

    def stats(self, method: str) -> Stats:
        """The same for the user, but for the time and the mesh."""
        tried = tuple(Attempt(name, n, name == self.chosen) for name, n in self.iterations.items())
        counts = self.iterations.total(), self.programmes
        return Stats(method, 0.0, *counts, evaluations=self.evaluations, tried=tried)


@dataclass(frozen=True)
class Settings:
    """The settings of one solve. A strategy or a diagnosis works with a changed copy."""

    tol: float
    time_limit: float
    clock: Clock
    progress: Callable[[str], None] | None = None
    #: If set, the size that errors in the cost are measured against.
    cost_size: float | None = None
    #: Each finer mesh gains about a power of ten, so more than this are not converging.
    most_meshes: int = 20
    #: Whether a cold start uses IPOPT's monotone barrier, which is slower and surer.
    monotone: bool = False
    #: States to hold at zero or above, although no limit says so. Only for making a start.
    nonnegative: tuple[int, ...] = ()
    #: States whose logarithms IPOPT works in.
    log_states: tuple[int, ...] = ()
    effort: Effort = field(default_factory=Effort)
