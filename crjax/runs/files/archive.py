"""All that one run writes, kept in step: metrics, events, checkpoints and the last parameters."""

from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import jax
import optax

from crjax.errors import InputError
from crjax.gradient.layout import leaf_name
from crjax.reducers.problem import Problem
from crjax.runs import interrupts
from crjax.runs.files.checkpoints import Checkpoints
from crjax.runs.files.folder import RunFolder, plain_values, read_manifest
from crjax.runs.files.identity import epoch_order
from crjax.training.evaluation_point import evaluation_point
from crjax.training.loop import State


class Archive:
    """Opening one locks its folder. Until `begin`, the run that the folder holds stays as it is."""

    def __init__(self, path: Path, resume: bool, checkpoint_every: int, tensorboard: bool) -> None:
        self.folder = RunFolder(path, resume)
        self._checkpoints = Checkpoints(path / "checkpoints")
        self._every, self._tensorboard = checkpoint_every, tensorboard
        self._events: Any = None
        self.elapsed_before: float | None = None
        """Once it has begun: the seconds that the steps so far have taken."""

    def restore(
        self, like: State, optimizer: optax.GradientTransformation, identity: Mapping[str, Any]
    ) -> State:
        """The newest checkpoint, or `like` if there is none."""
        self.folder.check_same(identity)
        self.folder.manifest |= identity
        return self._checkpoints.restore(like, optimizer)

    def begin(self, step: int, problem: Problem, **facts: Any) -> None:
        """The metrics from `step` on are dropped. `facts` go into the next manifest."""
        self.elapsed_before = self.folder.rewind(step)
        self.folder.manifest |= facts | {
            "rows": problem.sampler.rows,
            "scheme": problem.scheme.to_config(),
            "epoch_order": epoch_order(problem.sampler),
            "reproducible": problem.reproducible,
            "heals": [
                heal for heal in self.folder.manifest.get("heals", []) if heal["step"] < step
            ],
        }
        for heal in self.folder.manifest["heals"]:
            heal["until"] = min(heal.get("until", step), step)
        if self._tensorboard:
            from crjax.runs.files.events import Events  # slow to import

            with self.folder.writing("tensorboard"):
                self._events = Events(self.folder.path / "tensorboard", step)

    def add(self, metrics: Mapping[str, Any], before: State) -> None:
        """`before` is the state before the step, whose loss and gradient have proved finite."""
        self._checkpoints.raise_error()
        self.folder.log(metrics)
        if heal := metrics.get("heal"):
            heals = [*self.folder.manifest["heals"], {"step": metrics["step"], **heal}]
            self.folder.write_manifest(heals=heals, dead=heal["dead"])
        if self._events:
            with self.folder.writing("tensorboard"):
                self._events.log(plain_values(metrics))
        if self._every and before.step % self._every == 0:
            self._checkpoints.save_soon(before)

    def finish(self, state: State, status: str, **facts: Any) -> None:
        with closing(self):
            if self.elapsed_before is None:
                return
            try:
                self._save(state)
            except BaseException:
                status = "failed"
                raise
            finally:
                self.folder.write_manifest(status=status, **facts)

    def close(self) -> None:
        with suppress(OSError):  # each event was flushed, and any failure reported then
            if self._events:
                self._events.close()
        self._events = None
        self.folder.close()

    def _save(self, state: State) -> None:
        if interrupts.terminated():  # the quick things first, for SIGKILL may follow at once
            self._checkpoints.save_plain_copy(state)
            self.folder.write_manifest(status="interrupted")
        point = evaluation_point(state.params, state.optimizer)
        for name, tree in ("params.npz", point), ("state.npz", state.state):
            if leaves := jax.tree.leaves_with_path(tree):
                self.folder.save_arrays(name, {leaf_name(path): leaf for path, leaf in leaves})
        self._checkpoints.save_now(state)


def state_in(path: Path, like: State, optimizer: optax.GradientTransformation) -> State:
    """Where the run in another folder stands. That folder is only read."""
    read_manifest(path)
    state = Checkpoints(path / "checkpoints").restore(like, optimizer, read_only=True)
    if state is like:
        raise InputError(f"start is {path}, which has no checkpoint. Name a run that has one.")
    return state
