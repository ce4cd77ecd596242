"""Reading a file, in no more memory than its contents need."""

from __future__ import annotations

import contextlib
import io
import os
from collections.abc import Iterator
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


@contextlib.contextmanager
def opened(path: Path, most: int | None) -> Iterator[io.BufferedReader]:
    """A file to read, unless it is known to have over ``most`` bytes."""
    try:
        with path.open("rb") as file:
            if most is not None and os.fstat(file.fileno()).st_size > most:
                raise _too_large(path, most)
            yield file
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None


def contents(path: Path, most: int | None = None) -> bytes:
    """A file's bytes, unless there are over ``most``, or too many for memory."""
    with opened(path, most) as file:
        size = os.fstat(file.fileno()).st_size
        require(COPIES * size, str(path))
        if most is None:
            return file.read(size)
        # A pipe or a device has no size, and may have no end.
        if (data := at_most(file, most)) is None:
            raise _too_large(path, most)
        return data


def _too_large(path: Path, most: int) -> ModelError:
    limit = f"{most / 1e9:g} GB" if most >= 1e9 else f"{most / 1e6:g} MB"
    return ModelError(f"{path} is larger than the limit of {limit}.")
