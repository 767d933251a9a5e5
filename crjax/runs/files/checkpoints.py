"""Checkpoints with orbax, written by a thread so that no round waits for the disk."""

import errno
import hashlib
import os
import shutil
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from crjax.errors import InputError, RunError, log
from crjax.gradient.inputs import is_key, plain
from crjax.gradient.layout import leaf_name
from crjax.runs.files.folder import storable
from crjax.training.hyperparams import changed_by_steps, settings
from crjax.training.loop import State

KEPT = 2
_METADATA_BYTES = 1 << 17
_CONFIGURED = "configured."  # before the name of a setting, as the config gave it
_PYTHON_TYPES = ("bool", "int64", "float64", "complex128")
Arrays = dict[str, np.ndarray]


class Checkpoints:
    """The folder holds `<step>/` for each, where `step` is the next one to take."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()  # orbax wants that
        self._wanted: State | None = None
        self._newest = 0  # nothing is worth saving before the first step
        self._configured: Arrays = {}
        self._proven = False  # that what is written here can be read back
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._error: Exception | None = None

    def save_soon(self, state: State) -> None:
        """Return at once. If the disk lags, the newest state overtakes those still waiting."""
        with self._lock:
            self._wanted = state
            if self._thread is None:
                self._thread = threading.Thread(target=self._write_wanted)
                self._thread.start()

    def save_plain_copy(self, state: State) -> None:
        """A checkpoint in milliseconds: after SIGTERM, mpirun leaves too little time for orbax."""
        with suppress(OSError):  # `save_now` follows, and reports it
            self._folder.mkdir(exist_ok=True)
            arrays = _sealed(state, self._configured)
            np.savez(self._folder / f"{state.step}.npz", allow_pickle=False, **arrays)

    def save_now(self, state: State) -> None:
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
        like: State,
        optimizer: optax.GradientTransformation | None = None,
        read_only: bool = False,
    ) -> State:
        """The newest whole checkpoint, or `like` if there are none at all.

        Of the settings in the optimizer's state, those that the config has changed are `like`'s.
        """
        named = _named(like)
        given = [name for name, is_setting in _named(settings(like)).items() if is_setting]
        self._configured = {name: _plain(named[name]) for name in given}
        damaged = []
        for path in self._saved()[::-1]:
            try:
                arrays = _read(path)
            except Exception as error:  # orbax and tensorstore raise many kinds
                log.warning("Checkpoint %s is damaged (%.80s).", path, str(error).split("\n")[0])
                damaged.append(path)
                continue
            state = _unflatten(self._reconfigured(arrays, like, optimizer), like)
            for broken in () if read_only else damaged:  # or they would stay the newest
                broken.rename(broken.with_name(f"damaged-{broken.name}-{os.getpid()}"))
            self._newest = state.step if path.is_dir() else 0
            return state
        if any(path.is_dir() for path in damaged):
            raise InputError(f"No checkpoint in {self._folder} is whole. Start anew with output=.")
        return like

    def _reconfigured(self, arrays: Arrays, like: State, optimizer: Any) -> Arrays:
        found = {name: array for name, array in arrays.items() if not name.startswith(_CONFIGURED)}
        for name, new in self._configured.items():
            old = arrays.get(_CONFIGURED + name, found.get(name))
            if old is None or np.array_equal(old, new):
                continue
            # Not every checkpoint says what was configured. The optimizer may have moved it since.
            unsure = _CONFIGURED + name not in arrays and optimizer is not None
            if unsure and _named(changed_by_steps(optimizer, like))[name]:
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

    def _write(self, state: State) -> None:
        from crjax.runs.files import orbax_files  # not before the first save: it would delay step 0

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


def _named(state: State) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {leaf_name(path).replace("/", "."): leaf for path, leaf in leaves}


def _plain(leaf: Any) -> np.ndarray:
    return storable(plain(leaf))


def _sealed(state: State, configured: Arrays) -> Arrays:
    arrays = {name: _plain(leaf) for name, leaf in _named(state).items() if np.size(leaf)}
    arrays |= {_CONFIGURED + name: value for name, value in configured.items()}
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
    from crjax.runs.files import orbax_files

    stored = orbax_files.read(path) if path.is_dir() else np.load(path, allow_pickle=False)
    arrays = {name: np.asarray(array) for name, array in stored.items()}
    if not np.array_equal(arrays.pop("sha256"), _digest(arrays)):
        raise ValueError("its checksum is wrong")
    return arrays


def _unflatten(arrays: Arrays, like: State) -> State:
    named = _named(like)
    wanted = {name: _plain(leaf).shape for name, leaf in named.items() if np.size(leaf)}
    if odd := set(wanted.items()) ^ {(name, array.shape) for name, array in arrays.items()}:
        raise InputError(
            f"The checkpoint does not fit this model and optimizer: they differ in {min(odd)[0]}. "
            "Go on with those that the run had, or start anew with output=."
        )

    def restored(name: str, leaf: Any) -> Any:
        if is_key(leaf):
            return jax.random.wrap_key_data(
                jnp.asarray(arrays[name]), impl=jax.random.key_impl(leaf)
            )
        if name.split(".")[0] == "state" and name in arrays:
            return _as_state(arrays[name], leaf)
        return jnp.asarray(arrays.get(name, leaf), jnp.result_type(leaf))

    leaves = [restored(name, leaf) for name, leaf in named.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)._replace(step=int(arrays["step"]))


def _as_state(stored: np.ndarray, first: Any) -> Any:
    """`update_state` may have changed its type, and may compute in Python's or NumPy's 64 bits."""
    if _plain(first).dtype != np.asarray(first).dtype:
        stored = stored.astype(first.dtype)
    if isinstance(first, jax.Array):
        return jnp.asarray(stored)
    is_python = type(first) in (bool, int, float, complex)
    return stored.item() if is_python and stored.dtype.name in _PYTHON_TYPES else stored.copy()[()]
