"""Linux's control groups, by which a container or a job is given less than the machine has."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """The bytes that this process's groups allow."""
    return min(
        (size for (size,) in _limits("memory", "memory.max", "memory.limit_in_bytes")),
        default=math.inf,
    )


@functools.cache
def processor_limit() -> float:
    """How many processors' worth of time they allow. It is read once, as kernels often ask."""
    found = _limits("cpu", "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return min((quota / period for quota, period in found), default=math.inf)


def _limits(controller: str, unified: str, *separate: str) -> Iterator[list[int]]:
    """The numbers of each limit on this process's group or on one above it.

    They are in the file ``unified`` in version 2, and in the files ``separate`` in version 1.
    """
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except (OSError, ValueError):
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and controller not in controllers.split(","):
            continue
        root, names = (_GROUPS / controller, separate) if controllers else (_GROUPS, (unified,))
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                words = " ".join((root / folder / name).read_text() for name in names).split()
                numbers = list(map(int, words))
                if len(numbers) == len(separate) and min(numbers) > 0:  # -1 is no limit
                    yield numbers
