"""Writing files whole or not at all, and keeping users' text as text."""

from __future__ import annotations

import contextlib
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, TypeAlias

if TYPE_CHECKING:
    import pandas as pd

PathLike: TypeAlias = str | os.PathLike[str]

#: How a cell starts if a spreadsheet would run it as a formula, or if it was guarded against that.
FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of ``path`` only once it is complete."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(text: str, path: PathLike) -> None:
    """Write UTF-8."""
    with replacing(path) as file:
        file.write(text.encode("utf-8", "backslashreplace"))


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table to full precision. Text that looks like a formula gets an apostrophe."""
    safe = frame.rename(columns=_inert)
    for i, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufM":
            safe.isetitem(i, frame.iloc[:, i].map(_inert).to_numpy())
    text = safe.to_csv(index=False, lineterminator="\n")
    # Without the mark, Excel takes anything beyond ASCII for a legacy code page.
    write_text(text if text.isascii() else f"\ufeff{text}", path)
