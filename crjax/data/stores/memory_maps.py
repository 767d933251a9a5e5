"""Arrays in files, which each reader maps for itself."""

import mmap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from crjax.data.stores.parts import ProcessCache, by_part
from crjax.errors import InputError
from crjax.gradient.data_checks import refuse_masked
from crjax.gradient.store import Store

_MOST_OPEN = 64  # files of one array: a map takes a file descriptor


class ArrayLocation(NamedTuple):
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


def mapped_file(array: Any) -> np.memmap | None:
    """The memory map of which `array` is a view, if it is one."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None


def _locate(array: np.ndarray) -> ArrayLocation:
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
        str(Path(whole.filename).absolute()), array.shape, array.dtype, offset, array.strides
    )


class MappedArray:
    """Memory maps, one after the other, as one array."""

    def __init__(self, places: Sequence[ArrayLocation]) -> None:
        first, self._places, self._open = places[0], places, ProcessCache()
        for place in places:
            if (place.shape[1:], place.dtype) != (first.shape[1:], first.dtype):
                raise InputError(
                    f"A row of {place.path} is {place.dtype}{list(place.shape[1:])}, and one of "
                    f"{first.path} is {first.dtype}{list(first.shape[1:])}. Make them alike."
                )
        self._starts = np.cumsum([0, *(place.shape[0] for place in places)])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        if len(self._places) == 1:
            return self._array(0)[rows]
        return np.concatenate([self._array(n)[some] for n, some in by_part(rows, self._starts)])

    def _array(self, index: int) -> np.ndarray:
        if index not in self._open:
            if len(self._open) == _MOST_OPEN:
                self._open.popitem(last=False)
            self._open[index] = self._places[index].open()
        return self._open[index]


class ArrayStore(Store):
    """An array, or a tuple or dict of them. Those that are not in a file travel whole."""

    def __init__(self, arrays: Any) -> None:
        lengths: dict[Any, int] = {}

        def stored(array: Any, name: str) -> Any:
            if not isinstance(array, MappedArray):
                refuse_masked(f"The source's {name}", array)
                if np.ndim(array) == 0:
                    raise InputError(f"The source's {name} is a single value. Give it a row axis.")
                on_disk = mapped_file(array) is not None
                array = MappedArray([_locate(array)]) if on_disk else np.asarray(array)
            lengths[name] = len(array)
            return array

        self._arrays = _each(stored, arrays)
        if len(set(lengths.values())) != 1:
            listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(f"Every array of a source needs the same number of rows: {listed}.")
        self._length = max(lengths.values())

    def __len__(self) -> int:
        return self._length

    def read(self, rows: np.ndarray) -> Any:
        return _each(lambda array, _: array[rows], self._arrays)


def _each(function: Any, tree: Any, name: str = "array") -> Any:
    if isinstance(tree, Mapping):
        return {key: _each(function, item, str(key)) for key, item in tree.items()}
    if isinstance(tree, tuple):
        items = [_each(function, item, f"{name} {index}") for index, item in enumerate(tree)]
        return type(tree)(*items) if hasattr(tree, "_fields") else tuple(items)
    return function(tree, name)


def locate_npy(path: Path) -> ArrayLocation:
    try:
        array = np.lib.format.open_memmap(path, "r")
    except Exception as error:  # a damaged header raises many kinds
        raise InputError(
            f"{path} cannot be mapped ({error}). Save it with numpy.save, from plain numbers."
        ) from None
    if array.ndim == 0:
        raise InputError(f"{path} holds a single value. Move it away, or give it a row axis.")
    return _locate(array)
