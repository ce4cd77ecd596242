"""The settings of one solve, and what it has spent."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ..model.clock import Clock

if TYPE_CHECKING:
    from .iteration import MeshIteration

log = logging.getLogger("transcribe")


@dataclass
class Effort:
    """What a solve has spent so far, and its latest answer, for when time runs out."""

    iterations: int = 0
    programmes: int = 0
    evaluations: int = 0
    latest: MeshIteration | None = None


@dataclass(frozen=True)
class Settings:
    """The settings of one solve."""

    tol: float
    clock: Clock
    progress: Callable[[str], None] | None = None
    #: If set, the size that errors in the cost are measured against.
    cost_size: float | None = None
    #: Each finer mesh gains a power of ten or so, so more than this are not converging.
    most_meshes: int = 20
    #: Whether a cold start uses IPOPT's monotone barrier, which is slower and surer.
    monotone: bool = False
    #: States to hold at zero or above, although no limit says so. Only for making a start.
    nonnegative: tuple[int, ...] = ()
    #: States whose logarithms IPOPT works in.
    log_states: tuple[int, ...] = ()
    effort: Effort = field(default_factory=Effort)
