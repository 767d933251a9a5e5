"""A flat dict of arrays as an orbax folder. Importing this takes long, for orbax's sake."""

import asyncio
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from crjax.training.storage.orbax_logging import quiet_orbax

with quiet_orbax():
    import orbax.checkpoint as ocp

Arrays = dict[str, np.ndarray]
# orbax takes its path as a glob pattern, and tensorstore takes a backslash for a slash.
_MISREAD = re.compile(r"[*?[\\]")


@quiet_orbax()
def write(path: Path, arrays: Arrays) -> None:
    if not _MISREAD.search(str(path)):
        return _checkpointer().save(path, arrays)
    path.parent.mkdir(parents=True, exist_ok=True)
    with _links({"folder": path.parent}) as view:
        _checkpointer().save(view / "folder" / path.name, arrays)


@quiet_orbax()
def read(path: Path) -> Arrays:
    # Written straight to a misread path, a database's one part was not merged. It is whole alone.
    merged = (path / "manifest.ocdbt").exists()
    if merged and not _MISREAD.search(str(path)):
        return _checkpointer().restore(path)
    entries = [*path.iterdir(), *([] if merged else (path / "ocdbt.process_0").iterdir())]
    with _links({entry.name: entry for entry in entries}) as view:
        return _checkpointer().restore(view)


@contextmanager
def _links(targets: dict[str, Path]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as view:
        for name, target in targets.items():
            Path(view, name).symlink_to(target)
        yield Path(view)


def _checkpointer() -> ocp.Checkpointer:
    registry = ocp.type_handlers.create_type_handler_registry((np.ndarray, _PatientHandler()))
    return ocp.Checkpointer(ocp.PyTreeCheckpointHandler(type_handler_registry=registry))


class _PatientHandler(ocp.type_handlers.NumpyHandler):
    """Lets every array finish before one's failure is raised.

    orbax's own closes its event loop at the first failure. Each array still under way then prints
    a traceback, and may write into a folder that is being removed.
    """

    async def serialize(self, values: Sequence[Any], infos: Sequence[Any], args: Any = None) -> Any:
        writes = []
        for value, info, arg in zip(values, infos, args, strict=True):
            writes += await super().serialize([value], [info], [arg])
        await _all([asyncio.to_thread(write.result) for write in writes])
        return []

    async def deserialize(self, infos: Sequence[Any], args: Any = None) -> Any:
        read = super().deserialize
        found = await _all([read([info], [arg]) for info, arg in zip(infos, args, strict=True)])
        return [array for (array,) in found]


async def _all(jobs: list[Any]) -> list[Any]:
    results = await asyncio.gather(*jobs, return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results
