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
#: A line is held whole, and this is room for 50 in each of the most columns.
MOST_LINE = 5_000_000
#: Large enough for NumPy's calls to cost little, and small enough to stay in the cache.
_BLOCK = 1 << 18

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

    def parts(self) -> Iterator[bytes]:
        """Its bytes, a block at a time."""
        with self.open() as file:
            while part := file.read(_BLOCK):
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
            decoder = codecs.getincrementaldecoder("utf-8")()
            for part in self.parts():
                decoder.decode(part[:4] if part.isascii() else part)
            decoder.decode(b"", final=True)
            return Text(self, "utf-8", checked=True)
        foreign = [name for name in known if not name.isascii()]
        seen: dict[str, set[str]] = {page: set() for page in _CODE_PAGES}
        for part in self.parts() if foreign else ():
            for page, names in seen.items():
                text = part.decode(page, "replace")
                names.update(name for name in foreign if name in text)
            if any(len(names) == len(set(foreign)) for names in seen.values()):
                break
        page = max(seen, key=lambda page: len(seen[page]))
        return Text(self, page, "replace", guessed=not seen[page])


@dataclass(frozen=True)
class Text:
    """A file and its encoding, which may be ``guessed``, or already ``checked`` to be UTF-8."""

    source: Source
    encoding: str
    errors: str = "strict"
    guessed: bool = False
    checked: bool = False

    def _parts(self) -> Iterator[bytes]:
        if self.checked:
            yield from self.source.parts()
            return
        try:
            b"".decode(self.encoding), "".encode(self.encoding)  # only text encodings pass
            for text in codecs.iterdecode(self.source.parts(), self.encoding, self.errors):
                yield text.encode("utf-8", "replace")
        except LookupError:
            raise ModelError(f"Unknown encoding {self.encoding!r}.") from None
        except UnicodeError as error:
            raise ModelError(
                f"{self.source.path} is not valid {self.encoding}, or is cut off: {error}."
            ) from None

    def blocks(self) -> Generator[bytes]:
        """Whole lines in UTF-8, each of which ends in a newline."""
        rest = b""
        for part in self._parts():
            part = rest + part
            # A carriage return at the very end may yet be followed by a newline.
            end = max(part.rfind(b"\n"), part.rfind(b"\r", 0, -1)) + 1
            block, rest = _tidied(part[:end]), part[end:]
            if max(len(rest), block.find(b"\n")) > MOST_LINE:
                raise ModelError(
                    f"{self.source.path} has a line beyond the limit of {MOST_LINE / 1e6:g} MB."
                )
            if block:
                yield block
        if rest := rest.rstrip(b"\x1a\r"):
            yield _tidied(rest + b"\n")


def _tidied(block: bytes) -> bytes:
    for old, new in ((b"\r\n", b"\n"), (b"\r", b"\n"), (b"\0", b""), (codecs.BOM_UTF8, b"")):
        if old[:1] in block:  # one byte is far quicker to search for
            block = block.replace(old, new)
    return block
