"""The times that a mesh hangs from."""

from __future__ import annotations

from dataclasses import dataclass

#: Moving times keep this fraction of the horizon apart.
GAP = 1e-7


@dataclass(frozen=True)
class Anchor:
    """A time that mesh points hang from: ``time + slope * (the change in one unknown)``.

    Unknown 0 is the final time; then come the free breaks, the moments and the ends of arcs.
    """

    time: float
    unknown: int = 0
    slope: float = 0.0
    control: int | None = None  # whose free break it is
    arc: bool = False  # whether it is the end of an arc of the free controls
    moment: bool = False  # whether it is one of ``Model.moments``
    echo: bool = False  # whether it is one delay from another anchor, and moves with it
