"""A user's loss function, in whichever of its forms, behind one call."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from crjax.errors import InputError
from crjax.gradient.dataset import batch_shapes
from crjax.gradient.layout import PyTree


def takes_keys(loss_fn: Callable[..., Any]) -> bool:
    try:
        return "keys" in inspect.signature(loss_fn).parameters
    except ValueError:  # it has no signature
        return False


def pure(loss_fn: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a loss as doing nothing but compute, so that the root may compile it for all ranks."""
    vars(loss_fn)["crjax_pure"] = True
    return loss_fn


def row_keys(seed: int, step: Any, rows: Any) -> jax.Array:
    """One key for each row, the same on every rank that holds it."""
    step_key = jax.random.fold_in(jax.random.key(seed), step)
    return jax.vmap(lambda row: jax.random.fold_in(step_key, row))(rows)


@dataclass(frozen=True)
class Loss:
    function: Callable[..., Any]
    has_aux: bool
    seed: int

    @property
    def pure(self) -> bool:
        return getattr(self.function, "crjax_pure", False) is True

    def __call__(self, params: PyTree, batch: PyTree, step: Any, rows: Any) -> tuple[Any, PyTree]:
        """The loss as the user returns it, and its auxiliary values (None without `has_aux`)."""
        keys = {"keys": row_keys(self.seed, step, rows)} if takes_keys(self.function) else {}
        result = self.function(params, batch, **keys)
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        if is_pair != self.has_aux:
            raise InputError(
                "With has_aux=True the loss must return a pair: (loss, aux)."
                if self.has_aux
                else "The loss returns a pair. If the second is auxiliary, pass has_aux=True."
            )
        return tuple(result) if is_pair else (result, None)

    def survey(self, params: PyTree, data: PyTree) -> tuple[Any, list[bool], PyTree]:
        """A jaxpr; which leaves of (loss, aux) have one entry a row; the shapes of their means."""
        (jaxpr, small), (_, large) = (self._trace(params, data, rows) for rows in (2, 4))
        shape = getattr(small[0], "shape", None)
        if shape not in [(), (2,), (2, 1)] or not jnp.issubdtype(small[0].dtype, jnp.floating):
            raise InputError(
                f"For a batch of 2 rows the loss returns {small[0]}. "
                "Return the mean over the rows, or one loss per row, as floats."
            )
        flags: list[bool] = []
        means: list[Any] = []
        for two, four in zip(*map(jax.tree.leaves, (small, large)), strict=True):
            flags.append(two.shape != four.shape)
            if flags[-1] and (two.shape[0], four.shape) != (2, (4, *two.shape[1:])):
                raise InputError(
                    f"For a batch of 4 rows the loss returns a value of shape {four.shape}. "
                    "Make it a mean over the rows, or give it one entry a row on its first axis."
                )
            means.append(jax.ShapeDtypeStruct(two.shape[flags[-1] :] if means else (), two.dtype))
        return jaxpr, flags, jax.tree.unflatten(jax.tree.structure(small), means)

    def _trace(self, params: PyTree, data: PyTree, rows: int) -> tuple[Any, PyTree]:
        ids = jax.ShapeDtypeStruct((rows,), jnp.uint32)
        try:
            trace = jax.make_jaxpr(lambda *arguments: self(*arguments), return_shape=True)
            return trace(params, batch_shapes(data, rows), 0, ids)
        except Exception as error:
            if not isinstance(error, InputError):
                error.add_note(f"crjax called the loss with {rows} rows: it must take any number.")
            raise
