"""Seeded problems with known global optima, and a judge of what the solver says about them.

``draw(seed)`` has the ``problem``, its ``family``, its ``changes`` and its ``truth``.
``judge(draw, solution)`` lists the false statements, and ``trial`` solves and then judges.
"""

from .changes import CHANGES
from .draws import FAMILIES, Draw, draw
from .judge import Verdict, judge
from .trial import Trial, trial

__all__ = ["CHANGES", "FAMILIES", "Draw", "Trial", "Verdict", "draw", "judge", "trial"]
