"""Reading a run folder. `load_run`, plots, sweeps and continued runs all read through this."""

import json
import math
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from crjax.errors import InputError
from crjax.runs import older_folders
from crjax.runs.checkpoints import Checkpoint, newest_checkpoint, saved_checkpoints
from crjax.runs.folder import FORMAT, is_abandoned, package_versions, read_npz, read_yaml
from crjax.runs.identity import Record
from crjax.runs.leaves import Arrays


class SavedArrays(NamedTuple):
    """A run's parameters and state after `step` steps, by their paths."""

    step: int
    params: Arrays
    state: Arrays


def holds_run(path: Path) -> bool:
    return (path / "manifest.json").exists()


class StoredRun:
    """A run as its folder holds it. Reading runs none of its code, and changes nothing.

    Raises:
        InputError: if the folder holds no run.
    """

    def __init__(self, path: Path) -> None:
        was_abandoned = is_abandoned(path)
        self.path, self.manifest = path, _read_manifest(path)
        # Asked before and after, since the run may have just ended, or just begun.
        if self.manifest.get("status") == "running" and was_abandoned and is_abandoned(path):
            self.manifest["status"] = "killed"
        if "files" not in self.manifest:
            self.manifest = older_folders.completed_manifest(path, self.manifest)
        self.is_older: bool = "identity.json" not in self.manifest["files"]
        """Whether an earlier release was the last to write it."""

    @property
    def status(self) -> str:
        """One of running, finished, failed, interrupted and killed."""
        return self.manifest.get("status", "killed")

    @property
    def is_simulated(self) -> bool:
        return self.manifest.get("transport") == "simulated"

    @property
    def has_other_versions(self) -> bool:
        return self.manifest.get("versions") != package_versions()

    @property
    def has_metrics(self) -> bool:
        file = self.path / "metrics.jsonl"
        return file.exists() and file.stat().st_size > 0

    @cached_property
    def metrics(self) -> list[dict[str, Any]]:
        """The complete lines of the metrics. A live or killed run may end in part of a line."""
        file = self.path / "metrics.jsonl"
        try:
            lines = file.read_bytes().split(b"\n")[:-1]
            metrics = [json.loads(line, object_hook=_null_as_nan) for line in lines]
        except (OSError, ValueError) as error:
            raise InputError(f"{file} cannot be read ({error}). Restore it.") from None
        if self.manifest["exact"]:  # earlier releases left it out
            for line in metrics:
                line.setdefault("decoding_error", 0.0)
        return metrics

    @cached_property
    def config(self) -> dict[str, Any] | None:
        """The config with its defaults filled in, or None for a run from Python."""
        is_ours = "config.yaml" in self.manifest["files"]
        return read_yaml(self.path / "config.yaml") if is_ours else None

    @property
    def checkpoint(self) -> Checkpoint | None:
        """The newest intact checkpoint."""
        return self._newest_checkpoint[0]

    @property
    def damaged_checkpoints(self) -> list[Path]:
        """Those that are newer than `checkpoint`."""
        return self._newest_checkpoint[1]

    @property
    def identity(self) -> Record | None:
        """The run's identity at its newest checkpoint, or else when it last began or resumed."""
        if self.checkpoint and self.checkpoint.about:
            return self.checkpoint.about["identity"]
        return self.identity_as_begun

    @cached_property
    def identity_as_begun(self) -> Record | None:
        """The run's identity when it last began or resumed. Earlier releases stored none."""
        file = self.path / "identity.json"
        try:
            return None if self.is_older else json.loads(file.read_bytes())
        except FileNotFoundError:  # the run was killed as it began
            return None
        except (OSError, ValueError):
            raise InputError(f"{file} cannot be read. Restore it.") from None

    def newest_arrays(self) -> SavedArrays:
        """Those of the .npz files, which a run writes as it ends, or of a newer checkpoint."""
        step, saved = self.manifest.get("step", -1), saved_checkpoints(self.path / "checkpoints")
        is_current = self.status not in ("running", "killed") and "step" in self.manifest
        is_current &= not any(int(path.stem) > step for path in saved)
        if is_current and (params := self._arrays_in("params.npz")):
            state, is_older = self._arrays_in("state.npz"), self.is_older
        elif not self.checkpoint:
            return SavedArrays(0, {}, {})
        elif self.checkpoint.about:
            step, is_older = self.checkpoint.step, False
            params, state = self.checkpoint.part("params"), self.checkpoint.part("state")
        else:
            step, is_older = self.checkpoint.step, True
            params, state = older_folders.parts_of(self.path, self.checkpoint)
        if is_older:
            state = older_folders.renamed_statistics(self.manifest, state)
        return SavedArrays(step, params, state)

    def best_arrays(self) -> SavedArrays:
        """Those that `keep_best` has kept."""
        arrays = self._arrays_in("best.npz")
        if not arrays:
            raise InputError(
                f"The run in {self.path} has kept no best parameters. That needs the option "
                "keep_best, and a step with its metric."
            )
        params, state = (
            {x.removeprefix(prefix): arrays[x] for x in arrays if x.startswith(prefix)}
            for prefix in ("params/", "state/")
        )
        return SavedArrays(int(arrays["step"]), params, state)

    @cached_property
    def _newest_checkpoint(self) -> tuple[Checkpoint | None, list[Path]]:
        return newest_checkpoint(self.path / "checkpoints")

    def _arrays_in(self, name: str) -> Arrays:
        return read_npz(self.path / name) if name in self.manifest["files"] else {}


def _read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((path / "manifest.json").read_bytes())
        version = manifest["format"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not a run folder: it has no readable manifest.json.") from None
    if version != FORMAT:
        raise InputError(f"{path} has format {version}, from a later crjax. Upgrade to read it.")
    return manifest


def _null_as_nan(line: dict[str, Any]) -> dict[str, Any]:
    if line.keys() >= {"rank", "parent", "host"}:  # in a placement, null means that there is none
        return line
    return {key: math.nan if value is None else value for key, value in line.items()}
