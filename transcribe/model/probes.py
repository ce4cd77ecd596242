"""Numbers that are read from a trajectory but are no formula of its ends and its integrals.

Each is a hidden static. A simulation sets it to what it means; the optimiser has limits for it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import casadi as ca

from .declarations import Windows
from .errors import Origin


@dataclass(frozen=True, eq=False)
class Probe:
    """The static in some ``row`` is the value of a formula at one time, its peak or its trough."""

    kind: Literal["at", "peak", "trough"]
    row: int
    inner: ca.SX
    windows: Windows
    label: str
    origin: Origin | None


@dataclass(frozen=True, eq=False)
class Change:
    """The static in some ``row`` is a measure of how one element of a control changes.

    That is its largest step, its steepest slope, its variation, how far it strays from its levels,
    its shortest run between two changes, or how often it changes.

    Attributes:
        control: Which of the declared controls, and ``element`` which of its elements.
        before: The row of the static that holds its value before the start, if it has one.
    """

    kind: Literal["max_step", "max_rate", "variation", "levels", "min_dwell", "max_changes"]
    row: int
    control: int
    element: int
    before: int | None
    label: str
    origin: Origin | None
    power: float = 1.0
