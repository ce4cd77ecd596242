"""Reading a whole file, in no more memory than its contents need."""

from __future__ import annotations

import io
import os
from pathlib import Path

from ..model.errors import ModelError
from ..model.memory import require

#: Python sets aside all the bytes that are asked for, so they are asked for this many at a time.
_CHUNK = 1 << 20
#: A file is held as bytes, and again as what is made of them.
COPIES = 2


def at_most(file: io.BufferedIOBase, most: int) -> bytes | None:
    """The rest of a stream; or None, if that is too many bytes."""
    parts = []
    while most >= 0 and (part := file.read(_CHUNK)):
        parts.append(part)
        most -= len(part)
    return b"".join(parts) if most >= 0 else None


def contents(path: Path, most: int | None = None) -> bytes:
    """A file's bytes, unless there are over ``most``, or too many for memory."""
    data = None
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            if most is None or size <= most:
                require(COPIES * size, str(path))
                # A pipe or a device has no size, and may have no end.
                data = file.read(size) if most is None else at_most(file, most)
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    if data is None:
        raise ModelError(f"{path} is larger than the limit of {(most or 0) / 1e6:g} MB.")
    return data
