"""The options of the Python API and of configs, each declared once with its type and its default.

A function takes them as keywords, through `takes`. A config's class inherits them as its keys, and
pydantic applies the bounds in their types. docs/options.md describes each.
"""

import functools
import inspect
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, Literal, ParamSpec, TypeVar

from annotated_types import Ge, Gt, Lt

from crjax.errors import InputError, suggestion

DEFAULT_STEPS = 100

Count = Annotated[int, Ge(1), Lt(2**31)]
CountOrZero = Annotated[int, Ge(0), Lt(2**31)]
Amount = Annotated[float, Ge(0)]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@dataclass(kw_only=True, eq=False)
class GradientOptions:
    """Which rows a gradient is over, and how it is computed."""

    batch_size: Count | None = None
    """The rows in a step; by default all of them."""
    sampling: Literal["random", "epochs"] | None = None
    """By default each batch is drawn anew. "epochs" takes every row once, and then again."""
    group_size: Count | None = None
    """The loss gets so many rows at a time, and may mix them."""
    seed: CountOrZero = 0
    """For minibatches, groups, keys and random delays."""
    check_loss: bool = True
    """Refuse a loss that is not a mean over independent rows, before or during a run."""
    reproducible: bool = False
    """Bitwise identical results for every exact scheme, number of workers and set of stragglers."""
    microbatch_size: Count | None = None
    """The most rows in one call of the loss; by default as many as suit the device's memory."""
    mesh: dict[str, Count] | None = None
    """The axes of each worker's devices, by name. Rows are split over the axis "data"."""
    sharding: Any = None
    """A `PartitionSpec` for each leaf of the parameters, as a pytree or a prefix of one."""


@dataclass(kw_only=True, eq=False)
class ProblemOptions(GradientOptions):
    """`GradientOptions`, and those about the loss's signature, which a config sets by itself."""

    has_aux: bool = False
    """The loss returns (loss, aux), where aux holds means or values per row."""
    frozen: Any = None
    """A pytree that the loss gets as `frozen`, traced and with no gradient."""


@dataclass(kw_only=True, eq=False)
class ClusterOptions:
    """Where the ranks run, and what they survive."""

    delays: dict[str, Any] | None = None
    """Stragglers to inject, as a dict like a config's `delays` block."""
    transport: Literal["auto", "mpi4jax", "mpi4py"] = "auto"
    timeout_seconds: Annotated[float, Gt(0)] = 600.0
    """A round that takes longer raises `TooManyStragglers`."""
    survive_crashes: bool = False
    """Continue when ranks die, as long as the scheme can cover for them."""
    heal: bool = False
    """Continue whichever workers die or stay silent, by forming a new tree over the rest."""
    hosts: Any = None
    """Where to start the workers: a list such as ["alpha:4", "beta:4"], a hostfile, or "slurm"."""


@dataclass(kw_only=True, eq=False)
class RunOptions:
    """How long a run is, what it measures and what it writes."""

    steps: CountOrZero | None = None
    """The run's length, with the steps before `start` or a checkpoint; by default 100."""
    epochs: CountOrZero | None = None
    """In place of `steps`. Each takes every row once, in a new order."""
    evaluate_every: CountOrZero = 10
    """The steps between validations, or 0 for the ends of epochs. The last step always has one."""
    verify_every: CountOrZero = 0
    """The steps between comparisons of the whole gradient with `jax.grad`, or 0 for none."""
    resume: bool = False
    """Continue from the newest checkpoint in `output`, if it has one."""
    checkpoint_every: CountOrZero = 100
    """The steps between checkpoints, or 0 for no limit. There is always one at the end."""
    checkpoint_seconds: Amount = 300.0
    """The time between checkpoints, or 0 for no limit."""
    keep_best: str | None = None
    """Also keep the parameters at which this metric was lowest, or highest for an accuracy."""
    tensorboard: bool = False
    """Also write event files into `output`."""


@dataclass(kw_only=True, eq=False)
class TrainOptions(RunOptions):
    """`RunOptions`, and those whose values are Python objects, which a config names or builds."""

    output: str | os.PathLike[str] | None = None
    """A folder for the metrics and checkpoints. Without one, nothing is written."""
    start: Any = None
    """An earlier result, or a run's folder, to continue from."""
    validation: Any = None
    """More data, whose loss and aux go into the metrics of some steps."""
    evaluate: Callable[[Any, Any], Mapping[str, Any]] | None = None
    """`evaluate(params, state)` returns further metrics for those steps."""
    callback: Callable[[dict[str, Any], Any], object] | None = None
    """`callback(metrics, params)` is called after each step. It may raise `Stop`."""
    state: Any = None
    """A pytree that the loss gets as `state`, traced and with no gradient."""
    update_state: Callable[[Any, Any, Any], Any] | None = None
    """After each step, `state = update_state(state, params, aux)`."""
    trainable: Any = None
    """An NNX filter for what is trained; by default `nnx.Param`."""
    progress: bool | None = None
    """Whether to show the run's progress; by default on a terminal and in a notebook."""


def is_url(path: str) -> bool:
    """Whether it starts like `gs://`. A `Path` has already dropped the second slash."""
    return bool(re.match(r"[a-z][a-z0-9+.-]+:/", path, re.IGNORECASE))


def pick(kind: type, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that belong to this class."""
    return {field.name: options[field.name] for field in fields(kind) if field.name in options}


def takes(*kinds: type) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Decorates a function whose `**options` are the fields of these classes.

    The function then refuses other names, and `help` shows each option with its default.
    """

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        signature = inspect.signature(function)
        parameters = dict(signature.parameters)
        del parameters["options"]
        for kind in kinds:
            for name, parameter in inspect.signature(kind).parameters.items():
                parameters.setdefault(name, parameter.replace(annotation=parameter.empty))

        @functools.wraps(function)
        def checked(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
            if unknown := sorted(options.keys() - parameters.keys()):
                title = function.__qualname__.removesuffix(".__init__")
                hint = suggestion(unknown[0], parameters)
                raise InputError(f"{title} has no option {unknown[0]}. {hint}")
            return function(*arguments, **options)

        vars(checked)["__signature__"] = signature.replace(parameters=list(parameters.values()))
        return checked

    return decorate


def checked_folder(name: str, value: object, wanted: str = "a folder's path") -> Path:
    """The argument called `name` as a path."""
    if not isinstance(value, str | os.PathLike) or value == "":
        raise InputError(f"{name} is {value!r:.60}. Pass {wanted}.")
    if is_url(os.fspath(value)):
        raise InputError(
            f"{name} is the URL {os.fspath(value)}, and crjax uses only folders of the file "
            "system. Give a path, such as that of a mounted bucket."
        )
    return Path(value).expanduser()
