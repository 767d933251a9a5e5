"""Writing files whose names crjax chooses, without replacing any of the user's.

A hidden file in each folder lists the digest and the name of what `crjax plot` wrote there. So a
file that the user has edited since is the user's too.
"""

import hashlib
import os
import re
import struct
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from crjax.errors import InputError
from crjax.runs.folder import write_atomically

RECORD = ".crjax-plots"

# Earlier releases kept no record. Their tables are known by their form, and their figures by the
# widths and heights, in inches, that they gave to each name.
_N = np.arange(200)
_EARLIER_SIZES = {
    "progress": ([6, 7, *4.2 * _N], [4.4, *4.2 + 0.22 * _N]),
    "rounds": ([7, 8, *2.1 * _N, *2.4 * _N], [4.5, *1.6 + 3 * _N]),
    "used": ([8], [4.5, 4.8]),
    "tree": ([11], [5.5]),
    "work": ([9], [5.5]),
    "hosts": ([9], [*4.6 + 0.25 * _N]),
}
_EARLIER_TABLE = re.compile(
    rb'"label","metric","[^"]*","mean","low","high","runs"\n(?:(?:(?:"[^"]*")+,){2}[-+.,e\d]+\n)+'
)
_PAGE_SIZE = re.compile(rb'(?:/MediaBox \[ |viewBox=")0 0 ([\d.]+) ([\d.]+)')


def write_own_files(files: Mapping[Path, Mapping[str, bytes]]) -> None:
    """Write each folder's files, or none at all if one would replace a file of the user's."""
    try:
        for folder, contents in files.items():
            for name in contents:
                _check_own(folder / name)
        for folder, contents in files.items():
            folder.mkdir(parents=True, exist_ok=True)
            # The record comes first, so that an interruption leaves no file that it lacks.
            with (folder / RECORD).open("a") as record:
                record.writelines(_entry(name, content) for name, content in contents.items())
            for name, content in contents.items():
                write_atomically(folder / name, content)
            print(f"wrote {os.path.relpath(folder)}/{{{','.join(contents)}}}")
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Use a folder that you can write to."
        ) from None


def _check_own(path: Path) -> None:
    if not os.path.lexists(path):
        return
    if path.is_file():
        record, content = path.with_name(RECORD), path.read_bytes()
        entries = record.read_text(errors="replace") if record.exists() else ""
        if _entry(path.name, content) in entries:
            return
        if f" {path.name}\n" not in entries and _is_from_earlier_release(path, content):
            return
    raise InputError(
        f"{path} is not as crjax wrote it, or is your own, and is never overwritten. Move or "
        "delete it. `crjax plot --output FOLDER` puts the figures that compare runs elsewhere."
    )


def _entry(name: str, content: bytes) -> str:
    return f"{hashlib.sha256(content).hexdigest()[:16]} {name}\n"


def _is_from_earlier_release(path: Path, content: bytes) -> bool:
    if path.suffix == ".csv":
        return bool(_EARLIER_TABLE.fullmatch(content))
    if b"Matplotlib" not in content:
        return False
    if content.startswith(b"\x89PNG"):
        inches = np.divide(struct.unpack(">II", content[16:24]), 110)
    elif page := _PAGE_SIZE.search(content):
        inches = np.array(page.groups(), float) / 72
    else:
        return False
    sizes = zip(inches, _EARLIER_SIZES[path.stem], strict=True)
    return all(np.isclose(length, known, rtol=0, atol=0.01).any() for length, known in sizes)
