"""A user's loss function, with one way to call it whichever parameters it takes."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from types import MethodType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from crjax.errors import InputError
from crjax.loss.inputs import Arguments
from crjax.loss.mesh import WorkerMesh
from crjax.loss.weighted import as_terms
from crjax.pytrees import Array, PyTree

_MODE_PARAMETERS = ("train", "training")

LossFunction = Callable[..., PyTree]
"""A function of (params, batch), and perhaps of keys, step, state and frozen."""


class LossProperties(NamedTuple):
    """How to call a loss function, and what may be assumed of it.

    They are read from the signature of a user's function. A function that crjax builds, such as the
    loss of an NNX model, has them attached.
    """

    takes: frozenset[str]
    """Which of keys, step, state and frozen it has parameters for."""
    for_checks: LossFunction | None = None
    """The function that is checked for mixed rows in its place. It is set for a loss that uses
    only the key of its first row, and so has to be called on one row at a time."""
    ignores_own_state: bool = False
    """Whether its state is a `UserAndModel` of which it needs only the model's part."""
    for_validation: LossFunction | None = None
    """The same loss with its model in evaluation mode."""
    after_forward: LossFunction | None = None
    """Set if its model's forward pass changes variables in a way that no row affects. It takes the
    loss's arguments, and returns the parameters and the model's state after that pass."""


def properties_of(function: LossFunction) -> LossProperties:
    """Those that are attached to the function, or else those that its signature shows."""
    known = getattr(function, "crjax_properties", None)
    # A user's decorator copies the attributes of the function that it wraps.
    if isinstance(known, LossProperties) and not hasattr(function, "__wrapped__"):
        return known
    parameters = _parameters(function)
    # The first two get the parameters and the batch, whatever their names.
    further = dict(list(parameters.items())[2:])
    takes = {"state", "frozen"} & further.keys()
    if "keys" in parameters:
        takes.add("keys")
    if "step" in further and further["step"].default is inspect.Parameter.empty:
        takes.add("step")
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        takes |= {"state", "frozen"}
    return LossProperties(frozenset(takes))


def _parameters(function: LossFunction) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except ValueError:  # it has no signature
        return {}


def with_properties(function: LossFunction, properties: LossProperties) -> LossFunction:
    """Attach `properties` to the function, and return it."""
    vars(function)["crjax_properties"] = properties
    return function


def row_keys(seed: int, step: ArrayLike, rows: Array) -> jax.Array:
    """One key for each row, the same on every rank that holds it."""
    # Not JAX's default generator, which may be "rbg": under vmap, that uses only the first key.
    step_key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), step)
    return jax.vmap(lambda row: jax.random.fold_in(step_key, row))(rows)


@dataclass(frozen=True)
class Loss:
    """A loss function, with the options that say how to call it and how to read its result."""

    function: LossFunction
    has_aux: bool
    seed: int
    group_size: int | None = None
    """The number of rows that it gets at a time and may mix. None if rows are independent."""
    training: bool = True
    """False in validation. It sets the function's parameter `train` or `training`."""
    mesh: WorkerMesh = field(default_factory=WorkerMesh)
    """The devices that it is traced for."""
    _in_mode: LossFunction = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_in_mode", in_mode(self.function, self.training))

    @cached_property
    def properties(self) -> LossProperties:
        return properties_of(self.function)

    @property
    def few_rows(self) -> int:
        """A small number of rows that the function has to accept."""
        return self.group_size or math.lcm(2, self.mesh.row_parts)

    @property
    def for_checks(self) -> "Loss":
        """The loss to check for mixed rows: this one, unless it names a substitute."""
        substitute = self.properties.for_checks
        return replace(self, function=substitute) if substitute else self

    def require(self, name: str, value: PyTree) -> None:
        """Refuse a value for `state` or `frozen` if the function has no parameter for it."""
        if value is not None and name not in self.properties.takes:
            raise InputError(
                f"{name} is given, but the loss has no parameter for it. "
                f"Write it as loss_fn(params, batch, {name})."
            )

    def __call__(
        self, arguments: Arguments, batch: PyTree, step: ArrayLike, rows: Array
    ) -> tuple[PyTree, PyTree]:
        """The loss and its aux (None without `has_aux`), with each `Weighted` as `Terms`."""
        result = self.call(arguments.params, batch, self.offered(arguments, step, rows))
        return as_terms(split_aux(result, self.has_aux), len(rows))

    def offered(self, arguments: Arguments, step: ArrayLike, rows: Array) -> dict[str, PyTree]:
        """The values for the function's further parameters."""
        offered = {"state": arguments.state, "frozen": arguments.frozen}
        if "step" in self.properties.takes:
            offered["step"] = jnp.asarray(step).astype(int)  # signed, so that it can be subtracted
        if "keys" in self.properties.takes:
            offered["keys"] = row_keys(self.seed, step, rows)
        return offered

    def call(self, params: PyTree, batch: PyTree, offered: dict[str, PyTree]) -> PyTree:
        """Call the function with those of the `offered` arguments that it takes."""
        given = {name: offered[name] for name in self.properties.takes if offered[name] is not None}
        for name in self.properties.takes - given.keys():
            if _requires(self._in_mode, name):
                raise InputError(
                    f"The loss has a parameter {name}, but no {name} is given. Pass {name}=."
                )
        with self.mesh.tracing():
            return self._in_mode(params, batch, **given)


def _requires(function: LossFunction, name: str) -> bool:
    """Whether the function has a parameter of this name with no default."""
    # A decorator may supply the argument to the function that it wraps.
    parameter = inspect.signature(function, follow_wrapped=False).parameters.get(name)
    return parameter is not None and parameter.default is parameter.empty


def split_aux(result: PyTree, has_aux: bool) -> tuple[PyTree, PyTree]:
    """A loss function's result as (loss, aux), where aux is None without `has_aux`."""
    if (isinstance(result, tuple | list) and len(result) == 2) != has_aux:
        raise InputError(
            "With has_aux=True the loss must return a pair: (loss, aux)."
            if has_aux
            else "The loss returns a pair. If the second is auxiliary, pass has_aux=True."
        )
    return tuple(result) if has_aux else (result, None)


def in_mode(loss_fn: LossFunction, training: bool) -> LossFunction:
    """The loss with its `train` or `training` parameter set, if it has one.

    The parameter is False in validation. In training it keeps its default, or is True without one.
    Call this before the loss is pickled: after that, a jitted function does not show what it wraps.
    """
    loss_fn = _without_jit(loss_fn)
    # The first two get the parameters and the batch, whatever their names.
    further = list(_parameters(loss_fn).values())[2:]
    flags = {
        parameter.name: training
        for parameter in further
        if _is_mode_flag(parameter) and (not training or parameter.default is parameter.empty)
    }
    return partial(loss_fn, **flags) if flags else loss_fn


def _is_mode_flag(parameter: inspect.Parameter) -> bool:
    """Whether the parameter sets the mode. One with a default like `train=train_data` does not."""
    by_keyword = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    default = parameter.default
    has_flag_default = default is parameter.empty or default is None or isinstance(default, bool)
    return parameter.name in _MODE_PARAMETERS and by_keyword and has_flag_default


def _without_jit(function: LossFunction) -> LossFunction:
    """The function inside `jax.jit` or `nnx.jit`, which would turn a bool into a tracer.

    It would also repeat an earlier trace, with the values that global variables had then.
    The loss is compiled all the same, as a part of its gradient.
    """
    if type(function) is partial:
        return partial(_without_jit(function.func), *function.args, **function.keywords)
    if isinstance(function, MethodType):
        return MethodType(_without_jit(function.__func__), function.__self__)
    # This tests the type, since a user's decorator copies the attributes of the function it wraps.
    if issubclass(type(function), jax.stages.Wrapped) and hasattr(function, "__wrapped__"):
        return _without_jit(function.__wrapped__)
    return function
