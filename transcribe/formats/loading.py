"""Opening whatever was saved."""

from __future__ import annotations

import contextlib
from typing import Any

from . import saved, store
from .files import PathLike, expanded


def load(path: PathLike) -> Any:
    """Open a saved ``Solution`` or ``Posterior``; or a sweep's store, as its latest table.

    It needs nothing of the script that made the file, and runs no code from it.
    """
    place, head = expanded(path), b""
    if place.is_dir():
        return store.read(place)
    with contextlib.suppress(OSError), place.open("rb") as file:
        head = file.read(4)
    if head == b"\x89HDF":
        from ..epidemic import posterior

        return posterior.read(place)
    return saved.read(place)
