"""Arrays in files, which each process maps into memory for itself."""

import mmap
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from crjax.errors import InputError
from crjax.rows.checks import refuse_masked
from crjax.rows.parts import ProcessCache, by_part
from crjax.rows.store import ArrayTree, Store

_MAX_OPEN_FILES = 64  # for one array, since each map takes a file descriptor


class ArrayLocation(NamedTuple):
    """Where an array lies in a file, which is all that another process needs to map it."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    strides: tuple[int, ...]

    def open(self) -> np.ndarray:
        with open(self.path, "rb") as file:
            memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        memory.madvise(mmap.MADV_RANDOM)  # or each row would bring its neighbours from the disk
        return np.ndarray(self.shape, self.dtype, memory, self.offset, self.strides)


def mapped_file(array: object) -> np.memmap | None:
    """The memory map of which `array` is a view, if it is one."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None


def _locate(array: np.ndarray) -> ArrayLocation:
    """The location of a memory map, or of a view of one."""
    whole = mapped_file(array)
    assert whole is not None
    if whole.mode == "c" or not whole.filename:
        raise InputError(
            "Workers open a memory map's file by name, and this one has no name or is "
            "copy-on-write. Save it, and open it with mmap_mode='r'."
        )
    whole.flush()
    offset = whole.offset + array.ctypes.data - whole.ctypes.data  # a view keeps its base's offset
    return ArrayLocation(
        path=str(Path(whole.filename).absolute()),
        shape=array.shape,
        dtype=array.dtype,
        offset=offset,
        strides=array.strides,
    )


class MappedArray:
    """Several arrays in files, read as if they were concatenated. Files are mapped on first use."""

    def __init__(self, locations: Sequence[ArrayLocation]) -> None:
        first, self._locations = locations[0], locations
        self._open: ProcessCache[np.ndarray] = ProcessCache()
        for location in locations:
            if (location.shape[1:], location.dtype) != (first.shape[1:], first.dtype):
                raise InputError(
                    f"A row of {location.path} is {location.dtype}{list(location.shape[1:])}, and "
                    f"one of {first.path} is {first.dtype}{list(first.shape[1:])}. Make them alike."
                )
        self._starts = np.cumsum([0, *(location.shape[0] for location in locations)])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def paths(self) -> list[str]:
        return [location.path for location in self._locations]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        if len(self._locations) == 1:
            return self._array(0)[rows]
        return np.concatenate([self._array(n)[some] for n, some in by_part(rows, self._starts)])

    def _array(self, index: int) -> np.ndarray:
        if index not in self._open:
            if len(self._open) == _MAX_OPEN_FILES:
                self._open.popitem(last=False)
            self._open[index] = self._locations[index].open()
        return self._open[index]


class ArrayStore(Store):
    """A store of an array, or of a tuple or dict of arrays.

    Memory maps are pickled as their locations, and other arrays whole.
    """

    def __init__(self, arrays: ArrayTree) -> None:
        lengths: dict[str, int] = {}
        self._paths: list[str] = []

        def stored(array: Any, name: str) -> np.ndarray | MappedArray:
            if not isinstance(array, MappedArray):
                refuse_masked(f"The source's {name}", array)
                if np.ndim(array) == 0:
                    raise InputError(f"The source's {name} is a single value. Give it a row axis.")
                on_disk = mapped_file(array) is not None
                array = MappedArray([_locate(array)]) if on_disk else np.asarray(array)
            lengths[name] = len(array)
            self._paths += array.paths() if isinstance(array, MappedArray) else []
            return array

        self._arrays = _map_arrays(stored, arrays)
        if len(set(lengths.values())) != 1:
            listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(f"Every array of a source needs the same number of rows: {listed}.")
        self._length = max(lengths.values())

    def __len__(self) -> int:
        return self._length

    def paths(self) -> list[str]:
        return self._paths

    def read(self, rows: np.ndarray) -> ArrayTree:
        return _map_arrays(lambda array, _: array[rows], self._arrays)


def _map_arrays(
    function: Callable[[Any, str], object], tree: ArrayTree, name: str = "array"
) -> ArrayTree:
    """Applies `function(array, name)` to each array in nested tuples and dicts, without JAX."""
    if isinstance(tree, Mapping):
        return {key: _map_arrays(function, item, str(key)) for key, item in tree.items()}
    if isinstance(tree, tuple):
        items = [_map_arrays(function, item, f"{name} {index}") for index, item in enumerate(tree)]
        return type(tree)(*items) if hasattr(tree, "_fields") else tuple(items)
    return function(tree, name)


def locate_npy(path: Path) -> ArrayLocation:
    """The location of the array in an `.npy` file."""
    try:
        array = np.lib.format.open_memmap(path, "r")
    except Exception as error:  # a damaged header raises many kinds
        raise InputError(
            f"{path} cannot be mapped ({error}). Save it with numpy.save, from plain numbers."
        ) from None
    if array.ndim == 0:
        raise InputError(f"{path} holds a single value. Move it away, or give it a row axis.")
    return _locate(array)
