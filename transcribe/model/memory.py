"""The memory that this process may use, and the refusal of what needs more."""

from __future__ import annotations

import ctypes
import math
import mmap
import os
import sys
from pathlib import Path

from .errors import ModelError
from .groups import memory_limit

#: Bytes for one operation of a formula: CasADi's node, and its place in a function made of it.
NODE = 120
#: Bytes for an operation in a solve, with its derivatives and their code: the least measured
#: in the rates or an integrand. A formula that is used only at the ends takes a fifth of it.
OPERATION = 3000
#: Bytes for a named symbol, with the Python object that freezing makes of it.
SYMBOL = 400
#: Bytes for an element of an unknown: its symbols, and its limits with their Python objects.
ELEMENT = 2000
#: Bytes for one nonzero of the rates' Jacobian: its formula, and its values along a trajectory.
NONZERO = 4000
#: Bytes for each pair of states, linked or not, while their sizes are estimated.
PAIR = 24
#: Less than the interpreter itself holds, so not worth the time that asking the system takes.
_SLIGHT = 10_000_000
_PROCESS = Path("/proc/self")


class TooLarge(ModelError):
    """Something would not fit in memory."""


def require(size: float, what: str, hint: str = "") -> None:
    """Raise a ``ModelError`` if ``what``, the subject of a sentence, needs too many bytes."""
    if size <= _SLIGHT:
        return
    room, source = available()
    if size > room:
        raise TooLarge(
            f"{what} needs about {_text(size)} of memory, but {source} leaves {_text(room)}.", hint
        )


def require_formula(shape: tuple[int, ...], operations: float) -> None:
    """The same for an array of formulas that has some new operations.

    Their use in a solve counts: what only just fits takes minutes to state, and is refused then.
    """
    if (size := NODE * math.prod(shape) + OPERATION * operations) > _SLIGHT:
        hint = "Check that the shapes broadcast as you meant, or use fewer elements."
        require(size, f"A formula of shape {shape}, with its derivatives,", hint)


def available() -> tuple[float, str]:
    """The bytes that this process may still take, and what limits them.

    Other processes are not counted, so that a refusal does not depend on what else is running.
    """
    mapped, resident = _held()
    room, source = min(
        (_physical() - resident, "this machine"),
        (memory_limit() - resident, "the limit of this container or job"),
        (_address_space() - mapped, "this process's limit (ulimit -v)"),
    )
    return max(room, 0), source


def _text(size: float) -> str:
    factor, unit = next(
        (pair for pair in ((1e12, "TB"), (1e9, "GB")) if size >= pair[0]), (1e6, "MB")
    )
    return f"{size / factor:,.{1 if size < 100 * factor else 0}f} {unit}"


def _held() -> tuple[int, int]:
    """This process's address space and resident memory, where Linux's /proc tells them."""
    try:
        mapped, resident = map(int, (_PROCESS / "statm").read_text().split()[:2])
    except (OSError, ValueError):
        return 0, 0
    return mapped * mmap.PAGESIZE, resident * mmap.PAGESIZE


def _physical() -> float:
    if sys.platform == "win32":
        # MEMORYSTATUSEX is eight words: its own length and the load, then the total, and so on.
        status = (ctypes.c_uint64 * 8)(64)
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    try:
        pages = os.sysconf("SC_PHYS_PAGES")
    except (OSError, ValueError):
        return math.inf
    return pages * mmap.PAGESIZE if pages > 0 else math.inf


def _address_space() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit
