"""A user's `.npz`: `x_train`, `y_train` and optionally `x_test`, `y_test`; or just `x`, `y`."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from crjax.data.table import Table
from crjax.errors import InputError

_LAYOUT = "Save x and y, or x_train and y_train and optionally x_test and y_test."


def read_npz(path: Path) -> Table:
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} is not an .npz archive. Write it with numpy.savez. {_LAYOUT}")
    try:
        with np.load(path, allow_pickle=False) as archive:
            train = ("x_train", "y_train") if "x_train" in archive else ("x", "y")
            test = ("x_test", "y_test") if {"x_test", "y_test"} & set(archive) else ()
            if absent := [name for name in (*train, *test) if name not in archive]:
                held = ", ".join(archive) or "nothing"
                raise InputError(f"{path} has no {absent[0]}: it holds {held}. {_LAYOUT}")
            arrays = {name: archive[name] for name in (*train, *test)}
    except InputError:
        raise
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} cannot be read ({error}). Save it again, with arrays of numbers or strings: "
            "Python objects are never unpickled."
        ) from None
    x, y, *held_out = arrays.values()
    x_test, y_test = held_out or (None, None)
    return Table(x, y, x_test, y_test, notes=[f"NumPy archive: {', '.join(arrays)}"])
