"""Weighted means, whose numerator and denominator are each a plain sum over rows."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from crjax.errors import InputError
from crjax.gradient.layout import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Weighted:
    """A loss, or a leaf of `aux`, that is Σ weights·values / Σ weights over the whole batch.

    Workers send both sums, and only the root divides, so the result depends on no split.

    Args:
        values: an array with the row axis first, and any other axes.
        weights: the same, such as a mask of tokens; or with fewer axes, such as one for each
            row. They get no gradient.

    Examples:
        >>> import crjax, numpy as np
        >>> def loss_fn(w, x):
        ...     return crjax.Weighted(w * x, x > 0)
        >>> tokens = np.array([[1.0, 2.0, 3.0], [6.0, 0.0, 0.0]])
        >>> f = crjax.coded_value_and_grad(loss_fn, tokens, crjax.MasterWorker(2))
        >>> print(f(1.0)[1], loss_fn(1.0, tokens).mean())
        3.0 3.0
    """

    values: ArrayLike
    weights: ArrayLike

    def mean(self) -> jax.Array:
        """The weighted mean itself, for use in plain JAX."""
        totals, weights = by_row(self)
        return totals.sum() / weights.sum()


class Ratio(NamedTuple):
    """The numerator and the denominator of a `Weighted`, for each row or summed over rows."""

    totals: PyTree
    weights: PyTree


def by_row(weighted: Weighted) -> Ratio:
    """Each row's part of the two sums, in 32 bits at least."""
    values, weights = map(jnp.asarray, (weighted.values, weighted.weights))
    lengths = list(zip(values.shape, weights.shape, strict=False))
    if not lengths or len(values) != len(weights) or any(1 != a != b != 1 for a, b in lengths):
        raise InputError(
            f"Weighted has values of shape {values.shape} and weights of shape {weights.shape}. "
            "Give both the row axis first, and the same other axes, before any mean or sum."
        )
    dtype = jnp.promote_types(jnp.result_type(values, weights, float), jnp.float32)
    axes = max(values.ndim, weights.ndim)
    values, weights = jnp.broadcast_arrays(
        *(x.astype(dtype).reshape(x.shape + (1,) * (axes - x.ndim)) for x in (values, weights))
    )
    weights, others = jax.lax.stop_gradient(weights), range(1, axes)
    terms = weights * jnp.where(weights == 0, 0, values)  # padding's loss may well be infinite
    return Ratio(terms.sum(others), weights.sum(others))


def as_ratios(outputs: PyTree, rows: int) -> PyTree:
    """A loss's outputs for a batch of `rows` rows, with each `Weighted` as a `Ratio`."""

    def convert(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, Weighted):
            return leaf
        if len((ratio := by_row(leaf)).totals) != rows:
            raise InputError(
                f"For a batch of {rows} rows, Weighted has values of shape "
                f"{jnp.shape(leaf.values)}. Keep the row axis first, and apart from the others."
            )
        return ratio

    return jax.tree.map(convert, outputs, is_leaf=lambda leaf: isinstance(leaf, Weighted))


def divided(sums: PyTree, rows: ArrayLike) -> PyTree:
    """Means from sums over `rows` rows."""

    def mean(leaf: PyTree) -> PyTree:
        return leaf.totals / leaf.weights if isinstance(leaf, Ratio) else leaf / rows

    return jax.tree.map(mean, sums, is_leaf=lambda leaf: isinstance(leaf, Ratio))
