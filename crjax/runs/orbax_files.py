"""Writing and reading a flat dict of arrays as an orbax folder. This module is slow to import."""

import asyncio
import logging
import math
import re
import tempfile
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Never, TypeVar

import numpy as np
from absl import logging as absl_logging

from crjax.runs.leaves import Arrays

BATCH_BYTES = 1 << 24  # orbax makes several copies of all that it writes at one time

_T = TypeVar("_T")
Summarize = Callable[[np.ndarray], np.ndarray]


class _PlaceholderHandler(logging.Handler):
    """A root handler that changes nothing: it prints what Python prints if there is no handler."""

    def emit(self, record: logging.LogRecord) -> None:
        logger: logging.Logger | None = logging.getLogger(record.name)
        while logger:
            if any(handler is not self for handler in logger.handlers):
                return
            logger = logger.parent
        if logging.lastResort and record.levelno >= logging.lastResort.level:
            logging.lastResort.handle(record)


@contextmanager
def _quiet_orbax() -> Iterator[None]:
    """Drop what orbax logs inside this block. Its errors come as exceptions too.

    orbax logs through absl, which calls `logging.basicConfig` if the root logger has no handler.
    The program's own call of that would then do nothing, so the root has a handler meanwhile.
    """

    def is_from_elsewhere(record: logging.LogRecord) -> bool:
        return "orbax" not in Path(record.pathname).parts

    absl_logger, placeholder = absl_logging.get_absl_logger(), _PlaceholderHandler()
    absl_logger.addFilter(is_from_elsewhere)
    logging.root.addHandler(placeholder)
    try:
        yield
    finally:
        logging.root.removeHandler(placeholder)
        absl_logger.removeFilter(is_from_elsewhere)


with _quiet_orbax():
    import orbax.checkpoint as ocp
    from orbax.checkpoint.type_handlers import ParamInfo

# orbax takes its path as a glob pattern, and tensorstore takes a backslash for a slash. A path
# with such characters is given to them through symbolic links.
_SPECIAL_CHARACTERS = re.compile(r"[*?[\\]")


@_quiet_orbax()
def write(path: Path, arrays: Arrays) -> None:
    if not _SPECIAL_CHARACTERS.search(str(path)):
        return _checkpointer().save(path, arrays)
    path.parent.mkdir(parents=True, exist_ok=True)
    with _links({"folder": path.parent}) as view:
        _checkpointer().save(view / "folder" / path.name, arrays)


@_quiet_orbax()
def read(path: Path, summarize: Summarize | None = None) -> Arrays:
    """The arrays, or their summaries, for which only a few arrays are in memory at a time."""
    # If orbax wrote straight to such a path, it did not merge its database. That has only
    # one part, which can be read by itself.
    merged = (path / "manifest.ocdbt").exists()
    if merged and not _SPECIAL_CHARACTERS.search(str(path)):
        return _checkpointer(summarize).restore(path)
    entries = [*path.iterdir(), *([] if merged else (path / "ocdbt.process_0").iterdir())]
    with _links({entry.name: entry for entry in entries}) as view:
        return _checkpointer(summarize).restore(view)


@contextmanager
def _links(targets: dict[str, Path]) -> Iterator[Path]:
    """A temporary folder with a symbolic link to each target."""
    with tempfile.TemporaryDirectory() as view:
        for name, target in targets.items():
            Path(view, name).symlink_to(target)
        yield Path(view)


def _checkpointer(summarize: Summarize | None = None) -> ocp.Checkpointer:
    handler = _BatchHandler(summarize)
    registry = ocp.type_handlers.create_type_handler_registry((np.ndarray, handler))
    return ocp.Checkpointer(ocp.PyTreeCheckpointHandler(type_handler_registry=registry))


class _BatchHandler(ocp.type_handlers.NumpyHandler):
    """An array handler that takes a batch at a time, and waits for all of it even if one fails.

    orbax's own handler closes its event loop at the first failure. Each array still under way then
    prints a traceback, and may write into a folder that is being removed.
    """

    def __init__(self, summarize: Summarize | None) -> None:
        super().__init__()
        self._summarize = summarize

    async def serialize(
        self, values: Sequence[np.ndarray], infos: Sequence[ParamInfo], args: Any = None
    ) -> list[Never]:
        for batch in _batches([value.nbytes for value in values]):
            writes = []
            for index in batch:
                writes += await super().serialize([values[index]], [infos[index]], [args[index]])
            await _gather([asyncio.to_thread(write.result) for write in writes])
        return []

    async def deserialize(self, infos: Sequence[ParamInfo], args: Any = None) -> list[np.ndarray]:
        async def read(index: int) -> np.ndarray:
            (array,) = await super(_BatchHandler, self).deserialize([infos[index]], [args[index]])
            return self._summarize(array) if self._summarize else array

        stored = await _gather([self.metadata([info]) for info in infos])
        arrays = []
        for batch in _batches([math.prod(x.shape) * x.dtype.itemsize for (x,) in stored]):
            arrays += await _gather([read(index) for index in batch])
        return arrays


def _batches(sizes: Sequence[int]) -> Iterator[range]:
    """Runs of indices whose sizes add up to `BATCH_BYTES` at most, or else single ones."""
    start = total = 0
    for index, size in enumerate(sizes):
        if total and total + size > BATCH_BYTES:
            yield range(start, index)
            start, total = index, 0
        total += size
    yield range(start, len(sizes))


async def _gather(tasks: list[Awaitable[_T]]) -> list[_T]:
    """Like `asyncio.gather`, but it raises the first error only once all the tasks have ended."""
    results = []
    for result in await asyncio.gather(*tasks, return_exceptions=True):
        if isinstance(result, BaseException):
            raise result
        results.append(result)
    return results
