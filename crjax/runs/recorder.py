"""Taking a run's steps, and keeping track of where it stands however it ends."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import jax
import optax

from crjax.errors import NotFinite
from crjax.gradient.layout import leaf_name
from crjax.reducers.reducer import Reducer
from crjax.runs import interrupts
from crjax.runs.checkpoints import Checkpoints
from crjax.runs.folder import RunFolder
from crjax.training.evaluation_point import evaluation_point
from crjax.training.loop import Follow, Penalty, State, Step, descend


class Recorder:
    """`state` is where the run stands. Until `write_to` gives it a folder, nothing is written."""

    def __init__(self, optimizer: optax.GradientTransformation, start: State) -> None:
        self._optimizer, self.state, self._last_good = optimizer, start, start
        self._folder: RunFolder | None = None

    def restore(self, folder: RunFolder) -> None:
        """Go to the folder's newest checkpoint, if it has one."""
        self._checkpoints = Checkpoints(folder.path / "checkpoints")
        self.state = self._last_good = self._checkpoints.restore(self.state, self._optimizer)

    def write_to(self, folder: RunFolder, checkpoint_every: int) -> None:
        """After `restore`. The folder's metrics from `state` on are dropped."""
        self._folder, self._every = folder, checkpoint_every
        self._elapsed_before = folder.rewind(self.state.step)

    def run(
        self,
        reducer: Reducer,
        steps: int,
        watch: Callable[[dict[str, Any]], None],
        measure: Callable[[Step], dict[str, float]] = lambda step: {},
        penalty: Penalty | None = None,
        on_ready: Callable[[], None] = lambda: None,
        follow: Follow | None = None,
    ) -> None:
        """`measure` adds to a step's metrics, and `watch` sees them once they are recorded."""
        for step in descend(reducer, self._optimizer, self.state, steps, penalty, on_ready, follow):
            metrics = step.metrics | measure(step)
            self._record(step, metrics)
            watch(metrics)
            interrupts.check()

    def finish(self, error: BaseException | None, **facts: Any) -> None:
        """Settle on the state that is worth keeping. `facts` go into the manifest."""
        state = self.state = self._last_good if isinstance(error, NotFinite) else self.state
        if (folder := self._folder) is None:
            return
        status = "failed"
        try:
            if interrupts.terminated():  # the quick things first, for SIGKILL may follow at once
                self._checkpoints.save_plain_copy(state)
                folder.write_manifest(status="interrupted")
            point = evaluation_point(state.params, state.optimizer)
            for name, tree in ("params.npz", point), ("state.npz", state.state):
                if leaves := jax.tree.leaves_with_path(tree):
                    folder.save_arrays(name, {leaf_name(path): leaf for path, leaf in leaves})
            self._checkpoints.save_now(state)
            status = status_after(error)
        finally:
            with closing(folder):
                folder.write_manifest(status=status, **facts)

    def _record(self, step: Step, metrics: dict[str, Any]) -> None:
        with interrupts.deferred():
            if self._folder:
                metrics["elapsed"] += self._elapsed_before
                self._folder.log(metrics)
            self._last_good, self.state = step.before, step.after
        if self._folder:
            self._checkpoints.raise_error()
            # The state before this step, since its loss and gradient are known to be finite.
            if self._every and step.before.step % self._every == 0:
                self._checkpoints.save_soon(step.before)


def status_after(error: BaseException | None) -> str:
    if error is None:
        return "finished"
    return "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
