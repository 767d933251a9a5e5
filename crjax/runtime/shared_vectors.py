"""Vectors in mapped files, which two processes lend each other without a copy."""

import itertools
import mmap
import os
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from crjax.errors import RunError

Loan = tuple[str, int, str]
"""A lent vector, as the other process is told of it: its file, its size and its dtype."""


class SharedVectors:
    """One process's end of the lending.

    A lent vector stays referred to here until nothing in the other process refers to it, so a
    `Pool` cannot reuse it too early.

    Args:
        kind: what this end's own vectors hold. It has to differ from the other end's.
    """

    def __init__(self, folder: Path, kind: str) -> None:
        self._folder, self._kind, self._numbers = folder, kind, itertools.count()
        self._files: dict[int, str] = {}  # of its own vectors, by address
        self._lent: dict[str, np.ndarray] = {}
        self._mapped: dict[str, mmap.mmap] = {}  # the other end's files
        self._borrowed: dict[str, weakref.ref[np.ndarray]] = {}

    def allocate(self, shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
        """A vector that can be lent. Its file is removed once nothing refers to it."""
        (size,), path = shape, self._folder / f"{self._kind}-{next(self._numbers)}"
        length = max(1, size * np.dtype(dtype).itemsize)
        try:
            with open(path, "w+b") as file:
                file.truncate(length)
                # A write to a mapped file for which there is no space would cause SIGBUS.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, length)
                memory = mmap.mmap(file.fileno(), length)
        except OSError as error:
            raise RunError(
                f"{self._folder.parent} cannot take the {length / 1e6:,.0f} MB of the "
                f"{self._kind}: {error.strerror}. Free some space there, or start the ranks with "
                "mpirun."
            ) from None
        weakref.finalize(memory, path.unlink, missing_ok=True).atexit = False
        vector = np.frombuffer(memory, dtype, size)
        self._files[vector.ctypes.data] = path.name
        return vector

    def lend(self, vector: np.ndarray) -> Loan:
        """Lend the beginning of a vector that `allocate` has made, or all of it."""
        file = self._files[vector.ctypes.data]
        self._lent[file] = vector
        return file, len(vector), vector.dtype.char

    def take_back(self, files: list[str]) -> None:
        """End the loans that the other end's `returned` has named."""
        for file in files:
            del self._lent[file]

    def borrow(self, loan: Loan) -> np.ndarray:
        file, size, dtype = loan
        if file not in self._mapped:
            with open(self._folder / file, "r+b") as opened:
                self._mapped[file] = mmap.mmap(opened.fileno(), 0)
        vector = np.frombuffer(self._mapped[file], dtype, size)
        self._borrowed[file] = weakref.ref(vector)  # every view of it keeps it alive
        return vector

    def returned(self) -> list[str]:
        """The files of the borrowed vectors that have fallen out of use since the last call."""
        files = [file for file, vector in self._borrowed.items() if vector() is None]
        for file in files:
            del self._borrowed[file]
        return files

    def unmap(self) -> None:
        """Let go of the other end's files. A vector that is still in use stays valid."""
        self._mapped.clear()
