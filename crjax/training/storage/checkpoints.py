"""A run's checkpoints, which a thread writes with orbax so that no round waits for the disk."""

import errno
import hashlib
import os
import shutil
import threading
from contextlib import suppress
from pathlib import Path

import numpy as np
import optax

from crjax.errors import InputError, RunError, log
from crjax.training.hyperparams import changed_by_steps, settings_mask
from crjax.training.step import TrainingState
from crjax.training.storage.leaves import (
    Arrays,
    decode_types,
    encode_types,
    named_leaves,
    restored_state,
    stored_form,
)

KEPT = 2
_METADATA_BYTES = 1 << 17
_CONFIGURED = "configured."  # prefixes an optimizer's setting, with the value it was made with
_TYPES = "types"


class Checkpoints:
    """Saves and restores the checkpoints in one folder, and keeps the newest `KEPT` of them.

    Each is a subfolder that is named after the number of steps taken.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()  # orbax wants that
        self._pending: TrainingState | None = None
        self._newest = 0  # nothing is worth saving before the first step
        self._configured: Arrays = {}
        self._has_read_back = False
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._error: Exception | None = None

    def save_soon(self, state: TrainingState) -> None:
        """Save in the background. During another write, it replaces any state that still waits."""
        with self._lock:
            if self._thread:
                self._pending = state
            elif state.step > self._newest:
                self._thread = threading.Thread(target=self._write_in_turn, args=[state])
                self._thread.start()

    def save_plain_copy(self, state: TrainingState) -> None:
        """Save as one .npz file, since after SIGTERM mpirun leaves too little time for orbax."""
        with suppress(OSError):  # `save_now` follows, and reports it
            self._folder.mkdir(exist_ok=True)
            arrays = _stored_arrays(state, self._configured)
            np.savez(self._folder / f"{state.step}.npz", allow_pickle=False, **arrays)

    def save_now(self, state: TrainingState) -> None:
        """Save, and wait until that is done."""
        self.save_soon(state)
        if thread := self._thread:
            thread.join()
        self.raise_error()

    def raise_error(self) -> None:
        """Raise a RunError if an earlier save has failed."""
        if isinstance(self._error, RunError):
            raise self._error
        if self._error:
            raise RunError(
                f"Cannot write a checkpoint in {self._folder}: {_cause(self._error)}. "
                "Earlier ones are whole. "
                "If the disk is full, free some space, and continue with resume=true."
            )

    def restore(
        self,
        like: TrainingState,
        optimizer: optax.GradientTransformation | None = None,
        read_only: bool = False,
        may_convert: bool = False,
    ) -> TrainingState:
        """The newest intact checkpoint, in the structure of `like`, or `like` if there is none.

        A setting in the optimizer's state that the user has changed since gets its value in `like`.
        Parameters of another dtype than `like`'s are refused, unless `may_convert`. Damaged
        checkpoints are renamed, unless `read_only`.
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
            found = self._with_new_settings(arrays, like, optimizer)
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

    def newest_step(self) -> int | None:
        return max((int(path.stem) for path in self._saved()), default=None)

    def has_newer_copy(self) -> bool:
        """Whether the run was killed after `save_plain_copy`, and before it had saved the rest."""
        return any(path.is_file() for path in self._saved()[-1:])

    def newest_arrays(self) -> Arrays:
        """The arrays of the newest intact checkpoint, or none."""
        for path in self._saved()[::-1]:
            with suppress(Exception):  # it is damaged, or a live run has just removed it
                return _read(path)
        return {}

    def _with_new_settings(
        self, arrays: Arrays, like: TrainingState, optimizer: optax.GradientTransformation | None
    ) -> Arrays:
        """The state's arrays, with the new value of each setting that the user has changed."""
        found = {name: array for name, array in arrays.items() if not name.startswith(_CONFIGURED)}
        for name, new in self._configured.items():
            old = arrays.get(_CONFIGURED + name, found.get(name))
            if old is None or np.array_equal(old, new):
                continue
            # Not every checkpoint says what was configured. The optimizer may have moved it since.
            is_recorded = _CONFIGURED + name in arrays
            if (
                optimizer
                and not is_recorded
                and named_leaves(changed_by_steps(optimizer, like))[name]
            ):
                log.warning(
                    "%s stays at the checkpoint's %s, not the config's %s, since the optimizer "
                    "may have set it. From the next checkpoint on, a change in the config wins.",
                    name,
                    old,
                    new,
                )
            else:
                found[name] = new
        return found

    def _saved(self) -> list[Path]:
        """The checkpoints, oldest first. A plain copy comes before the folder of its step."""
        paths = (
            path for path in self._folder.glob("*") if path.name.removesuffix(".npz").isdigit()
        )
        return sorted(paths, key=lambda path: (int(path.stem), path.is_dir()))

    def _write_in_turn(self, state: TrainingState | None) -> None:
        """Write this state, and then each one that has come in the meantime."""
        while state is not None:
            try:
                if state.step > self._newest and not self._error:
                    self._write(state)
            except Exception as error:
                self._error = error
            with self._lock:
                state, self._pending = self._pending, None
                if state is None:
                    self._thread = None

    def _write(self, state: TrainingState) -> None:
        # Imported only now, because it would delay step 0.
        from crjax.training.storage import orbax_files

        draft, arrays = self._folder / "draft", _stored_arrays(state, self._configured)
        # Checked first, because orbax reports a full disk with a page of its internals.
        needed = sum(array.nbytes for array in arrays.values()) + _METADATA_BYTES
        if shutil.disk_usage(self._folder.parent).free < needed:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        try:
            shutil.rmtree(draft, ignore_errors=True)
            orbax_files.write(draft / "state", arrays)
            if not self._has_read_back:
                _check_readable(draft / "state")
                self._has_read_back = True
            (draft / "state").rename(self._folder / str(state.step))
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        self._newest = state.step
        for path in self._saved():
            if path.is_file() and int(path.stem) <= state.step:
                path.unlink()
        for path in [path for path in self._saved() if path.is_dir()][:-KEPT]:
            shutil.rmtree(path)


def _stored_arrays(state: TrainingState, configured: Arrays) -> Arrays:
    """All that a checkpoint holds: the leaves, the settings, the types, and their checksum."""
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


def _check_readable(path: Path) -> None:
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
    """A checkpoint's arrays, once their checksum has been verified."""
    from crjax.training.storage import orbax_files

    stored = orbax_files.read(path) if path.is_dir() else np.load(path, allow_pickle=False)
    arrays = {name: np.asarray(array) for name, array in stored.items()}
    if not np.array_equal(arrays.pop("sha256"), _digest(arrays)):
        raise ValueError("its checksum is wrong")
    return arrays
