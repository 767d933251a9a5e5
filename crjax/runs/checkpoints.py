"""A run's checkpoints: what one holds, and the folder of them, which is written with orbax."""

import errno
import hashlib
import json
import os
import shutil
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from crjax.errors import RunError, log, printable
from crjax.host.freed_memory import release_freed_memory
from crjax.loss.layout import named_arrays
from crjax.pytrees import is_key
from crjax.runs.background import BackgroundWrites
from crjax.runs.folder import storable, write_npz
from crjax.runs.identity import Record, RunIdentity
from crjax.runs.leaves import Arrays, LeafType, named_leaves, restored_state
from crjax.runs.optimizer_state import evaluation_point, settings_mask
from crjax.runs.state import TrainingState

KEPT = 2
_METADATA_BYTES = 1 << 17
_CONFIGURED, _POINT = "configured.", "point."


class Checkpoint(NamedTuple):
    """The contents of a checkpoint. docs/run-folder.md gives their format."""

    leaves: Arrays
    """Those of the training state."""
    types: dict[str, LeafType]
    configured: Arrays
    """The optimizer's settings, with the values that it was made with."""
    point: Arrays
    """The evaluation point, if that is not the parameters."""
    about: dict[str, Any]
    """The run's `identity`, and the `names` of the leaves in params.npz and state.npz."""

    @classmethod
    def of(cls, state: TrainingState, configured: Arrays, identity: Record) -> "Checkpoint":
        named = named_leaves(state)
        leaves = {name: leaf for name, leaf in named.items() if np.size(leaf)}
        point = evaluation_point(state.params, state.optimizer)
        averaged = {} if point is state.params else named_leaves(state._replace(params=point))
        names = {
            part: dict(zip(named_arrays(tree), _in_part(named, part), strict=True))
            for part, tree in [("params", state.params), ("state", state.state)]
        }
        return cls(
            {name: storable(leaf) for name, leaf in leaves.items()},
            types={name: LeafType.of(leaf) for name, leaf in leaves.items() if not is_key(leaf)},
            configured=configured,
            point={x: storable(averaged[x]) for x in _in_part(averaged, "params") if x in leaves},
            about={"identity": identity, "names": names},
        )

    @classmethod
    def from_arrays(cls, stored: Arrays) -> "Checkpoint":
        """The inverse of `to_arrays`. It raises a ValueError if the checksum is wrong."""
        arrays = {name: np.asarray(array) for name, array in stored.items()}
        if not np.array_equal(arrays.pop("sha256"), _digest(arrays)):
            raise ValueError("its checksum is wrong")
        types, about = (json.loads(bytes(arrays.pop(x, b"{}"))) for x in ("types", "about"))
        configured, point = (
            {x.removeprefix(prefix): arrays.pop(x) for x in [*arrays] if x.startswith(prefix)}
            for prefix in (_CONFIGURED, _POINT)
        )
        types = {name: LeafType(*entry) for name, entry in types.items()}
        return cls(arrays, types, configured, point, about)

    def to_arrays(self) -> Arrays:
        arrays = dict(self.leaves)
        arrays |= {_CONFIGURED + name: value for name, value in self.configured.items()}
        arrays |= {_POINT + name: value for name, value in self.point.items()}
        for name, value in ("types", self.types), ("about", self.about):
            arrays[name] = np.frombuffer(json.dumps(value).encode(), np.uint8)
        return arrays | {"sha256": _digest(arrays)}

    @property
    def step(self) -> int:
        return int(self.leaves["step"])

    def part(self, name: str) -> Arrays:
        """The "params" at their evaluation point, or the "state", as their .npz file has them."""
        arrays = self.leaves | self.point
        return {
            path: arrays[key] for path, key in self.about["names"][name].items() if key in arrays
        }

    def restored(self, like: TrainingState, may_convert: bool = False) -> TrainingState:
        """The state in the structure of `like`, whose changed settings replace the saved ones."""
        leaves, types, named = dict(self.leaves), dict(self.types), named_leaves(like)
        for name, new in settings_of(like).items():
            if name in self.configured and not np.array_equal(self.configured[name], new):
                leaves[name], types[name] = new, LeafType.of(named[name])
        return restored_state(leaves, types, like, may_convert)


def settings_of(first: TrainingState) -> Arrays:
    """The settings that the optimizer keeps in this state from before step 0."""
    named, mask = named_leaves(first), named_leaves(settings_mask(first))
    return {name: storable(named[name]) for name, is_setting in mask.items() if is_setting}


def saved_checkpoints(folder: Path) -> list[Path]:
    """The checkpoints, oldest first. A plain copy comes before the orbax folder of its step."""
    paths = (path for path in folder.glob("*") if path.name.removesuffix(".npz").isdigit())
    return sorted(paths, key=lambda path: (int(path.stem), path.is_dir()))


def newest_checkpoint(folder: Path) -> tuple[Checkpoint | None, list[Path]]:
    """The newest intact checkpoint if there is one, and the damaged ones that are newer."""
    damaged: list[Path] = []
    for path in saved_checkpoints(folder.absolute())[::-1]:
        try:
            return _read(path), damaged
        except Exception as error:  # orbax and tensorstore raise many kinds
            if path.exists():  # or a live run has just removed it
                log.warning("Checkpoint %s is damaged (%.80s).", path, str(error).split("\n")[0])
                damaged.append(path)
    return None, damaged


class CheckpointWriter:
    """Saves checkpoints in one folder, and keeps the newest `KEPT` of them.

    Each is a subfolder that is named after the number of steps taken.

    Args:
        configured: the `settings_of` the run's optimizer.
    """

    def __init__(self, folder: Path, configured: Arrays) -> None:
        self._folder, self._configured = folder.absolute(), configured  # orbax wants it absolute
        saved = (int(path.name) for path in saved_checkpoints(folder) if path.is_dir())
        self.newest = max(saved, default=0)  # nothing is worth saving before the first step
        """The step of the newest whole checkpoint."""
        self._has_read_back = False
        self.writes = BackgroundWrites()

    def save_soon(self, state: TrainingState, identity: RunIdentity) -> None:
        """Save in the background. `writes` tells when that is done, or has failed."""
        if state.step > self.newest:
            self.writes.submit(partial(self._save, state, identity))

    def save_plain_copy(self, state: TrainingState, identity: RunIdentity) -> None:
        """Save as one .npz file, since after SIGTERM mpirun leaves too little time for orbax."""
        with suppress(OSError):  # `save_soon` follows, and reports it
            self._folder.mkdir(exist_ok=True)
            arrays = Checkpoint.of(
                state, self._configured, identity.record_at(state, quickly=True)
            ).to_arrays()
            write_npz(self._folder / f"{state.step}.npz", arrays)

    def _save(self, state: TrainingState, identity: RunIdentity) -> None:
        if state.step <= self.newest:
            return
        release_freed_memory(state.nbytes)  # since the record takes a gradient
        arrays = Checkpoint.of(state, self._configured, identity.record_at(state)).to_arrays()
        release_freed_memory(state.nbytes)
        try:
            self._write(state.step, arrays)
        except RunError:
            raise
        except Exception as error:
            raise RunError(
                f"Cannot write a checkpoint in {self._folder}: {_cause(error)}. "
                "Earlier ones are whole. "
                "If the disk is full, free some space, and continue with resume=true."
            ) from None

    def _write(self, step: int, arrays: Arrays) -> None:
        # Imported only now, because it would delay step 0.
        from crjax.runs import orbax_files

        draft = self._folder / "draft"
        # Checked first, because orbax reports a full disk with a page of its internals.
        needed = sum(array.nbytes for array in arrays.values()) + _METADATA_BYTES
        if shutil.disk_usage(self._folder.parent).free < needed:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        try:
            shutil.rmtree(draft, ignore_errors=True)
            orbax_files.write(draft / "state", arrays)
            if not self._has_read_back:
                _check_readable(draft / "state", arrays)
                self._has_read_back = True
            (draft / "state").rename(self._folder / str(step))
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        self.newest = step
        for path in saved_checkpoints(self._folder):
            if path.is_file() and int(path.stem) <= step:
                path.unlink()
        for path in [path for path in saved_checkpoints(self._folder) if path.is_dir()][:-KEPT]:
            shutil.rmtree(path)


def _in_part(named: dict[str, Any], part: str) -> list[str]:
    return [name for name in named if name.split(".")[0] == part]


def _digest(arrays: Arrays) -> np.ndarray:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(arrays[name]).data)
    return np.frombuffer(digest.digest(), np.uint8)


def _check_readable(path: Path, written: Arrays) -> None:
    from crjax.runs import orbax_files

    def digest_of(array: np.ndarray) -> np.ndarray:
        return _digest({"": array})

    try:
        found = orbax_files.read(path, summarize=digest_of)
        if not np.array_equal(_digest(found), _digest({x: digest_of(written[x]) for x in written})):
            raise ValueError("its checksum is wrong")
    except Exception as error:
        raise RunError(
            f"A checkpoint written in {path.parents[1]} cannot be read back ({_cause(error)}), so "
            "the run could not be resumed. Choose another folder with output=."
        ) from None


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or printable(error, 200)


def _read(path: Path) -> Checkpoint:
    if path.is_file():
        with np.load(path, allow_pickle=False) as stored:
            return Checkpoint.from_arrays(dict(stored))
    from crjax.runs import orbax_files

    return Checkpoint.from_arrays(orbax_files.read(path))
