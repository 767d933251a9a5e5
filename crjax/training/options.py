"""How long a run is, where it starts and what it keeps: the same from Python as in a config."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import optax

from crjax.coding.minibatch import Sampler
from crjax.errors import InputError, whole_number
from crjax.training.loop import State
from crjax.training.recorder import Recorder
from crjax.training.result import Result, state_after
from crjax.training.storage.epoch_history import EpochHistory, EpochOrder
from crjax.training.storage.identity import Identity
from crjax.training.storage.run_writer import RunWriter, state_in
from crjax.training.ties import Ties

DEFAULT_STEPS = 100


class OpenedRun(NamedTuple):
    """A run before its first step. Its problem must count epochs from `history.epoch_start`."""

    recorder: Recorder
    archive: RunWriter | None
    history: EpochHistory


@dataclass
class RunOptions:
    """The fields are arguments of `train`."""

    steps: int | None
    epochs: int | None
    start: Any
    output: Any
    resume: bool
    checkpoint_every: int
    evaluate_every: int
    tensorboard: bool

    def __post_init__(self) -> None:
        if self.steps is not None and self.epochs is not None:
            raise InputError("Both steps and epochs are given. Keep one of the two.")
        for name in "steps", "epochs", "checkpoint_every", "evaluate_every":
            if (value := getattr(self, name)) is not None or name.endswith("every"):
                setattr(self, name, whole_number(name, value, least=0))
        for name in "resume", "tensorboard":
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"{name} is {value!r}. Use True or False; output is the folder.")
            if value and self.output is None:
                raise InputError(f"{name}=true needs the run's folder. Add output=FOLDER.")
        self.output = _folder("output", self.output, "a folder's path")
        if not isinstance(self.start, Result):
            self.start = _folder("start", self.start, "a result of train, or a run's folder")

    def sampling(self, given: Any) -> Any:
        """If none is given, a run that goes on from one by epochs is by epochs too."""
        if self.epochs is not None and given == "random":
            raise InputError("epochs takes each row once, and sampling is random. Remove one.")
        return given or ("epochs" if self.epochs is not None or self._earlier_order() else None)

    def total(self, sampler: Sampler) -> int:
        """The number of steps, with those that an earlier run took."""
        if self.epochs is not None:
            return sampler.first_step_of(self.epochs)
        return DEFAULT_STEPS if self.steps is None else self.steps

    def evaluates(self, step: int, sampler: Sampler, total: int) -> bool:
        if self.evaluate_every:
            return step % self.evaluate_every == 0 or step == total - 1
        return sampler.ends_epoch(step) or step == total - 1

    def open(
        self,
        fresh: State,
        optimizer: optax.GradientTransformation,
        sampler: Sampler,
        identity: Callable[[], Identity],
        ties: Ties,
    ) -> OpenedRun:
        """At the folder's checkpoint, or else at `start`. A refusal leaves the folder as it was."""
        keeping = self.resume, self.checkpoint_every, self.tensorboard
        archive = RunWriter(self.output, *keeping) if self.output else None
        try:
            state = archive.restore(fresh, optimizer, identity()) if archive else fresh
            resumed = state is not fresh
            if not resumed and isinstance(self.start, Result):
                state = state_after(self.start, fresh)
            elif not resumed and self.start:
                state = state_in(self.start, fresh, optimizer)
            history = EpochHistory.stored_in(self.output) if resumed else self._history_of_start()
            history = history.continued(sampler, state.step, resuming=resumed)
            self._check_length(state.step, sampler.counting_from(history.epoch_start))
            # A checkpoint may be from a run in which these parameters were not tied.
            state = state._replace(params=ties.equalized(state.params))
        except BaseException:
            if archive:
                archive.close()
            raise
        return OpenedRun(Recorder(state, archive), archive, history)

    def _check_length(self, done: int, sampler: Sampler) -> None:
        if done > self.total(sampler):
            name = "steps" if self.epochs is None else "epochs"
            wanted = self.total(sampler) if self.epochs is None else f"{self.epochs} epochs"
            raise InputError(
                f"The run has already done {done} steps, and is to have {wanted} in all. "
                f"Raise {name} to go on."
            )

    def _history_of_start(self) -> EpochHistory:
        if isinstance(self.start, Result):
            return self.start.origin.history
        return EpochHistory.stored_in(self.start)

    def _earlier_order(self) -> EpochOrder:
        own = EpochHistory.stored_in(self.output if self.resume else None)
        return (own if own.periods else self._history_of_start()).order


def _folder(name: str, value: Any, wanted: str) -> Path | None:
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike) or value == "":
        raise InputError(f"{name} is {value!r:.60}. Pass {wanted}.")
    return Path(value).expanduser()
