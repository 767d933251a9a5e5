"""CR.Execute in one process, with no MPI: for tests and notebooks."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from crjax.buffers import Segments, combine
from crjax.coding.minibatch import places_in
from crjax.coding.schemes import Scheme
from crjax.errors import InputError, TooManyStragglers, name_ranks
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Stepper
from crjax.gradient.reducer import Reducer


class OneProcess(Reducer):
    """What `coded_value_and_grad` returns."""

    def __call__(
        self, params: PyTree, missing: Iterable[int] = (), step: int = 0
    ) -> tuple[Any, PyTree]:
        """The loss and its gradient, where the ranks in `missing` never answer."""
        sums = self._reduce(params, step, None, missing)
        return self._means(sums)

    def _reduce(
        self, params: PyTree, step: int, stepper: Stepper | None = None, missing: Iterable[int] = ()
    ) -> np.ndarray:
        decodings = self._decodings(set(missing))
        model, rows = self._flatten(params), self.rows(step)
        used = [0]
        for rank in used:
            used.extend(decodings[rank])
        messages: dict[int, np.ndarray] = {}
        for rank in reversed(used):
            terms = [(1.0, self._own_gradient(rank, model, step, rows))] if rank else []
            terms += [(factor, messages.pop(child)) for child, factor in decodings[rank].items()]
            messages[rank] = combine(terms, np.empty_like(terms[0][1]))
        self.used = tuple(used[1:])
        return messages[0]

    def _install(self, params: PyTree, stepper: Stepper | None) -> None:
        self._kernel = self._common_kernel()

    def _own_gradient(self, rank: int, model: Segments, step: int, rows: np.ndarray) -> np.ndarray:
        _, ids, weights = places_in(self._shards[rank], rows)
        message = self._kernel.run(model, step, self._kernel.chunks(self._data, ids, ids, weights))
        assert message is not None
        return np.concatenate(message.parts)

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


def coded_value_and_grad(
    loss_fn: Callable[..., Any],
    data: PyTree,
    scheme: Scheme,
    *,
    batch_size: int | None = None,
    seed: int = 0,
    has_aux: bool = False,
    check_loss: bool = True,
) -> OneProcess:
    """Like `jax.value_and_grad` of the mean loss, computed by the scheme's nodes in this process.

    Args:
        loss_fn: `loss_fn(params, batch)` gives the batch's mean loss, or one loss per row. With a
            parameter named `keys` it gets one PRNG key a row, fixed by (seed, step, row).
        data: a pytree of arrays with the same first dimension.
        scheme: who computes what, and how each parent decodes.
        batch_size: rows in a step; by default all of them.
        seed: for minibatches and keys.
        has_aux: the loss returns (loss, aux), where aux holds means or values per row.
        check_loss: refuse a loss that is not a mean over independent rows.

    Returns:
        `value_and_grad(params, missing=(), step=0)`, which is over `value_and_grad.rows(step)`.
        A parent that cannot decode without the ranks in `missing` is missing too; if the root
        cannot, it raises `TooManyStragglers`.
    """
    return OneProcess(
        loss_fn,
        data,
        scheme,
        batch_size=batch_size,
        seed=seed,
        has_aux=has_aux,
        check_loss=check_loss,
    )
