"""A file's text in blocks of whole lines, in whichever encoding it was saved."""

from __future__ import annotations

import codecs
import contextlib
import io
import os
from collections.abc import Collection, Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from ..model.errors import ModelError
from .bounded import contents, opened

#: Several times the largest national table of counts by county. It is never held whole.
MOST_BYTES = 1_000_000_000
#: A pipe can be read only once, so it is held whole.
MOST_PIPED = 200_000_000
#: Characters. A line is held whole, and this is room for 50 in each of the most columns.
MOST_LINE = 5_000_000
#: Small enough to stay in the processor's cache.
_BLOCK = 1 << 17

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "gbk", "cp932", "cp949", "big5")


@dataclass(frozen=True)
class Source:
    """A file that can be read from its start any number of times."""

    path: Path
    #: Its bytes, if they are not to be read from the path.
    held: bytes | None = None

    @classmethod
    def of(cls, path: Path) -> Source:
        """That of a path, which may be a pipe."""
        return cls(path, None if os.path.isfile(path) else contents(path, MOST_PIPED))

    def open(self) -> contextlib.AbstractContextManager[BinaryIO]:
        """Its bytes."""
        return opened(self.path, MOST_BYTES) if self.held is None else io.BytesIO(self.held)

    def start(self) -> bytes:
        """Enough of its first bytes to tell what kind of file it is."""
        with self.open() as file:
            return file.read(200)

    def _parts(self) -> Iterator[bytes]:
        with self.open() as file:
            while part := file.read(_BLOCK) + file.readline(_BLOCK):
                yield part

    def text(self, known: Collection[str], encoding: str | None) -> Text:
        """Its text. ``known`` words help to tell which legacy code page it is in."""
        start = self.start()
        marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        if not marked and start.count(0) > len(start) / 3:
            marked = "utf-16-le" if start[0] else "utf-16-be"
        if stated := marked or encoding:
            return Text(self, stated)
        with contextlib.suppress(UnicodeError):
            for _ in codecs.iterdecode(self._parts(), "utf-8"):
                pass
            return Text(self, "utf-8")
        foreign = [name for name in known if not name.isascii()]
        seen: dict[str, set[str]] = {page: set() for page in _CODE_PAGES}
        for part in self._parts() if foreign else ():
            for page, names in seen.items():
                text = part.decode(page, "replace")
                names.update(name for name in foreign if name in text)
            if any(len(names) == len(set(foreign)) for names in seen.values()):
                break
        page = max(seen, key=lambda page: len(seen[page]))
        return Text(self, page, "replace", guessed=not seen[page])


@dataclass(frozen=True)
class Text:
    """A file and its encoding, which may be ``guessed``."""

    source: Source
    encoding: str
    errors: str = "strict"
    guessed: bool = False

    def blocks(self) -> Generator[str]:
        """Whole lines, each of which ends in a newline."""
        path = self.source.path
        with self.source.open() as file:
            try:
                text = io.TextIOWrapper(file, self.encoding, self.errors)
            except LookupError:
                raise ModelError(f"Unknown encoding {self.encoding!r}.") from None
            try:
                with text:
                    while block := text.read(_BLOCK):
                        block += text.readline(MOST_LINE + 1)
                        if len(block) - block.rfind("\n", 0, _BLOCK) > MOST_LINE + 2:
                            raise ModelError(
                                f"{path} has a line beyond the limit of {MOST_LINE:,} characters."
                            )
                        block = block.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
                        yield block if block.endswith("\n") else f"{block}\n"
            except UnicodeError as error:
                raise ModelError(
                    f"{path} is not valid {self.encoding}, or is cut off: {error}."
                ) from None
