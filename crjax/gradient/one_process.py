"""CR.Execute in one process, with no MPI: for tests and notebooks."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from crjax.buffers import combine
from crjax.coding.schemes import Scheme
from crjax.errors import InputError, TooManyStragglers, name_ranks
from crjax.gradient.kernel import Kernel
from crjax.gradient.layout import PyTree
from crjax.gradient.reducer import Reducer


class OneProcess(Reducer):
    """What `coded_value_and_grad` returns."""

    def __call__(self, params: PyTree, missing: Iterable[int] = ()) -> tuple[Any, PyTree]:
        """The loss and its gradient, where the ranks in `missing` never answer."""
        decodings = self._decodings(set(missing))
        model = self._flatten(params)
        used = [0]
        for rank in used:
            used.extend(decodings[rank])
        messages: dict[int, np.ndarray] = {}
        for rank in reversed(used):
            terms = [(1.0, self._own_gradient(rank, model))] if rank else []
            terms += [(factor, messages.pop(child)) for child, factor in decodings[rank].items()]
            messages[rank] = combine(terms, np.empty_like(terms[0][1]))
        self.used = tuple(used[1:])
        return self._means(messages[0])

    def value_and_grad(self, params: PyTree, step: int = 0) -> tuple[Any, PyTree]:
        return self(params)

    def _install(self) -> None:
        self._kernel = Kernel(self.objective, max(map(len, self._shards.values())))

    def _own_gradient(self, rank: int, model: np.ndarray) -> np.ndarray:
        shard = self._shards[rank]
        message = self._kernel.run(
            model, self._kernel.chunks(self._data, shard.rows, shard.weights)
        )
        assert message is not None
        return message

    def _decodings(self, missing: set[int]) -> dict[int, dict[int, float]]:
        if strangers := missing.difference(self._shards):
            raise InputError(
                f"missing names {sorted(strangers, key=str)}, "
                f"but the workers are ranks 1 to {self.scheme.workers}."
            )
        decodings = self.scheme.tree.decodings(missing)
        if 0 not in decodings:
            silent = [child for child in self.scheme.children(0) if child not in decodings]
            raise TooManyStragglers(
                f"Without {name_ranks(missing)} the root does not hear from {name_ranks(silent)}, "
                f"and {self.scheme} cannot cover for that. Use a scheme with more stragglers."
            )
        return decodings


def coded_value_and_grad(loss_fn: Callable[..., Any], data: PyTree, scheme: Scheme) -> OneProcess:
    """Like `jax.value_and_grad` of the mean loss, computed by the scheme's nodes in this process.

    Args:
        loss_fn: `loss_fn(params, batch)` gives the batch's mean loss, or one loss per row.
        data: a pytree of arrays with the same first dimension.
        scheme: who computes what, and how each parent decodes.

    Returns:
        `value_and_grad(params, missing=())`. A parent that cannot decode without the ranks in
        `missing` is missing too; if the root cannot, it raises `TooManyStragglers`.
    """
    return OneProcess(loss_fn, data, scheme)
