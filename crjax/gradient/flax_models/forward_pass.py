"""Finding out, from shapes alone, what a forward pass does with an NNX model's variables."""

import warnings

import jax
import numpy as np
from flax import nnx
from flax.nnx.filterlib import Filter

from crjax.errors import InputError
from crjax.gradient.dataset import batch_shapes
from crjax.gradient.flax_models.nnx_models import holds_arrays, is_statistic, names_of
from crjax.gradient.flax_models.split_model import named_arrays
from crjax.gradient.inputs import Arguments
from crjax.gradient.jaxprs import changes, reads
from crjax.gradient.layout import PyTree
from crjax.gradient.loss import Loss


class ForwardPass:
    """A trace of a loss of (NNX model, batch). The model is given as `arguments.params`."""

    def __init__(self, loss: Loss, arguments: Arguments, data: PyTree) -> None:
        self._loss, self._model, self._rows = loss, arguments.params, loss.group_size or 2
        self._state_and_frozen = arguments._replace(params=None)
        self._batch = batch_shapes(data, self._rows)
        self.traced: Filter = holds_arrays
        """The frozen variables that can be traced. A model may need the values of a mask."""
        try:
            self._changed = self._changed_variables(holds_arrays)
        except InputError:
            raise
        except Exception:
            self.traced = nnx.Param
            self._changed = self._changed_variables((nnx.Param, nnx.BatchStat, nnx.RngState))

    def draws(self) -> bool:
        """Whether the loss takes random numbers from one of the model's own streams."""
        if not (streams := names_of(self._model, nnx.RngKey)):
            return False

        def outputs(leaves: list[jax.Array], given: Arguments, batch: PyTree) -> PyTree:
            return self._run(leaves, given, batch)[0]

        is_read = reads(outputs, self._leaves, self._state_and_frozen, self._batch)
        names = {name for name, flag in zip(self._names, is_read, strict=True) if flag}
        return not names.isdisjoint(streams)

    def warn_of_lost_changes(self) -> None:
        """Warn if the forward pass changes variables that do not come back from the workers."""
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

    def _changed_variables(self, traced: Filter) -> list[str]:
        """Trace the loss as a function of these variables, and name those that it changes."""
        self._graph, state, *self._constants = nnx.split(self._model, traced, ...)
        self._leaves, self._structure = jax.tree.flatten(state)
        self._names = list(named_arrays(state))

        def after(leaves: list[jax.Array], given: Arguments, batch: PyTree) -> list[jax.Array]:
            new = named_arrays(nnx.state(self._run(leaves, given, batch)[1]))
            return [new.get(name, old) for name, old in zip(self._names, leaves, strict=True)]

        is_changed = changes(after, self._leaves, self._state_and_frozen, self._batch)
        return [name for name, flag in zip(self._names, is_changed, strict=True) if flag]

    def _run(
        self, leaves: list[jax.Array], given: Arguments, batch: PyTree
    ) -> tuple[PyTree, nnx.Module]:
        """The loss's outputs, and the model as the loss leaves it."""
        state = jax.tree.unflatten(self._structure, leaves)
        model = nnx.merge(self._graph, state, *self._constants, copy=True)
        ids = np.arange(self._rows, dtype=np.uint32)
        return self._loss(given._replace(params=model), batch, 0, ids), model
