"""Keeping a run's folder up to date, so that the run can be resumed however it ends."""

import hashlib
from contextlib import closing
from pathlib import Path
from typing import Any

import jax
import numpy as np

from crjax.cli import interrupts
from crjax.cli.config import Config
from crjax.cli.config_file import dump_config
from crjax.cli.optimizers import make_optimizer
from crjax.cli.workload import Workload
from crjax.errors import InputError, NotFinite
from crjax.gradient.layout import leaf_name
from crjax.training.checkpoints import Checkpoints
from crjax.training.evaluation_point import evaluation_point
from crjax.training.loop import State, Step
from crjax.training.run_folder import RunFolder


class Recorder:
    """`state` is where the run stands: at first the start, or the checkpoint that it resumes."""

    def __init__(self, config: Config, workload: Workload, start: State, transport: str) -> None:
        assert config.output
        self._every, data = config.checkpoint_every, workload.data
        self.folder = RunFolder(Path(config.output).expanduser(), config.resume)
        self._checkpoints = Checkpoints(self.folder.path / "checkpoints")
        identity = _identity(config, workload)
        try:
            self._check_same(identity)
            optimizer = make_optimizer(config.optimizer)
            self.state = self._last_good = self._checkpoints.restore(start, optimizer)
            if self.state.step > config.steps:
                raise InputError(
                    f"The run has already done {self.state.step} steps, and steps is "
                    f"{config.steps}. Raise steps to go on."
                )
        except BaseException:
            self.folder.close()
            raise
        self._elapsed_before = self.folder.rewind(self.state.step)
        self.folder.write("config.yaml", dump_config(config.model_copy(update={"resume": False})))
        self.folder.manifest |= {"transport": transport, "rows": len(data.train[0]), **identity}
        if extras := data.scaling | ({} if data.classes is None else {"classes": data.classes}):
            self.folder.save_arrays("preprocessing.npz", extras)

    def record(self, step: Step, metrics: dict[str, Any]) -> None:
        metrics["elapsed"] += self._elapsed_before
        with interrupts.deferred():
            self.folder.log(metrics)
            self._last_good, self.state = step.before, step.after
        self._checkpoints.raise_error()
        # The state before this step, since its loss and gradient are known to be finite.
        if self._every and step.before.step % self._every == 0:
            self._checkpoints.save_soon(step.before)

    def finish(self, error: BaseException | None, dead: list[int]) -> None:
        state = self._last_good if isinstance(error, NotFinite) else self.state
        status = "failed"
        try:
            if interrupts.terminated():  # the quick things first, for SIGKILL may follow at once
                self._checkpoints.save_plain_copy(state)
                self.folder.write_manifest(status="interrupted")
            leaves = jax.tree.leaves_with_path(evaluation_point(state.params, state.optimizer))
            self.folder.save_arrays("params.npz", {leaf_name(path): leaf for path, leaf in leaves})
            self._checkpoints.save_now(state)
            status = status_after(error)
        finally:
            with closing(self.folder):
                self.folder.write_manifest(status=status, dead=dead)

    def _check_same(self, identity: dict[str, Any]) -> None:
        for key, what in ("data_sha256", "other data"), ("model", "another model"):
            if self.folder.manifest.get(key, identity[key]) != identity[key]:
                raise InputError(
                    f"The run in {self.folder.path} has {what}, so this one cannot resume it. "
                    f"Use {self.folder.path / 'config.yaml'}, or start anew with output=."
                )


def status_after(error: BaseException | None) -> str:
    if error is None:
        return "finished"
    return "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"


def _identity(config: Config, workload: Workload) -> dict[str, Any]:
    """What must stay the same for a resumed run to minimise the same objective."""
    digest = hashlib.sha256()
    for array in workload.data.train:
        digest.update(np.ascontiguousarray(array).data)
    model = config.model_dump(mode="json", include={"model", "loss", "dtype"})
    return {"data_sha256": digest.hexdigest(), "model": model.pop("model") | model}
