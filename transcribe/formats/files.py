"""Writing files whole or not at all, and keeping users' text as text."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, TypeAlias

if TYPE_CHECKING:
    import pandas as pd

PathLike: TypeAlias = str | os.PathLike[str]

#: How a cell starts if a spreadsheet would run it as a formula, or if it was guarded against that.
FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")


def expanded(path: PathLike) -> Path:
    """The path, with a leading ``~`` or ``~user`` as that home folder. Doing so twice is safe."""
    place = Path(os.path.expanduser(path))
    # Path drops the dot of "./~", which would then pass for the home folder.
    return place if os.path.expanduser(place) == str(place) else place.absolute()


@dataclass(frozen=True)
class _Staged:
    """A complete file, the one whose place it is to take, and the name that the user gave that."""

    partial: Path
    target: Path
    name: PathLike


#: Within ``together``: the files that wait for its end.
_WAITING = ContextVar[list[_Staged] | None]("staged", default=None)


def _beside(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(8)}.partial")


def _discard(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _about(path: PathLike, error: OSError, more: str = "") -> OSError:
    """The same error, about the user's file and not a temporary one."""
    return OSError(error.errno, (error.strerror or str(error)) + more, os.fspath(path))


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of ``path`` only once it is complete.

    Otherwise it is as with ``open``: a file keeps its permissions, one that is read-only is
    refused, and a pipe or a device is written into.
    """
    place = expanded(path)
    with together() as staged:
        try:
            old = place.stat() if place.exists() else None
            if old and not stat.S_ISREG(old.st_mode):
                with place.open("wb") as file:
                    yield file
                return
            if old and not os.access(place, os.W_OK):
                raise OSError(errno.EACCES, os.strerror(errno.EACCES))
            target = Path(os.path.realpath(place))
            target.parent.mkdir(parents=True, exist_ok=True)
            with _created(partial := _beside(target), old) as file:
                yield file
            staged.append(_Staged(partial, target, path))
        except OSError as error:
            raise _about(path, error) from None


@contextlib.contextmanager
def _created(path: Path, like: os.stat_result | None) -> Iterator[BinaryIO]:
    """A new file, which is on the disk in the end, or else is removed."""
    # It is private until it has the other's permissions.
    mode = 0o600 if like else 0o666
    try:
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if like:
                _inherit(path, like)
            yield file
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        _discard(path)
        raise


def _inherit(path: Path, like: os.stat_result) -> None:
    """Give a file the group, owner and mode of another, as far as the user and the disk allow."""
    for owner in ((-1, like.st_gid), (like.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(path, *owner)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(like.st_mode))


@contextlib.contextmanager
def together() -> Iterator[list[_Staged]]:
    """The files that are written within take their places at the end: all of them, or none."""
    if (outer := _WAITING.get()) is not None:
        yield outer
        return
    token = _WAITING.set(staged := list[_Staged]())
    try:
        yield staged
        _install(staged)
    finally:
        _WAITING.reset(token)
        for each in staged:
            _discard(each.partial)


def _install(staged: list[_Staged]) -> None:
    """Rename each. Windows refuses that for a file that is open, so the old ones are kept first."""
    copies: dict[Path, Path] = {}
    done: list[_Staged] = []
    try:
        for each in staged[:-1]:  # nothing can fail after the last
            if each.target.exists() and each.target not in copies:
                copies[each.target] = _beside(each.target)
                with _created(copies[each.target], each.target.stat()) as file:
                    file.write(each.target.read_bytes())
                with contextlib.suppress(OSError):  # or what is put back would look new
                    shutil.copystat(each.target, copies[each.target])
        for each in staged:
            each.partial.replace(each.target)
            done.append(each)
    except BaseException as error:
        left = [os.fspath(new.name) for new in done if not _undone(new.target, copies)]
        if not isinstance(error, OSError):
            raise
        state = f"Only these are new: {', '.join(left)}" if left else "No file was changed"
        raise _about(each.name, error, f". {state}" * (len(staged) > 1)) from None
    finally:
        for copy in copies.values():
            _discard(copy)


def _undone(target: Path, copies: dict[Path, Path]) -> bool:
    """Put back what was there before, if anything was; and say whether that worked."""
    try:
        if target in copies:
            copies[target].replace(target)
        else:
            target.unlink()
    except OSError:
        return False
    return True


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
