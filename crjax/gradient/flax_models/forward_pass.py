"""What a forward pass does with an NNX model's variables, from shapes alone."""

import warnings
from typing import Any

import jax
import numpy as np
from flax import nnx

from crjax.errors import InputError
from crjax.gradient.dataset import batch_shapes
from crjax.gradient.flax_models.model_graph import holds_arrays, is_statistic
from crjax.gradient.inputs import Arguments
from crjax.gradient.jaxprs import changes, reads
from crjax.gradient.layout import PyTree, leaf_name
from crjax.gradient.loss import Loss


class ForwardPass:
    """`arguments.params` is the model."""

    def __init__(self, loss: Loss, arguments: Arguments, data: PyTree) -> None:
        self._loss, self._model, self._rows = loss, arguments.params, loss.group_size or 2
        self._others = arguments[1:], batch_shapes(data, self._rows)
        self.traceable = True
        """Whether the model works with all its arrays traced: it may need a mask's values."""
        try:
            self._changed = self._trace(holds_arrays)
        except InputError:
            raise
        except Exception:
            self.traceable = False
            self._changed = self._trace((nnx.Param, nnx.BatchStat, nnx.RngState))

    def draws(self) -> bool:
        """Whether the loss takes random numbers from one of the model's own streams."""
        if not (streams := names_of(self._model, nnx.RngKey)):
            return False
        used = reads(lambda *inputs: self._run(*inputs)[0], self._leaves, *self._others)
        names = {name for name, flag in zip(self._names, used, strict=True) if flag}
        return not names.isdisjoint(streams)

    def warn_of_changes(self) -> None:
        kept = names_of(self._model, (nnx.RngState, self._loss.group_size and is_statistic))
        if names := [name for name in self._changed if name not in kept]:
            more = f" and {len(names) - 3} more" * (len(names) > 3)
            warnings.warn(
                f"The model's forward pass changes {', '.join(names[:3])}{more}. Only gradients "
                "come back from workers, and with group_size each nnx.BatchStat, so such changes "
                "are lost after every step. Freeze them, as model.eval() does, or keep them in "
                "train's state.",
                stacklevel=2,
            )

    def _trace(self, traced: Any) -> list[str]:
        self._graph, state, *self._rest = nnx.split(self._model, traced, ...)
        self._leaves, self._structure = jax.tree.flatten(state)
        self._names = list(_named(state))

        def after(leaves: list[Any], *others: Any) -> list[Any]:
            new = _named(nnx.state(self._run(leaves, *others)[1]))
            return [new.get(name, old) for name, old in zip(self._names, leaves, strict=True)]

        found = zip(self._names, changes(after, self._leaves, *self._others), strict=True)
        return [name for name, changed in found if changed]

    def _run(self, leaves: list[Any], given: Any, batch: PyTree) -> tuple[Any, nnx.Module]:
        state = jax.tree.unflatten(self._structure, leaves)
        model = nnx.merge(self._graph, state, *self._rest, copy=True)
        ids = np.arange(self._rows, dtype=np.uint32)
        return self._loss(Arguments(model, *given), batch, 0, ids), model


def names_of(model: nnx.Module, kind: Any) -> set[str]:
    """The paths of the leaves that an NNX filter picks."""
    return set(_named(nnx.state(model, kind)))


def _named(state: nnx.State) -> dict[str, Any]:
    return {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}
