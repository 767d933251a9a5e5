"""Finding the `.npy` or Parquet files of a folder, in the order of their rows."""

import os
import re
from collections import defaultdict, deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from crjax.errors import InputError

_PARQUET = (".parquet", ".parq", ".pq")
NUMBERING = re.compile(r"[-_./]*\d+(-of-\d+)?$")
"""The number that ends the name of one file among several, as in `x-3` or `x-00003-of-00008`."""


class DataFiles(NamedTuple):
    """The files under a path, in the order of their rows. They are all of one of two kinds."""

    root: Path
    """The folder, or for a single file the folder that it is in."""
    parquet: list[Path]
    npy: dict[str, list[Path]]
    """By the array's name, which is the file's name without its number."""


def files_of(path: Path) -> DataFiles:
    """The Parquet or `.npy` files in a folder and its subfolders, or one such file."""
    path = path.expanduser().absolute()
    if not path.exists():
        raise InputError(f"There is no {path}. Give a folder of .npy or Parquet files.")
    root, found = (path, _walk(path)) if path.is_dir() else (path.parent, iter([path]))
    parquet, npy = [], defaultdict(list)
    for file in sorted(found, key=_numbers_in_order):
        if file.suffix.lower() in _PARQUET:
            parquet.append(file)
        elif file.suffix.lower() == ".npy":
            npy[NUMBERING.sub("", file.relative_to(root).with_suffix("").as_posix())].append(file)
    if bool(parquet) == bool(npy):
        held = "both .npy and Parquet files" if npy else "no .npy or Parquet files"
        raise InputError(f"{path} holds {held}. Give a folder with one of the two kinds.")
    return DataFiles(root, parquet, dict(npy))


def is_stored_by_row(path: Path) -> bool:
    """Whether a file's name is that of a format that can be read row by row."""
    return path.suffix.lower() in (".npy", *_PARQUET)


def _walk(root: Path) -> Iterator[Path]:
    """Every file under `root`. Symbolic links are followed, and no folder is listed twice."""
    pending, listed = deque([root]), set()
    while pending:
        folder = pending.popleft()
        if (real := folder.resolve()) in listed:
            continue
        listed.add(real)
        for entry in _visible_entries(folder):
            if entry.is_file():
                yield entry
            elif entry.is_dir() and not entry.is_symlink():
                pending.appendleft(entry)  # before any link, so that a folder keeps its own name
            elif entry.is_dir():
                # A link to a folder above itself is a loop, and would bring in unrelated files.
                if not any(x.is_relative_to(entry.resolve()) for x in (real, root.resolve())):
                    pending.append(entry)
            elif not os.path.exists(entry) and (is_stored_by_row(entry) or not entry.suffix):
                raise InputError(
                    f"{entry} is a symbolic link to {entry.readlink()}, which cannot be reached, "
                    "so rows may be missing. Repair the link or remove it."
                )


def _visible_entries(folder: Path) -> list[Path]:
    try:
        return sorted(entry for entry in folder.iterdir() if not _is_hidden(entry.name))
    except OSError as error:
        raise InputError(
            f"Cannot list {folder} ({error.strerror}). Make it readable, or move it away."
        ) from None


def _is_hidden(name: str) -> bool:
    """Whether a file or folder is skipped.

    Spark leaves `_SUCCESS` and `_temporary` behind, but `_year=2024` is a partition.
    """
    return name[0] == "." or (name[0] == "_" and "=" not in name) or name == "lost+found"


def _numbers_in_order(path: Path) -> list[int | str]:
    """A sort key by which `part-2` comes before `part-10`."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"(\d+)", str(path)))]
