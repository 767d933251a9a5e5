"""How long a run is, where it starts and what it keeps: the same from Python as in a config."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import optax

from crjax.coding.minibatch import Sampler
from crjax.errors import InputError, whole_number
from crjax.runs.files.archive import Archive, state_in
from crjax.runs.files.identity import EpochOrder, broken_epoch, stored_order
from crjax.runs.recorder import Recorder
from crjax.runs.result import Result, state_after
from crjax.training.loop import State

DEFAULT_STEPS = 100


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
            return self.epochs * sampler.epoch_steps
        return DEFAULT_STEPS if self.steps is None else self.steps

    def evaluates(self, step: int, sampler: Sampler, total: int) -> bool:
        if self.evaluate_every:
            return step % self.evaluate_every == 0 or step == total - 1
        return (sampler.epochs and (step + 1) % sampler.epoch_steps == 0) or step == total - 1

    def open(
        self,
        fresh: State,
        optimizer: optax.GradientTransformation,
        sampler: Sampler,
        identity: Callable[[], Mapping[str, Any]],
    ) -> tuple[Recorder, Archive | None]:
        """At the folder's checkpoint, or else at `start`. A refusal leaves the folder as it was."""
        order = self._earlier_order()
        keeping = self.resume, self.checkpoint_every, self.tensorboard
        archive = Archive(self.output, *keeping) if self.output else None
        try:
            state = archive.restore(fresh, optimizer, identity()) if archive else fresh
            resumed = state is not fresh
            if not resumed and isinstance(self.start, Result):
                state = state_after(self.start, fresh)
            elif not resumed and self.start:
                state = state_in(self.start, fresh, optimizer)
            if state.step > (total := self.total(sampler)):
                name = "steps" if self.epochs is None else "epochs"
                raise InputError(
                    f"The run has already done {state.step} steps, and is to have {total} in all. "
                    f"Raise {name} to go on."
                )
            if reason := broken_epoch(order, sampler, state.step):
                if resumed:
                    raise InputError(reason)
                warnings.warn(reason, stacklevel=2)  # a new run may well want other data
        except BaseException:
            if archive:
                archive.close()
            raise
        return Recorder(state, archive), archive

    def _earlier_order(self) -> EpochOrder:
        own = self.output if self.resume else None
        if isinstance(self.start, Result):
            return stored_order(own) or self.start.origin.order
        return stored_order(own, self.start)


def _folder(name: str, value: Any, wanted: str) -> Path | None:
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike) or value == "":
        raise InputError(f"{name} is {value!r:.60}. Pass {wanted}.")
    return Path(value).expanduser()
