"""Writing a run's folder: its metrics, TensorBoard events, checkpoints and last parameters."""

import json
import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import optax

from crjax.errors import InputError, RunError
from crjax.loss.layout import named_arrays
from crjax.loss.problem import Problem
from crjax.options import RunOptions
from crjax.runs.best_params import BestParams
from crjax.runs.checkpoints import CheckpointWriter, settings_of
from crjax.runs.epoch_history import EpochHistory
from crjax.runs.folder import RunFolder, plain_values
from crjax.runs.identity import RunIdentity
from crjax.runs.optimizer_state import evaluation_point
from crjax.runs.restoring import resumed_state
from crjax.runs.state import Metrics, TrainingState
from crjax.runs.stored_run import StoredRun, holds_run
from crjax.schemes import Scheme
from crjax.training import interrupts
from crjax.training.adapters import copy_of_state
from crjax.training.step import StepRecord

if TYPE_CHECKING:
    from crjax.runs.tensorboard import EventWriter

# While a state of this size is being saved, the next checkpoint is put off and not queued.
LARGE_CHECKPOINT_BYTES = 100_000_000

Save = Callable[[Metrics], None]
"""Starts to save one step's parameters, given the step's metrics."""


class RunWriter:
    """Writes all the files of one run, and keeps them consistent with each other.

    Making one locks the folder. The run that the folder holds stays as it is until `begin`.
    """

    def __init__(self, path: Path, options: RunOptions, identity: RunIdentity) -> None:
        if holds_run(path) and not options.resume:
            raise InputError(
                f"{path} already holds a run, which is never overwritten. Continue with "
                "resume=true, or choose another folder with output= (null for a new one)."
            )
        self._folder, self._options = RunFolder(path), options
        self._identities = [(0, identity)]  # the last two, each with its first step
        self._damaged: list[Path] = []
        self._events: EventWriter | None = None
        self._best: BestParams | None = None
        self._next_line: int | None = None  # the step whose metrics come next, once it has begun
        self._is_put_off = False  # whether a checkpoint is due, but had to wait
        self.checkpoint_step: int | None = None
        """The step of the last state that `saves_due` has taken for a checkpoint."""
        self.finished_steps: int | None = None
        """The length of the run in the folder, if that has finished."""
        self.elapsed_before = 0.0
        """The seconds that the steps before `begin` took, in earlier runs in this folder."""

    @property
    def identity(self) -> RunIdentity:
        return self._identities[-1][1]

    def restore(
        self, fresh: TrainingState, optimizer: optax.GradientTransformation
    ) -> TrainingState | None:
        """The newest checkpoint, in the structure of `fresh`, or None if there is none.

        Raises:
            InputError: if the folder has another run, or files that this run would destroy.
        """
        folder, description, state = self._folder, self.identity.description, None
        self._configured = settings_of(fresh)
        if holds_run(folder.path):
            stored = StoredRun(folder.path)
            state = resumed_state(stored, self.identity, fresh, optimizer)
            self._damaged = stored.damaged_checkpoints
            if state is None and (
                stored.manifest.get("step") or any(map(Path.is_dir, self._damaged))
            ):
                raise InputError(
                    f"The run in {folder.path} has no whole checkpoint left, so resuming would "
                    "begin again and overwrite its results. Choose another folder with output=."
                )
            folder.continue_run(stored.manifest)
            has_best = self._options.keep_best and "best.npz" in folder.files
            if has_best and (difference := self.identity.metric_mismatch(stored.identity, "rows")):
                raise InputError(
                    f"The run in {folder.path} has chosen its best parameters with {difference}. "
                    "Go back to those, or leave keep_best out."
                )
            if stored.status == "finished":
                self.finished_steps = stored.manifest.get("step")
        else:
            folder.require_unused("metrics.jsonl", "checkpoints")
        needed = {
            "config.yaml": description.config,
            "preprocessing.npz": description.preprocessing,
            "state.npz": jax.tree.leaves(fresh.state),
            "best.npz": self._options.keep_best,
        }
        folder.require_unused("identity.json", "params.npz", *(x for x in needed if needed[x]))
        if self._options.keep_best:
            self._best = BestParams(folder, self._options.keep_best)
        return state

    def begin(self, step: int, problem: Problem, entries: Mapping[str, Any]) -> None:
        """Begin to write at `step`. What the folder holds of that and later steps is dropped."""
        folder, description = self._folder, self.identity.description
        heals = [heal for heal in folder.manifest.get("heals", []) if heal["step"] < step]
        folder.manifest |= {
            **entries,
            "status": "running",
            "rows": problem.sampler.rows,
            "scheme": plain_values(problem.scheme.to_config()),
            "exact": problem.scheme.exact,
            "code_matrices": _code_matrices(problem.scheme),
            "reproducible": problem.reproducible,
            "heals": [heal | {"until": min(heal.get("until", step), step)} for heal in heals],
        }
        if periods := folder.manifest.get("hosts"):
            folder.manifest["hosts"] = [x for x in periods if x["step"] < step]
        with interrupts.deferred():
            for broken in self._damaged:  # or they would stay the newest
                broken.rename(broken.with_name(f"damaged-{broken.name}-{os.getpid()}"))
            self._checkpoints = CheckpointWriter(folder.path / "checkpoints", self._configured)
            folder.write_text("identity.json", json.dumps(self.identity.record))
            if description.config:
                folder.write_text("config.yaml", description.config)
            if description.preprocessing:
                folder.save_arrays("preprocessing.npz", description.preprocessing)
            folder.write_manifest()
            self.elapsed_before = folder.rewind(step)
            self._next_line, self._saved_at = step, time.monotonic()
        if self._options.tensorboard:
            from crjax.runs.tensorboard import EventWriter  # slow to import

            with folder.writing("tensorboard"):
                self._events = EventWriter(folder.path / "tensorboard", step)

    def continue_as(self, step: int, identity: RunIdentity, history: EpochHistory) -> None:
        """Note that a callback has changed the run from `step` on."""
        self._identities = [self._identities[-1], (step, identity)]
        entries = history.manifest_entries()
        if any(self._folder.manifest[key] != value for key, value in entries.items()):
            self._folder.write_manifest(**entries)

    def saves_due(self, step: StepRecord) -> list[Save]:
        """What is to be saved of this step, once its metrics are written.

        A checkpoint is of the state before the step, whose loss and gradient proved finite.
        """
        before, now, saves = step.before, time.monotonic(), list[Save]()
        every, seconds = self._options.checkpoint_every, self._options.checkpoint_seconds
        is_due = self._is_put_off or (every and before.step % every == 0)
        if before.step and (is_due or (seconds and now - self._saved_at >= seconds)):
            is_saving = (self.checkpoint_step or 0) > self._checkpoints.newest
            self._is_put_off = is_saving and before.nbytes >= LARGE_CHECKPOINT_BYTES
            if not self._is_put_off:
                identity = self._identity_at(before.step)
                self.checkpoint_step, self._saved_at = before.step, now
                saves.append(lambda _: self._checkpoints.save_soon(before, identity))
        if self._best:
            after = step.after._replace(state=copy_of_state(step.after.state))
            saves.append(partial(self._best.offer, self._best.candidate(before, after)))
        return saves

    def add(self, metrics: Metrics, saves: Sequence[Save]) -> None:
        """Write one step's metrics, and start its saves. It does nothing after a failed line."""
        folder = self._folder
        if metrics["step"] != self._next_line:
            return
        folder.log(metrics)
        self._next_line = metrics["step"] + 1
        if heal := metrics.get("heal"):
            heals = [*folder.manifest["heals"], {"step": metrics["step"], **heal}]
            folder.write_manifest(heals=heals, dead=heal["dead"])
        if ranks := metrics.get("placement"):
            folder.write_manifest(ranks=ranks, hosts=self._host_periods(metrics))
        if self._events:
            with folder.writing("tensorboard"):
                self._events.log(plain_values(metrics))
        for save in saves:
            save(metrics)
        self._checkpoints.writes.raise_error()
        if self._best:
            self._best.writes.raise_error()

    def save_if_terminated(self, state: TrainingState) -> None:
        """Do the quick part of `finish` if a signal is ending the run, for SIGKILL may follow."""
        if interrupts.terminating_signal() and self._folder.manifest["status"] == "running":
            self._checkpoints.save_plain_copy(state, self._identity_at(state.step))
            self._folder.write_manifest(status="interrupted")

    def finish(self, state: TrainingState, status: str, entries: Mapping[str, Any]) -> None:
        """Save the last state and the final manifest, if the run has begun."""
        if self._next_line is None:
            return
        try:
            if state.step <= self._next_line:  # or a resumed run would lack some metrics
                self._save(state)
        except BaseException:
            status = "failed"
            raise
        finally:
            with suppress(RunError):  # the run has reported it, or has a better error to report
                self._wait()
            self._folder.write_manifest(status=status, **entries)
        if self._best and status == "finished" and "best.npz" not in self._folder.files:
            warnings.warn(
                f"keep_best kept nothing, since no step had a value for {self._options.keep_best}.",
                stacklevel=1,
            )

    def close(self) -> None:
        """Close the files, which unlocks the folder."""
        with suppress(OSError):  # each event was flushed, and any failure reported then
            if self._events:
                self._events.close()
        self._folder.close()

    def _identity_at(self, step: int) -> RunIdentity:
        first_step, newest = self._identities[-1]
        return newest if step >= first_step else self._identities[0][1]

    def _host_periods(self, metrics: Mapping[str, Any]) -> list[dict[str, Any]]:
        """The manifest's `hosts`, with an entry for this step if they have changed."""
        periods = self._folder.manifest.get("hosts", [])
        if periods and periods[-1]["workers"] == metrics["hosts"]:
            return periods
        began = metrics["elapsed"] - metrics["round_seconds"]
        return [*periods, {"step": metrics["step"], "elapsed": began, "workers": metrics["hosts"]}]

    def _save(self, state: TrainingState) -> None:
        folder, identity = self._folder, self._identity_at(state.step)
        self.save_if_terminated(state)
        self._checkpoints.save_soon(state, identity)
        point = evaluation_point(state.params, state.optimizer)
        for name, tree in ("params.npz", point), ("state.npz", state.state):
            if arrays := named_arrays(tree):
                folder.save_arrays(name, arrays)
        folder.manifest["step"] = state.step
        self._wait()

    def _wait(self) -> None:
        try:
            self._checkpoints.writes.wait()
        finally:
            if self._best:
                self._best.writes.wait()


def _code_matrices(scheme: Scheme) -> list[list[list[float]]]:
    """A custom code's matrix for each number of children, so that plots need not run the code."""
    codes = {code.size: code for code in scheme.tree.codes if code.is_custom}
    return [code.groups[0].matrix.tolist() for code in codes.values()]
