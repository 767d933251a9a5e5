"""Checking the options of `train`, and what follows from them for a run's length and order."""

import math
import numbers
from dataclasses import dataclass
from pathlib import Path

from crjax.errors import InputError, whole_number
from crjax.options import DEFAULT_STEPS, TrainOptions, checked_folder
from crjax.rows.sampler import Sampler
from crjax.runs.epoch_history import EpochHistory
from crjax.runs.result import LoadedRun, Result
from crjax.runs.stored_run import StoredRun, holds_run


@dataclass(kw_only=True, eq=False)
class CheckedOptions(TrainOptions):
    """`TrainOptions` whose values have been checked, and whose folders are paths."""

    output: Path | None = None
    start: Result | Path | None = None

    def __post_init__(self) -> None:
        if self.steps is not None and self.epochs is not None:
            raise InputError("Both steps and epochs are given. Keep one of the two.")
        for name in "steps", "epochs", "checkpoint_every", "evaluate_every", "verify_every":
            if getattr(self, name) is not None or name.endswith("every"):
                setattr(self, name, whole_number(name, getattr(self, name), least=0))
        seconds = self.checkpoint_seconds
        if not isinstance(seconds, numbers.Real) or not 0 <= seconds <= math.inf:
            raise InputError(f"checkpoint_seconds is {seconds!r}. Use a number, 0 or more.")
        if not isinstance(self.keep_best, str | None):
            raise InputError(f'keep_best is {self.keep_best!r}. Name a metric, such as "loss".')
        for name in "resume", "tensorboard":
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"{name} is {value!r}. Use True or False; output is the folder.")
        for name in "resume", "tensorboard", "keep_best":
            if getattr(self, name) and self.output is None:
                raise InputError(f"{name} needs the run's folder. Add output=FOLDER.")
        for name, arguments in ("callback", "metrics, params"), ("evaluate", "params, state"):
            if (value := getattr(self, name)) is not None and not callable(value):
                raise InputError(f"{name} is {value!r}. Pass a function of ({arguments}).")
        if self.output is not None:
            self.output = checked_folder("output", self.output)
        self.start = _checked_start(self.start)

    def sampling(self, given: str | None) -> str | None:
        """The sampling to use. If none is given, a run that continues one by epochs keeps that."""
        if self.epochs is not None and given == "random":
            raise InputError("epochs takes each row once, and sampling is random. Remove one.")
        if given or self.epochs is not None:
            return given or "epochs"
        resuming = bool(self.resume and self.output and holds_run(self.output))
        return "epochs" if self.earlier_history(resuming=resuming).order else None

    def total_steps(self, sampler: Sampler) -> int:
        """The number of steps, including those that an earlier run took."""
        if self.epochs is not None:
            return sampler.first_step_of(self.epochs)
        return DEFAULT_STEPS if self.steps is None else self.steps

    def evaluates(self, step: int, sampler: Sampler, total: int) -> bool:
        """Whether validation follows this step, in a run of `total` steps."""
        if self.evaluate_every:
            return step % self.evaluate_every == 0 or step == total - 1
        return sampler.ends_epoch(step) or step == total - 1

    def earlier_history(self, *, resuming: bool) -> EpochHistory:
        """The epoch history of the run that is continued: the one in `output`, or `start`."""
        earlier = self.output if resuming else self.start
        if isinstance(earlier, Result):
            assert earlier.origin
            return earlier.origin.history
        return EpochHistory.of(StoredRun(earlier).manifest) if earlier else EpochHistory()

    def check_length(self, done: int, sampler: Sampler) -> None:
        """Refuse to continue a run that has already done more steps than it is to have."""
        if done > self.total_steps(sampler):
            name = "steps" if self.epochs is None else "epochs"
            wanted = self.total_steps(sampler) if self.epochs is None else f"{self.epochs} epochs"
            raise InputError(
                f"The run has already done {done} steps, and is to have {wanted} in all. "
                f"Raise {name} to continue."
            )


def _checked_start(start: object) -> Result | Path | None:
    if isinstance(start, LoadedRun):
        if start.is_best:
            raise InputError(
                "start is a run's best parameters, which have no optimizer state. Pass them as "
                "params, and leave start out."
            )
        return start.folder
    if start is None or isinstance(start, Result):
        return start
    return checked_folder("start", start, wanted="a result of train, or a run's folder")
