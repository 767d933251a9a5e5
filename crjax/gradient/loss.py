"""A user's loss function, in whichever of its forms, behind one call."""

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from crjax.errors import InputError
from crjax.gradient.dataset import batch_shapes
from crjax.gradient.inputs import Arguments
from crjax.gradient.layout import PyTree
from crjax.gradient.mode import in_mode
from crjax.gradient.weighted import Ratio, as_ratios

_MOST_TRIED_ROWS = 1024
_MOST_TRIED_NUMBERS = 8
_WHOLE_NUMBER = re.compile(r"\b[1-9]\d{0,8}\b")


class Traits(NamedTuple):
    """What is known of a loss function. One that crjax makes itself has them attached."""

    takes: frozenset[str]  # of keys, step, state and frozen
    pure: bool = False  # it only computes, so the root may compile it for all ranks
    stand_in: Callable[..., Any] | None = None
    """Set if it uses only its first row's key, and so must get one row at a time. The stand-in is
    checked in its place."""
    sent: Callable[[PyTree], PyTree] | None = None  # picks the part of the state that it needs
    held_out: Callable[..., Any] | None = None  # the same loss, with its model in evaluation mode


def traits_of(function: Callable[..., Any]) -> Traits:
    known = getattr(function, "crjax_traits", None)
    if isinstance(known, Traits) and not hasattr(function, "__wrapped__"):  # or only copied
        return known
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # it has no signature
        return Traits(frozenset())
    # The first two get the parameters and the batch, whatever their names.
    further = dict(list(parameters.items())[2:])
    takes = {"keys"} & parameters.keys() | {"state", "frozen"} & further.keys()
    if "step" in further and further["step"].default is inspect.Parameter.empty:
        takes.add("step")
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        takes |= {"state", "frozen"}
    return Traits(frozenset(takes))


def with_traits(function: Callable[..., Any], traits: Traits) -> Callable[..., Any]:
    vars(function)["crjax_traits"] = traits
    return function


def pure(loss_fn: Callable[..., Any]) -> Callable[..., Any]:
    return with_traits(loss_fn, traits_of(loss_fn)._replace(pure=True))


def row_keys(seed: int, step: Any, rows: Any) -> jax.Array:
    """One key for each row, the same on every rank that holds it."""
    # Not JAX's default generator, which may be "rbg": under vmap, that uses only the first key.
    step_key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), step)
    return jax.vmap(lambda row: jax.random.fold_in(step_key, row))(rows)


@dataclass(frozen=True)
class Loss:
    function: Callable[..., Any]
    has_aux: bool
    seed: int
    group_size: int | None = None
    training: bool = True
    """False in validation. It sets the function's parameter `train` or `training`."""
    _in_mode: Callable[..., Any] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_in_mode", in_mode(self.function, self.training))

    @cached_property
    def traits(self) -> Traits:
        return traits_of(self.function)

    @property
    def checked(self) -> "Loss":
        """The loss that has to be a mean over independent rows."""
        return replace(self, function=self.traits.stand_in) if self.traits.stand_in else self

    def require(self, name: str, value: PyTree) -> None:
        if value is not None and name not in self.traits.takes:
            raise InputError(
                f"{name} is given, but the loss has no parameter for it. "
                f"Write it as loss_fn(params, batch, {name})."
            )

    def __call__(
        self, arguments: Arguments, batch: PyTree, step: Any, rows: Any
    ) -> tuple[Any, PyTree]:
        """The loss and its aux (None without `has_aux`), with each `Weighted` as a `Ratio`."""
        offered = {"state": arguments.state, "frozen": arguments.frozen}
        if "step" in self.traits.takes:
            offered["step"] = jnp.asarray(step).astype(int)  # signed, so that it can be subtracted
        if "keys" in self.traits.takes:
            offered["keys"] = row_keys(self.seed, step, rows)
        result = self.call(arguments.params, batch, offered)
        return as_ratios(split_aux(result, self.has_aux), len(rows))

    def call(self, params: PyTree, batch: PyTree, offered: dict[str, Any]) -> Any:
        given = {name: offered[name] for name in self.traits.takes if offered[name] is not None}
        try:
            return self._in_mode(params, batch, **given)
        except TypeError as error:
            for name in self.traits.takes - given.keys():
                if f"'{name}'" in str(error) and _requires(self.function, name):
                    raise InputError(
                        f"The loss has a parameter {name}, but no {name} is given. Pass {name}=."
                    ) from None
            raise

    def survey(
        self, arguments: Arguments, data: PyTree, batch_sizes: Sequence[int]
    ) -> tuple[Any, list[bool], PyTree]:
        """A jaxpr; which leaves of (loss, aux) have one entry a row; the shapes of their means."""
        few = self.group_size or 2
        try:
            jaxpr, small = self._trace(arguments, data, few)
            other, large = self._trace_another_size(arguments, data, batch_sizes)
        except Exception as error:
            if not isinstance(error, InputError) and not self.group_size:
                self._note_fixed_size(error, arguments, data, batch_sizes)
            raise
        large = small if large is None else large
        value = small[0].totals if isinstance(small[0], Ratio) else small[0]
        shape = getattr(value, "shape", None)
        if shape not in [(), (few,), (few, 1)] or not jnp.issubdtype(value.dtype, jnp.floating):
            raise InputError(
                f"For a batch of {few} rows the loss returns {value}. "
                "Return the mean over the rows, or one loss per row, as real floats."
            )
        ratios = jax.tree.map(
            lambda x: Ratio(True, True) if isinstance(x, Ratio) else False,
            small,
            is_leaf=lambda x: isinstance(x, Ratio),
        )
        flags: list[bool] = []
        means: list[Any] = []
        for one, two, ratio in zip(*map(jax.tree.leaves, (small, large, ratios)), strict=True):
            grows = one.shape != two.shape
            if grows and (one.shape[:1], two.shape) != ((few,), (other, *one.shape[1:])):
                raise InputError(
                    f"For a batch of {other} rows the loss returns a value of shape {two.shape}. "
                    "Make it a mean over the rows, or give it one entry a row on its first axis."
                )
            flags.append(grows or ratio or (not means and shape != ()))
            means.append(jax.ShapeDtypeStruct(one.shape[flags[-1] :] if means else (), one.dtype))
        return jaxpr, flags, jax.tree.unflatten(jax.tree.structure(small), means)

    def _trace(self, arguments: Arguments, data: PyTree, rows: int) -> tuple[Any, PyTree]:
        ids = jax.ShapeDtypeStruct((rows,), jnp.uint32)
        trace = jax.make_jaxpr(lambda *inputs: self(*inputs), return_shape=True)
        return trace(arguments, batch_shapes(data, rows), 0, ids)

    def _trace_another_size(
        self, arguments: Arguments, data: PyTree, batch_sizes: Sequence[int]
    ) -> tuple[int, PyTree]:
        """A second number of rows and the loss's shapes for it, or None if it takes no other."""
        few = self.group_size or 2
        try:
            return 2 * few, self._trace(arguments, data, 2 * few)[1]
        except Exception:
            if not self.group_size:
                raise
        other, shapes = few, None
        for size in batch_sizes:
            if last_group := size % few:
                try:
                    other, shapes = last_group, self._trace(arguments, data, last_group)[1]
                except Exception as error:
                    raise InputError(
                        f"The loss takes only groups of {few} rows, and the last of a batch of "
                        f"{size} has {last_group}. Use a batch_size that group_size divides, and "
                        "by epochs or for validation such a number of rows."
                    ) from error
        return other, shapes

    def _note_fixed_size(
        self, error: Exception, arguments: Arguments, data: PyTree, batch_sizes: Sequence[int]
    ) -> None:
        """Add a note to `error` if the loss does work with some particular number of rows."""
        # A loss that loops over its rows in Python would take minutes to trace for a large batch.
        sizes = [size for size in batch_sizes if size <= _MOST_TRIED_ROWS]
        named = dict.fromkeys(map(int, _WHOLE_NUMBER.findall(str(error))))
        for rows in dict.fromkeys([*sizes, *[*named][:_MOST_TRIED_NUMBERS], 2]):
            try:
                self._trace(arguments, data, rows)
            except Exception:
                continue
            error.add_note(
                f"The loss works for a batch of {rows:,} row{'s' * (rows != 1)}, but it must take "
                "any number, because each worker gets a part of the batch. Take the number from "
                "the batch's shape, and put every array that has one entry a row into the data."
            )
            return


def _requires(function: Callable[..., Any], name: str) -> bool:
    """Whether the function has a parameter of this name with no default."""
    parameter = inspect.signature(function).parameters.get(name)
    return parameter is not None and parameter.default is parameter.empty


def split_aux(result: Any, has_aux: bool) -> tuple[Any, PyTree]:
    if (isinstance(result, tuple | list) and len(result) == 2) != has_aux:
        raise InputError(
            "With has_aux=True the loss must return a pair: (loss, aux)."
            if has_aux
            else "The loss returns a pair. If the second is auxiliary, pass has_aux=True."
        )
    return tuple(result) if has_aux else (result, None)
