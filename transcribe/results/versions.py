"""Which software made a result."""

from __future__ import annotations

import sys

import casadi
import numpy

VERSION = "0.1.0"


def versions() -> dict[str, str]:
    """The versions of the library and of what its numbers depend on."""
    others = {"CasADi": casadi.__version__, "NumPy": numpy.__version__}
    return {"transcribe": VERSION, **others, "Python": sys.version.split()[0]}
