"""Checkpoints with orbax, written by a thread so that no round waits for the disk."""

import errno
import hashlib
import os
import shutil
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import optax

from crjax.errors import InputError, RunError, log
from crjax.training.hyperparams import changed_by_steps, settings_mask
from crjax.training.step import TrainingState
from crjax.training.storage.leaf_types import decode_types, encode_types
from crjax.training.storage.restoring import Arrays, named_leaves, restored_state, stored_form

KEPT = 2
_METADATA_BYTES = 1 << 17
_CONFIGURED = "configured."  # before the name of a setting, as the config gave it
_TYPES = "types"


class Checkpoints:
    """The folder holds `<step>/` for each, where `step` is the next one to take."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()  # orbax wants that
        self._wanted: TrainingState | None = None
        self._newest = 0  # nothing is worth saving before the first step
        self._configured: Arrays = {}
        self._proven = False  # that what is written here can be read back
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._error: Exception | None = None

    def save_soon(self, state: TrainingState) -> None:
        """Return at once. If the disk lags, the newest state overtakes those still waiting."""
        with self._lock:
            self._wanted = state
            if self._thread is None:
                self._thread = threading.Thread(target=self._write_wanted)
                self._thread.start()

    def save_plain_copy(self, state: TrainingState) -> None:
        """A checkpoint in milliseconds: after SIGTERM, mpirun leaves too little time for orbax."""
        with suppress(OSError):  # `save_now` follows, and reports it
            self._folder.mkdir(exist_ok=True)
            arrays = _sealed(state, self._configured)
            np.savez(self._folder / f"{state.step}.npz", allow_pickle=False, **arrays)

    def save_now(self, state: TrainingState) -> None:
        self.save_soon(state)
        if thread := self._thread:
            thread.join()
        self.raise_error()

    def raise_error(self) -> None:
        if isinstance(self._error, RunError):
            raise self._error
        if self._error:
            raise RunError(
                f"Cannot write a checkpoint in {self._folder}: {_cause(self._error)}. "
                "Earlier ones are whole. "
                "If the disk is full, free some space, and go on with resume=true."
            )

    def restore(
        self,
        like: TrainingState,
        optimizer: optax.GradientTransformation | None = None,
        read_only: bool = False,
        may_convert: bool = False,
    ) -> TrainingState:
        """The newest whole checkpoint, or `like` if there are none at all.

        Of the settings in the optimizer's state, those that the config has changed are `like`'s.
        Parameters of another dtype than `like`'s are refused, unless `may_convert`.
        """
        named, mask = named_leaves(like), named_leaves(settings_mask(like))
        given = [name for name, is_setting in mask.items() if is_setting]
        self._configured = {name: stored_form(named[name]) for name in given}
        damaged = []
        for path in self._saved()[::-1]:
            try:
                arrays = _read(path)
            except Exception as error:  # orbax and tensorstore raise many kinds
                log.warning("Checkpoint %s is damaged (%.80s).", path, str(error).split("\n")[0])
                damaged.append(path)
                continue
            types = decode_types(arrays.pop(_TYPES)) if _TYPES in arrays else {}
            found = self._reconfigured(arrays, like, optimizer)
            # The saved type does not hold for a setting that the config has replaced.
            types = {name: kind for name, kind in types.items() if found[name] is arrays[name]}
            state = restored_state(found, types, like, may_convert)
            for broken in () if read_only else damaged:  # or they would stay the newest
                broken.rename(broken.with_name(f"damaged-{broken.name}-{os.getpid()}"))
            self._newest = state.step if path.is_dir() else 0
            return state
        if any(path.is_dir() for path in damaged):
            raise InputError(f"No checkpoint in {self._folder} is whole. Start anew with output=.")
        return like

    def _reconfigured(self, arrays: Arrays, like: TrainingState, optimizer: Any) -> Arrays:
        found = {name: array for name, array in arrays.items() if not name.startswith(_CONFIGURED)}
        for name, new in self._configured.items():
            old = arrays.get(_CONFIGURED + name, found.get(name))
            if old is None or np.array_equal(old, new):
                continue
            # Not every checkpoint says what was configured. The optimizer may have moved it since.
            unsure = _CONFIGURED + name not in arrays and optimizer is not None
            if unsure and named_leaves(changed_by_steps(optimizer, like))[name]:
                log.warning(
                    "%s stays at the checkpoint's %s, not the config's %s, since the optimizer "
                    "may have set it. From the next checkpoint on, a change in the config wins.",
                    *(name, old, new),
                )
            else:
                found[name] = new
        return found

    def _saved(self) -> list[Path]:
        paths = (
            path for path in self._folder.glob("*") if path.name.removesuffix(".npz").isdigit()
        )
        return sorted(paths, key=lambda path: (int(path.stem), path.is_dir()))

    def _write_wanted(self) -> None:
        while True:
            with self._lock:
                state, self._wanted = self._wanted, None
                if state is None:
                    self._thread = None
                    return
            try:
                if state.step > self._newest and not self._error:
                    self._write(state)
            except Exception as error:
                self._error = error

    def _write(self, state: TrainingState) -> None:
        from crjax.training.storage import (
            orbax_files,  # not before the first save: it would delay step 0
        )

        draft, arrays = self._folder / "draft", _sealed(state, self._configured)
        # Asked first, because orbax's own failure is a page of internals.
        needed = sum(array.nbytes for array in arrays.values()) + _METADATA_BYTES
        if shutil.disk_usage(self._folder.parent).free < needed:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        try:
            shutil.rmtree(draft, ignore_errors=True)
            orbax_files.write(draft / "state", arrays)
            if not self._proven:
                _prove(draft / "state")
                self._proven = True
            (draft / "state").rename(self._folder / str(state.step))
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        self._newest = state.step
        for path in self._saved():
            if path.is_file() and int(path.stem) <= state.step:
                path.unlink()
        for path in [path for path in self._saved() if path.is_dir()][:-KEPT]:
            shutil.rmtree(path)


def _sealed(state: TrainingState, configured: Arrays) -> Arrays:
    leaves = {name: leaf for name, leaf in named_leaves(state).items() if np.size(leaf)}
    arrays = {name: stored_form(leaf) for name, leaf in leaves.items()}
    arrays |= {_CONFIGURED + name: value for name, value in configured.items()}
    arrays[_TYPES] = encode_types(leaves)
    return arrays | {"sha256": _digest(arrays)}


def _digest(arrays: Arrays) -> np.ndarray:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(arrays[name]).data)
    return np.frombuffer(digest.digest(), np.uint8)


def _prove(path: Path) -> None:
    try:
        _read(path)
    except Exception as error:
        raise RunError(
            f"A checkpoint written in {path.parents[1]} cannot be read back ({_cause(error)}), so "
            "the run could not be resumed. Choose another folder with output=."
        ) from None


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error).split(": Error")[0][:200]


def _read(path: Path) -> Arrays:
    from crjax.training.storage import orbax_files

    stored = orbax_files.read(path) if path.is_dir() else np.load(path, allow_pickle=False)
    arrays = {name: np.asarray(array) for name, array in stored.items()}
    if not np.array_equal(arrays.pop("sha256"), _digest(arrays)):
        raise ValueError("its checksum is wrong")
    return arrays
