"""Reading a file's bytes and lines, whatever its compression, encoding and line ends."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from crjax.errors import InputError
from crjax.files import limits
from crjax.files.threads import map_ahead

# For each: a pattern for its first bytes, and the function that opens it.
_COMPRESSIONS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY|\x17rE)", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_ENCODING_SAMPLE_BYTES = 1 << 24
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 1 << 18


def count_newlines(content: bytes) -> int:
    """Counts with NumPy, which unlike `bytes.count` lets other threads run."""
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))


class InputFile:
    """A data file, which is unpacked and decoded as it is read.

    Args:
        path: the file.
        encoding: the user's code page. A byte-order mark overrides it.
    """

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path, self.name, self._given_encoding = path, str(path), encoding
        self.compression: str | None = None
        with self.open() as file:
            magic = file.read(8)
        for name, (pattern, _) in _COMPRESSIONS.items():
            if re.match(pattern, magic):
                self.compression = name
        with self.open() as file:
            self.head: bytes = file.read(4096)

    @cached_property
    def encoding(self) -> str:
        """The encoding of a text file. Reading fails at the first byte that does not fit it."""
        import charset_normalizer

        with self.open() as file:
            sample = file.read(_ENCODING_SAMPLE_BYTES + 4)  # 4 more, to complete a character
        found = charset_normalizer.from_bytes(
            sample[:_ENCODING_SAMPLE_BYTES], cp_isolation=_ENCODINGS
        ).best()
        if self._given_encoding and not (found and found.bom):
            return self._given_encoding
        # UTF-8 with one stray byte passes for cp1252, which would give a word two spellings.
        if found is None or (
            found.encoding == "cp1252" and not sample.decode(errors="ignore").isascii()
        ):
            return "utf-8"
        return found.encoding.replace("_", "-")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Opens the unpacked bytes, and turns any failure to read them into an `InputError`."""
        opener = _COMPRESSIONS[self.compression][1] if self.compression else open
        try:
            with opener(self.path, "rb") as file:
                yield file
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"Cannot read {self.name} ({cause}). Copy it again.") from None

    def blocks(self) -> Iterator[bytes]:
        """The unpacked bytes in blocks, within the limits on a compressed file's size."""
        size, packed = 0, self.path.stat().st_size
        with self.open() as file:
            while block := file.read(1 << 22):
                size += len(block)
                if self.compression:
                    limits.require_unpackable(size, packed, self.name)
                yield block

    def max_lines(self) -> int:
        """An upper bound on the number of lines, by which readers allocate before they parse."""
        crlf = "\r\n".encode(self.encoding)[-2:]
        if b"\0" in "\r\n".encode(self.encoding):  # UTF-16 and UTF-32, in either byte order
            crlf = b"\r\0\0\0\n" if "32" in self.encoding else b"\r\0\n"

        def count(block: bytes) -> int:
            returns = block.count(b"\r") - block.count(crlf) if b"\r" in block else 0
            return count_newlines(block) + returns

        return 1 + sum(map_ahead(count, self.blocks()))

    def first_lines(self) -> list[str]:
        """The lines from which a text file's format and layout are judged.

        They are 200 lines of data, or fewer if those are very long.
        """
        lines: list[str] = []
        size = filled = 0
        for block in self.text_blocks(1 << 13):
            for line in io.StringIO(block.decode()):
                lines.append(line)
                size += len(line)
                filled += bool(line.strip()) and not line.startswith("#")
                most = _SAMPLE_CHARACTERS if filled > 20 else limits.MAX_LINE_LENGTH
                if filled == _SAMPLE_LINES or size > most or len(lines) > 100_000:
                    return lines
        return lines

    def text_blocks(self, size: int) -> Iterator[bytes]:
        """Blocks of about `size` characters: whole lines, in UTF-8 and with Unix line ends."""
        line, size = 1, min(size, limits.MAX_LINE_LENGTH - 1)
        with self.open() as file:
            reader = io.TextIOWrapper(file, self.encoding, "surrogateescape")
            try:
                while text := reader.read(size) + reader.readline(limits.MAX_LINE_LENGTH):
                    content = self._as_utf8(text, line)
                    yield content
                    line += count_newlines(content)
            except UnicodeError:
                raise InputError(
                    f"{self.name} is not whole {self.encoding} text. Save it again as UTF-8."
                ) from None

    def _as_utf8(self, text: str, first_line: int) -> bytes:
        """Encodes a block of lines. It raises for an overlong line or an undecoded byte."""
        if len(text) - text.rfind("\n", 0, -1) > limits.MAX_LINE_LENGTH:
            line = first_line + text.count("\n", 0, -1)
            raise InputError(
                f"{self.name}, line {line} has over {limits.MAX_LINE_LENGTH:,} characters. "
                "Save data this wide as .npz."
            )
        text = text.replace("\ufeff", "")  # files joined with `cat` keep their byte-order marks
        try:
            return text.encode()
        except UnicodeEncodeError as error:
            line = first_line + text.count("\n", 0, error.start)
            byte = ord(text[error.start]) - 0xDC00
            raise InputError(
                f"{self.name}, line {line}: byte {byte:#x} is not {self.encoding} text. Correct it "
                "and save the file as UTF-8. For training data, you can also name the file's "
                "encoding, as in data.encoding=cp1251."
            ) from None
