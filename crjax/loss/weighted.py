"""Weighted means and sums of them, whose numerators and denominators are plain sums over rows."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from crjax.errors import InputError
from crjax.pytrees import PyTree


class _Arithmetic:
    """The operators of `Weighted` and `WeightedSum`, which act on the whole batch's means."""

    __array_ufunc__ = None  # so that a NumPy operand on the left leaves the operation to this class

    def mean(self) -> jax.Array:
        """The value itself, for use in plain JAX."""
        return Terms.of(_as_sum(self)).mean()

    def __add__(self, other: "ArrayLike | _Arithmetic") -> "WeightedSum":
        left, right = _as_sum(self), _as_sum(other)
        return WeightedSum(left.terms + right.terms)

    def __mul__(self, factor: ArrayLike) -> "WeightedSum":
        if isinstance(factor, _Arithmetic) or jnp.ndim(factor):
            raise InputError(
                "A Weighted can be multiplied or divided only by one number. Apply any other "
                "factor to its values."
            )
        return WeightedSum(tuple((old * factor, term) for old, term in _as_sum(self).terms))

    def __truediv__(self, divisor: ArrayLike) -> "WeightedSum":
        return self * (divisor if isinstance(divisor, _Arithmetic) else 1 / divisor)

    def __neg__(self) -> "WeightedSum":
        return self * -1

    def __sub__(self, other: "ArrayLike | _Arithmetic") -> "WeightedSum":
        return self + -_as_sum(other)

    def __rsub__(self, other: ArrayLike) -> "WeightedSum":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Weighted(_Arithmetic):
    """A loss, or a leaf of `aux`, that is Σ weights·values / Σ weights over the whole batch.

    Workers send both sums, and only the root divides, so the result depends on no split. It may be
    added to another loss, or multiplied by a number.

    Args:
        values: an array with the row axis first, and any other axes.
        weights: the same, such as a mask of tokens; or with fewer axes, such as one for each
            row. They get no gradient.

    Examples:
        >>> import crjax, numpy as np
        >>> def loss_fn(w, x):
        ...     return crjax.Weighted(w * x, x > 0) + 0.5 * crjax.Weighted(w * x, x > 2)
        >>> tokens = np.array([[1.0, 2.0, 3.0], [6.0, 0.0, 0.0]])
        >>> f = crjax.coded_value_and_grad(loss_fn, tokens, crjax.MasterWorker(2))
        >>> print(f(1.0)[1], loss_fn(1.0, tokens).mean())
        5.25 5.25
    """

    values: ArrayLike
    weights: ArrayLike


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WeightedSum(_Arithmetic):
    """The result of arithmetic on a `Weighted`."""

    terms: tuple[tuple[ArrayLike, Weighted | ArrayLike], ...]
    """Each term's factor, with a `Weighted`, one number, or one number for each row."""


def _as_sum(value: "ArrayLike | _Arithmetic") -> WeightedSum:
    if isinstance(value, WeightedSum):
        return value
    if isinstance(value, int) and value == 0:  # with which Python's `sum` begins
        return WeightedSum(())
    term: Weighted | ArrayLike = value  # type: ignore[assignment]
    return WeightedSum(((1, term),))


class Ratio(NamedTuple):
    """The numerator and the denominator of a `Weighted`, for each row or summed over rows."""

    totals: PyTree
    weights: PyTree


class Terms(NamedTuple):
    """A `Weighted` or a `WeightedSum` in the form in which it is added up over rows."""

    ratios: tuple[Ratio, ...]
    rest: PyTree = None
    """The sum of the terms that are one number: a penalty, or a mean over the rows."""

    @classmethod
    def of(cls, value: WeightedSum) -> "Terms":
        """The terms for one batch. Those with one number for each row become one more ratio."""
        ratios, numbers, per_row = [], [], []
        for factor, term in value.terms:
            if isinstance(term, Weighted):
                totals, weights = _by_row(term)
                is_one = isinstance(factor, int) and factor == 1
                ratios.append(Ratio(totals if is_one else factor * totals, weights))
            elif jnp.ndim(term) == 0:
                numbers.append(factor * jnp.asarray(term, _wide_dtype(term)))
            elif jnp.shape(term) in [(_rows(value),), (_rows(value), 1)]:
                per_row.append(factor * jnp.ravel(term).astype(_wide_dtype(term)))
            else:
                raise InputError(
                    f"An array of shape {jnp.shape(term)} is added to a Weighted of {_rows(value)} "
                    "rows. Add a mean over the rows, one loss for each row, or a penalty."
                )
        if per_row:
            ratios.append(Ratio(sum(per_row), jnp.ones_like(per_row[0])))
        return cls(tuple(ratios), sum(numbers) if numbers else None)

    def mean(self) -> jax.Array:
        """The value for this one batch."""
        return divided(jax.tree.map(jnp.sum, self), rows=1)

    def divisors(self) -> list[PyTree]:
        """For terms that are summed over rows: the number by which to divide each numerator.

        A ratio with no weight counts as 0. If there is nothing else, the result is NaN.
        """
        weights = [ratio.weights for ratio in self.ratios]
        has_value = self.rest is not None or sum(total != 0 for total in weights) > 0
        return [total + (total == 0) * has_value for total in weights]


def _rows(value: WeightedSum) -> int:
    return next(len(jnp.atleast_1d(x.values)) for _, x in value.terms if isinstance(x, Weighted))


def _wide_dtype(*arrays: ArrayLike) -> jnp.dtype:
    return jnp.promote_types(jnp.result_type(*arrays, float), jnp.float32)


def _by_row(weighted: Weighted) -> Ratio:
    """Each row's part of the two sums, in 32 bits at least."""
    values, weights = map(jnp.asarray, (weighted.values, weighted.weights))
    lengths = list(zip(values.shape, weights.shape, strict=False))
    if not lengths or len(values) != len(weights) or any(1 != a != b != 1 for a, b in lengths):
        raise InputError(
            f"Weighted has values of shape {values.shape} and weights of shape {weights.shape}. "
            "Give both the row axis first, and the same other axes, before any mean or sum."
        )
    dtype, axes = _wide_dtype(values, weights), max(values.ndim, weights.ndim)
    values, weights = jnp.broadcast_arrays(
        *(x.astype(dtype).reshape(x.shape + (1,) * (axes - x.ndim)) for x in (values, weights))
    )
    weights, others = jax.lax.stop_gradient(weights), range(1, axes)
    terms = weights * jnp.where(weights == 0, 0, values)  # padding's loss may well be infinite
    return Ratio(terms.sum(others), weights.sum(others))


def as_terms(outputs: PyTree, rows: int) -> PyTree:
    """A loss's outputs for a batch of `rows` rows, with each `Weighted` as `Terms`."""

    def convert(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, _Arithmetic):
            return leaf
        terms = Terms.of(_as_sum(leaf))
        for ratio in terms.ratios:
            if len(ratio.totals) != rows:
                raise InputError(
                    f"For a batch of {rows} rows, Weighted has values whose first axis has "
                    f"{len(ratio.totals)}. Keep the row axis first, and apart from the others."
                )
        return terms

    return jax.tree.map(convert, outputs, is_leaf=lambda leaf: isinstance(leaf, _Arithmetic))


def loss_terms(loss: PyTree) -> Terms:
    """Any loss as `Terms`. One that is not weighted is the `rest`."""
    return loss if isinstance(loss, Terms) else Terms((), loss)


def divided(sums: PyTree, rows: ArrayLike) -> PyTree:
    """Means from sums over `rows` rows."""

    def mean(leaf: PyTree) -> PyTree:
        terms = loss_terms(leaf)
        parts = [x.totals / y for x, y in zip(terms.ratios, terms.divisors(), strict=True)]
        if terms.rest is not None:
            parts.append(terms.rest / rows)
        return sum(parts[1:], parts[0])

    return jax.tree.map(mean, sums, is_leaf=lambda leaf: isinstance(leaf, Terms))
