"""What a forward pass does to an NNX model. No worker sends that back."""

import warnings
from typing import Any

import jax
import numpy as np
from flax import nnx

from crjax.errors import InputError
from crjax.gradient.dataset import batch_shapes
from crjax.gradient.layout import PyTree, leaf_name
from crjax.gradient.loss import Loss
from crjax.gradient.traces import changes, reads

_ROWS = 2


class ForwardPass:
    """A loss of (model, batch), on shapes only."""

    def __init__(self, loss: Loss, model: nnx.Module, data: PyTree) -> None:
        self._loss, self._batch = loss, batch_shapes(data, _ROWS)
        self._graph, state = nnx.split(model)
        self._leaves, self._structure = jax.tree.flatten(state)
        self._names = list(_named(state))
        self._streams = _named(nnx.state(model, nnx.RngState))

    def refuse_draws(self) -> None:
        """A stream's count never advances, so every step would get the same random numbers."""
        if not self._streams:
            return
        used = reads(lambda *inputs: self._run(*inputs)[0], self._leaves, self._batch)
        names = {name for name, flag in zip(self._names, used, strict=True) if flag}
        for name in self._streams:
            stream, _, part = name.rpartition("/")
            # A stream that the loss reseeds has another key.
            if part == "count" and {name, f"{stream}/key"} <= names:
                raise InputError(
                    f"The model draws random numbers from its stream {stream}, as dropout does, "
                    "and would draw the same ones at every step. Give the loss a `keys` parameter "
                    "and, under jax.vmap, hand each row's key to the model, as rngs=nnx.Rngs(key) "
                    "or by nnx.reseed of an nnx.clone. Or switch dropout off with model.eval()."
                )

    def warn_of_changes(self) -> None:
        def after(leaves: list[Any], batch: PyTree) -> list[Any]:
            new = _named(nnx.state(self._run(leaves, batch)[1]))
            return [new.get(name, old) for name, old in zip(self._names, leaves, strict=True)]

        found = zip(self._names, changes(after, self._leaves, self._batch), strict=True)
        if names := [name for name, changed in found if changed and name not in self._streams]:
            more = f" and {len(names) - 3} more" * (len(names) > 3)
            warnings.warn(
                f"The model's forward pass changes {', '.join(names[:3])}{more}. Only gradients "
                "come back from workers, so such changes are lost after every step. Freeze them, "
                "as model.eval() does, or update them in a loop of your own.",
                stacklevel=2,
            )

    def _run(self, leaves: list[Any], batch: PyTree) -> tuple[Any, nnx.Module]:
        model = nnx.merge(self._graph, jax.tree.unflatten(self._structure, leaves), copy=True)
        return self._loss(model, batch, 0, np.arange(_ROWS, dtype=np.uint32)), model


def _named(state: nnx.State) -> dict[str, Any]:
    return {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}
