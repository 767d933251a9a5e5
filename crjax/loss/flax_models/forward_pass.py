"""Finding out, from shapes alone, what a forward pass does with an NNX model's variables."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from flax.nnx.filterlib import Filter

from crjax.errors import InputError
from crjax.loss.flax_models.nnx_models import Changes, holds_arrays, is_statistic, names_of
from crjax.loss.function import Loss
from crjax.loss.inputs import Arguments
from crjax.loss.jaxprs import changes, needed_for
from crjax.loss.layout import named_arrays
from crjax.pytrees import Leaves, PyTree, shapes_of
from crjax.rows.batches import batch_shapes


class ForwardPass:
    """A trace of a loss of (NNX model, batch). The model is given as `arguments.params`."""

    def __init__(self, loss: Loss, arguments: Arguments, data: PyTree) -> None:
        self._loss, self._model, self._data = loss, arguments.params, data
        self._state_and_frozen = arguments._replace(params=None)
        self._streams = names_of(self._model, nnx.RngKey)
        self.as_arguments: Filter = holds_arrays
        """The frozen variables that can be traced. A model may need the values of a mask."""
        try:
            self._trace(holds_arrays)
        except InputError:
            raise
        except Exception:
            self.as_arguments = nnx.Param
            self._trace((nnx.Param, nnx.BatchStat, nnx.RngState))

    def draws(self) -> bool:
        """Whether the loss takes random numbers from one of the model's own streams."""
        loss_outputs = range(len(self._names), len(self._jaxpr.out_avals))
        return self._reads_a_stream(needed_for(self._jaxpr, loss_outputs)[1])

    def changes(self) -> Changes:
        """The variables that the forward pass changes.

        Raises:
            InputError: if the rows decide a change that is not a mean over them.
        """
        ignored = names_of(self._model, (nnx.RngState, nnx.Intermediate))
        variables = enumerate(zip(self._names, changes(self._jaxpr), strict=False))
        changed = {name: i for i, (name, is_new) in variables if is_new and name not in ignored}
        statistics = names_of(self._model, is_statistic)
        may_average = (
            statistics if self._loss.group_size else names_of(self._model, nnx.Not(nnx.Param))
        )
        by_rows = {name for name, index in changed.items() if self._reads_rows(index)}
        for name, index in changed.items():
            old, new = self._jaxpr.in_avals[index], self._jaxpr.out_avals[index]
            is_mean = name in may_average and jnp.issubdtype(old.dtype, jnp.inexact)
            if new.shape != old.shape or (name in by_rows and not is_mean):
                raise InputError(
                    f"The model's forward pass changes {name} in a way that depends on the rows, "
                    "which are on different workers. crjax can keep only a mean of such changes: "
                    "make it an nnx.BatchStat of floats, or return it as aux for update_state. If "
                    "it need not be kept, make it an nnx.Intermediate."
                )
        return Changes(by_rows=frozenset(by_rows), at_root=frozenset(changed.keys() - by_rows))

    def _reads_rows(self, output: int) -> bool:
        """Whether the output depends on the rows, or on their random numbers."""
        is_read = needed_for(self._jaxpr, [output])[1]
        row_inputs = len(jax.tree.leaves(self._data)) + 1  # the batch, and the rows' numbers
        return any(is_read[-row_inputs:]) or self._reads_a_stream(is_read)

    def _reads_a_stream(self, is_read: list[bool]) -> bool:
        return any(
            x and name in self._streams for name, x in zip(self._names, is_read, strict=False)
        )

    def _trace(self, traced: Filter) -> None:
        """Trace the new values of these variables, and then the loss's outputs."""
        graph, state, *constants = nnx.split(self._model, traced, ...)
        leaves, structure = jax.tree.flatten(state)
        self._names = list(named_arrays(state))

        def run(
            leaves: Leaves, given: Arguments, step: int, batch: PyTree, ids: jax.Array
        ) -> PyTree:
            model = nnx.merge(graph, jax.tree.unflatten(structure, leaves), *constants, copy=True)
            outputs = self._loss(given._replace(params=model), batch, step, ids)
            new = named_arrays(nnx.state(model))
            return [new.get(name, x) for name, x in zip(self._names, leaves, strict=True)], outputs

        ids = np.arange(self._loss.few_rows, dtype=np.uint32)
        batch = batch_shapes(self._data, len(ids))
        self._jaxpr = jax.make_jaxpr(run)(
            *shapes_of((leaves, self._state_and_frozen)), 0, batch, ids
        )
