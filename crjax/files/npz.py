"""The reader of `.npz` archives, which hold `x` and `y`, or training and test arrays."""

import math
import zipfile
import zlib
from pathlib import Path
from typing import IO

from numpy.lib import format as npy
from numpy.lib.npyio import NpzFile

from crjax.errors import InputError, printable
from crjax.files.table import Table
from crjax.host.memory import require_memory

_LAYOUT = "Save x and y, or x_train and y_train and optionally x_test and y_test."


def read_npz(path: Path, unpacked: IO[bytes] | None = None) -> Table:
    """Reads the archive at `path`, or `unpacked` in its place if the file was compressed."""
    if not zipfile.is_zipfile(unpacked or path):
        raise InputError(f"{path} is not an .npz archive. Write it with numpy.savez. {_LAYOUT}")
    try:
        with unpacked or path.open("rb") as file, NpzFile(file, allow_pickle=False) as archive:
            if "xl/workbook.xml" in archive:
                raise InputError(f"{path} is an Excel workbook. Save the sheet as CSV.")
            train = ("x_train", "y_train") if "x_train" in archive else ("x", "y")
            test = ("x_test", "y_test") if {"x_test", "y_test"} & set(archive) else ()
            if absent := [name for name in (*train, *test) if name not in archive]:
                held = printable(", ".join(archive), 200) or "nothing"
                raise InputError(f"{path} has no {absent[0]}: it holds {held}. {_LAYOUT}")
            size = sum(_declared_size(archive, name) for name in (*train, *test))
            require_memory(size, f"The arrays in {path}", "Save fewer rows.")
            arrays = {name: archive[name] for name in (*train, *test)}
    except InputError:
        raise
    except (ValueError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} cannot be read ({printable(error, 200)}). Save it again, with arrays of "
            "numbers or strings: Python objects are never unpickled."
        ) from None
    return Table(
        features=arrays[train[0]],
        labels=arrays[train[1]],
        test_features=arrays.get("x_test"),
        test_labels=arrays.get("y_test"),
        notes=[f"NumPy archive: {', '.join(arrays)}"],
    )


def _declared_size(archive: NpzFile, name: str) -> int:
    """The bytes that an array will need, from its header, by which NumPy allocates."""
    assert archive.zip
    with archive.zip.open(name if name in archive.zip.namelist() else f"{name}.npy") as member:
        old = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(member)
    # Training turns bytes into floats.
    return abs(math.prod(shape)) * max(dtype.itemsize, 4)
