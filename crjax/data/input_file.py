"""A file's bytes and lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, AnyStr

import numpy as np

from crjax.data import limits
from crjax.data.threads import map_ahead
from crjax.errors import InputError

_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY|\x17rE)", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_MARKS = {  # UTF-32 first: its little-endian mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_DECODED = re.compile("[^\0-\x7f\udc80-\udcff]")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _newlines(content: bytes) -> int:
    """Unlike `count`, this lets other threads run."""
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))


def _is_plain(piece: bytes) -> bool:
    whole = piece.endswith(b"\n") and len(piece) < limits.LONGEST_LINE
    return whole and b"\r" not in piece and piece.isascii()


class InputFile:
    """A file, measured in one pass so that readers know its size before they allocate."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path, self.name = path, str(path)
        self.compression: str | None = None
        with self.open() as file:
            magic = file.read(8)
        for name, (pattern, _) in _COMPRESSIONS.items():
            if re.match(pattern, magic):
                self.compression = name
        with self.open() as file:
            self.head: bytes = file.read(4096)
        self._declared = marked_encoding(self.head) or encoding
        self.encoding = self._declared or "utf-8"
        self._stray: tuple[int, int] | None = None  # the first line and byte that do not decode
        self._unicode = False  # whether any character beyond ASCII did
        try:
            "".encode(self.encoding)
        except (LookupError, ValueError):
            raise InputError(f"encoding {encoding!r} is unknown. Try cp1252 or gbk.") from None

    @property
    def western(self) -> bool:
        """Whether the file was taken to be in Windows' Western code page."""
        return self._stray is not None

    @contextmanager
    def open(self) -> Iterator[Any]:
        opener = _COMPRESSIONS[self.compression][1] if self.compression else open
        try:
            with opener(self.path, "rb") as file:
                yield file
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"Cannot read {self.name} ({cause}). Copy it again.") from None

    def blocks(self) -> Iterator[bytes]:
        size, packed = 0, self.path.stat().st_size
        with self.open() as file:
            while block := file.read(1 << 22):
                size += len(block)
                if self.compression:
                    limits.require_unpackable(size, packed, self.name)
                yield block

    def most_lines(self) -> int:
        """An upper bound, from a pass much quicker than parsing."""
        crlf = "\r\n".encode(self.encoding)[-2:]
        if b"\0" in "\r\n".encode(self.encoding):  # UTF-16 and UTF-32, in either byte order
            crlf = b"\r\0\0\0\n" if "32" in self.encoding else b"\r\0\n"

        def count(block: bytes) -> int:
            returns = block.count(b"\r") - block.count(crlf) if b"\r" in block else 0
            return _newlines(block) + returns

        return 1 + sum(map_ahead(count, self.blocks()))

    def lines(self) -> Iterator[str]:
        for _, content in self.passages(1 << 13):
            yield from io.StringIO(content.decode())

    def passages(self, size: int, first_line: int = 1) -> Iterator[tuple[int, bytes]]:
        """Whole lines as UTF-8, about `size` characters at a time, with the number of the first."""
        number = 1

        def draw(reader: IO[AnyStr]) -> AnyStr:
            # Lines before the first are read singly, only to be checked.
            start = reader.read(min(size, limits.LONGEST_LINE - 1) * (number >= first_line))
            return start + reader.readline(limits.LONGEST_LINE)

        with self.open() as file:
            try:
                for piece in self._pieces(file, draw):
                    content = piece if isinstance(piece, bytes) else self._as_utf8(piece, number)
                    if content and number >= first_line:
                        yield number, content
                    number += _newlines(content)
            except UnicodeError:
                raise InputError(
                    f"{self.name} is not whole {self.encoding} text. Save it again as UTF-8."
                ) from None

    def _pieces(self, file: IO[bytes], draw: Callable[[Any], Any]) -> Iterator[bytes | str]:
        """Bytes for as long as they need no decoding, which is slow, and text from there on."""
        start = 0
        while self.encoding == "utf-8" and not self.compression and _is_plain(piece := draw(file)):
            start += len(piece)
            yield piece
        file.seek(start)
        reader = io.TextIOWrapper(file, self.encoding, "surrogateescape")
        while text := draw(reader):
            yield text

    def _as_utf8(self, text: str, first_line: int) -> bytes:
        if len(text) - text.rfind("\n", 0, -1) > limits.LONGEST_LINE:
            number = first_line + text.count("\n", 0, -1)
            raise InputError(
                f"{self.name}, line {number} has over {limits.LONGEST_LINE:,} characters. "
                "Save data this wide as .npz."
            )
        if not self._stray and "\ufeff" not in text:
            with suppress(UnicodeError):  # only if some bytes did not decode
                content = text.encode()
                self._unicode = self._unicode or not text.isascii()
                return content
        lines = enumerate(io.StringIO(text), first_line)
        return "".join(s if s.isascii() else self._checked(s, n) for n, s in lines).encode()

    def _checked(self, line: str, number: int) -> str:
        if found := _UNDECODED.search(line):
            here = number, ord(found[0]) - 0xDC00
            self._stray = self._stray or here
        self._unicode = self._unicode or bool(_DECODED.search(line))
        if self._stray and (self._declared or self._unicode):
            raise self._undecodable(*self._stray)
        if not found:
            return line.removeprefix("\ufeff")  # files joined with `cat` keep their marks
        try:
            # A wrong guess misspells names, but changes no number and merges no two words.
            return line.encode(errors="surrogateescape").decode("cp1252")
        except UnicodeError:
            raise self._undecodable(*here) from None

    def _undecodable(self, number: int, byte: int) -> InputError:
        return InputError(
            f"{self.name}, line {number}: byte {byte:#x} is not {self.encoding} text. Correct it "
            "and save the file as UTF-8, or name the file's code page, as in data.encoding=cp1252."
        )
