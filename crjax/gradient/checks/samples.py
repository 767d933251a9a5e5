"""Sample rows, parameters and tolerances for comparing two ways of computing a loss."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from crjax.gradient.inputs import Inputs
from crjax.gradient.layout import Leaves

_SEARCHED_BYTES = 16 << 20  # of each array, so that a large memory map stays mostly unread
_NOISE_PERIOD = 4099  # a prime, so that the repeated noise lines up with no axis of an array


class Tolerances(NamedTuple):
    """The relative differences that rounding can explain."""

    values: float
    gradients: float  # larger, since rounding can flip a ReLU


_TOLERANCES = {16: Tolerances(5e-2, 3e-1), 32: Tolerances(1e-4, 2e-2), 64: Tolerances(1e-9, 1e-7)}


def tolerances(bits: int) -> Tolerances:
    """The tolerances for a loss whose narrowest float has this many bits."""
    return _TOLERANCES[max(16, bits)]


def sample_rows(
    columns: Leaves, count: int, random: np.random.Generator, *, with_extremes: bool = True
) -> np.ndarray:
    """The numbers of `count` rows, drawn at random.

    With `with_extremes`, up to half of them are instead the rows in which some column is largest
    or smallest. These are the likeliest to show a difference, as a row of a rare class would.
    """
    extremes: list[int] = []
    in_memory = [column for column in columns if isinstance(column, np.ndarray)]
    for column in sorted(in_memory if with_extremes else [], key=lambda column: column.nbytes):
        stride = 1 + column.nbytes // _SEARCHED_BYTES
        with np.errstate(all="ignore"):
            sums = np.asarray(column[::stride].real, np.float32).sum(tuple(range(1, column.ndim)))
        if len(finite := np.flatnonzero(np.isfinite(sums))):
            extremes += [*stride * finite[[sums[finite].argmax(), sums[finite].argmin()]]]
    rows = len(columns[0])
    drawn = random.choice(rows, min(count, rows), replace=False)
    chosen = dict.fromkeys([*extremes[: (count + 1) // 2], *drawn])
    return random.permutation(np.resize([*chosen][:count], count)).astype(np.uint32)


def perturbed(
    inputs: Inputs, leaves: Leaves, random: np.random.Generator, *, keep_signs: bool
) -> Leaves:
    """The leaves, with noise on the parameters.

    At zero or at an optimum, different computations often agree by accident. `keep_signs` makes
    the noise relative, which suits parameters such as variances.
    """
    params = zip(leaves[: inputs.trained], inputs.shapes, strict=False)
    noisy = [_with_noise(leaf, like.dtype, random, keep_signs) for leaf, like in params]
    others = zip(leaves[inputs.trained :], inputs.shapes[inputs.trained :], strict=False)
    return noisy + [x if isinstance(x, jax.Array) else np.asarray(x, s.dtype) for x, s in others]


def _with_noise(
    leaf: ArrayLike, dtype: np.dtype, random: np.random.Generator, keep_signs: bool
) -> np.ndarray:
    values = np.asarray(leaf if hasattr(leaf, "dtype") else jnp.asarray(leaf), dtype)
    noise = 0.1 * random.standard_normal(_NOISE_PERIOD).astype(dtype)
    if keep_signs and values.any():
        return np.asarray(values * np.resize(1 + noise, values.shape))
    sample = values.ravel()[:: 1 + values.size // _NOISE_PERIOD]
    size = np.abs(sample).mean() if sample.any() else max(1, values.size) ** -0.5
    result = np.resize((size * noise).astype(dtype), values.shape)
    result += values
    return result


def differ(expected: np.ndarray, actual: np.ndarray, tolerance: float) -> bool:
    """Whether any entry differs by more than `tolerance`. False unless `expected` is all finite."""
    with np.errstate(invalid="ignore"):
        close = (np.abs(expected - actual) <= tolerance) & np.isfinite(actual)
    return bool(np.isfinite(expected).all() and not close.all())
