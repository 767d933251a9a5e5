"""On rank 0: tries the program's own function, for the form of its result and to check it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from crjax.collective.call_layout import (
    Call,
    LeafForm,
    float_dtype,
    pack_structure,
    restore,
    structure_text,
)
from crjax.errors import Disagreement, InputError
from crjax.loss.checks.comparison import (
    Difference,
    Rounding,
    Schedule,
    Sums,
    Verdict,
    compare,
    part_weights,
    with_noise,
)
from crjax.loss.layout import widened
from crjax.loss.precision import BFLOAT16_EPSILON
from crjax.pytrees import Leaves, PyTree, plain

UserFunction = Callable[[PyTree, PyTree, np.ndarray], PyTree]
"""The program's `fn(params, batch, weights)`."""
SAMPLE_ROWS = 32  # that rank 0 holds
TRIED_ROWS = 4  # of those, in one call


class TriedFunction:
    """One function object of the program. `sample` is a batch of rows to try it on."""

    def __init__(self, fn: UserFunction, sample: PyTree) -> None:
        if not callable(fn):
            raise InputError(f"fn is {fn!r:.60}. Pass a function of (params, batch, weights).")
        self._fn, self._sample = fn, sample
        self._last: tuple[Call, PyTree] | None = None
        self._checks, self._random = Schedule(), np.random.default_rng(0)

    def describe(self, params: PyTree) -> tuple[Call, PyTree]:
        """The call at these parameters, and the structure of its result.

        JAX fixes the result of a jitted function by the form of its arguments. Any other function
        may return anything, and so is called each time.
        """
        leaves, structure = jax.tree.flatten(params)
        forms = tuple(LeafForm.of(leaf, "params") for leaf in leaves)
        packed = pack_structure(structure) or structure_text(structure)
        is_fixed = is_jitted(self._fn) and all(form.kind != "python" for form in forms)
        if self._last and is_fixed and self._last[0][:2] == (forms, packed):
            return self._last
        dtype = float_dtype([leaf.dtype for leaf in (*forms, *jax.tree.leaves(self._sample))])
        result = self._call(params, np.arange(TRIED_ROWS), np.ones(TRIED_ROWS, dtype))
        names, sums = result_forms(result)
        if not sums:
            raise InputError("fn returns no array. Let it return the weighted sums.")
        for name, leaf in zip(names, sums, strict=True):
            if not jnp.issubdtype(leaf.dtype, jnp.inexact):
                raise InputError(
                    f"{name} holds {leaf.dtype} values, but weights need not be whole numbers. "
                    "Return floats, and count rows as weights.sum()."
                )
        call = Call(forms, packed, sums, names, dtype)
        if self._last and self._last[0] != call:  # it may be another function in all but name
            self._checks = Schedule()
        self._last = call, jax.tree.structure(result)
        return self._last

    def check_if_due(self, params: PyTree, call: Call) -> None:
        """Call this for every `reduce`. It checks the first, and then ever fewer."""
        self._checks.run_if_due(partial(self.check, params, call))

    def check(self, params: PyTree, call: Call) -> bool:
        """Raise unless the sum over a few rows is that of two padded and weighted halves.

        Returns whether that has shown anything.
        """
        dtypes = [leaf.dtype for leaf in (*call.params, *call.sums, *jax.tree.leaves(self._sample))]
        samples = self._random.permutation(SAMPLE_ROWS).reshape(-1, TRIED_ROWS)

        def evaluate(sample: int, noise: float) -> Sums:
            point, rows = _with_noise(params, call, noise), samples[sample % len(samples)]

            def total(rows: np.ndarray, row_weights: list[float]) -> Leaves:
                result = self._call(point, rows, np.array(row_weights, call.weights_dtype))
                if result_forms(result) != (call.sum_names, call.sums):
                    raise Disagreement(_NOT_A_SUM.format(what="fn's result"))
                return [widened(leaf) / row_weights[0] for leaf in jax.tree.leaves(result)]

            weights = part_weights(2, may_overflow=np.float16 in dtypes, noise=noise)
            halves = zip((rows[:3], rows[:0:-1]), weights, strict=True)
            parts = [total(half, [weight, weight, 0]) for half, weight in halves]
            return Sums(total(rows, [1] * TRIED_ROWS), parts)

        # Only the function knows which precision it computes in.
        with np.errstate(all="ignore"):
            found = compare(evaluate, Rounding.of(BFLOAT16_EPSILON), groups=[slice(None)])
        if isinstance(found, Difference):
            raise Disagreement(_NOT_A_SUM.format(what=call.sum_names[found.leaf]))
        return found is Verdict.AGREE

    def _call(self, params: PyTree, rows: np.ndarray, weights: np.ndarray) -> PyTree:
        batch = jax.tree.map(lambda leaf: leaf[rows % len(leaf)], self._sample)
        return self._fn(params, batch, weights)


_NOT_A_SUM = (
    "{what} is not a weighted sum over the rows, so the total would be wrong: a few rows give "
    "another result than their two halves. Multiply each row's term by its weight, and divide by "
    "`count` only on rank 0. If fn draws random numbers, pass check_loss=False."
)


def is_jitted(fn: object) -> bool:
    return isinstance(fn, jax.stages.Wrapped)


def result_forms(result: PyTree) -> tuple[tuple[str, ...], tuple[LeafForm, ...]]:
    """The name and the form of each leaf of a function's result."""
    leaves = jax.tree.leaves_with_path(result)
    names = tuple(f"fn's result{jax.tree_util.keystr(path)}" for path, _ in leaves)
    return names, tuple(LeafForm.of(leaf, "fn's result") for _, leaf in leaves)


def _with_noise(params: PyTree, call: Call, size: float) -> PyTree:
    if not size:
        return params
    leaves, structure = jax.tree.flatten(params)
    noisy: list[Any] = [with_noise(np.asarray(plain(leaf)), size) for leaf in leaves]
    return jax.tree.unflatten(structure, restore(call.params, noisy))
