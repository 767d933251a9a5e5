"""Rows and parameters on which two ways of computing a loss are likely to disagree, if they do."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from crjax.gradient.inputs import Inputs

_SEARCHED_BYTES = 16 << 20  # of each array, so that a large memory map stays mostly unread
_NOISE = 4099  # a prime, so that the noise repeats in step with no axis

# For values and for gradients, by the narrowest float that the loss computes with. Gradients get
# more room, since rounding can flip a ReLU.
_TOLERANCES = {16: (5e-2, 3e-1), 32: (1e-4, 2e-2), 64: (1e-9, 1e-7)}


def tolerances(bits: int) -> tuple[float, float]:
    return _TOLERANCES[max(16, bits)]


def telling_rows(columns: list[Any], rows: int, count: int, random: Any) -> np.ndarray:
    """Up to half are the extremes of an array, such as a rare class. The rest are drawn."""
    extremes: list[int] = []
    in_memory = (column for column in columns if isinstance(column, np.ndarray))
    for column in sorted(in_memory, key=lambda column: column.nbytes):
        stride = 1 + column.nbytes // _SEARCHED_BYTES
        with np.errstate(all="ignore"):
            sums = np.asarray(column[::stride].real, np.float32).sum(tuple(range(1, column.ndim)))
        if len(finite := np.flatnonzero(np.isfinite(sums))):
            extremes += [*stride * finite[[sums[finite].argmax(), sums[finite].argmin()]]]
    drawn = random.choice(rows, min(count, rows), replace=False)
    chosen = dict.fromkeys([*extremes[: (count + 1) // 2], *drawn])
    return random.permutation(np.resize([*chosen][:count], count)).astype(np.uint32)


def perturbed(inputs: Inputs, leaves: list[Any], random: Any, keep_signs: bool) -> list[Any]:
    """With parameters near the user's. At zero or at an optimum, too much agrees by accident.

    `keep_signs` suits parameters such as variances.
    """
    params = zip(leaves[: inputs.trained], inputs.shapes, strict=False)
    near = [_near(leaf, like.dtype, random, keep_signs) for leaf, like in params]
    others = zip(leaves[inputs.trained :], inputs.shapes[inputs.trained :], strict=False)
    return near + [x if isinstance(x, jax.Array) else np.asarray(x, s.dtype) for x, s in others]


def _near(leaf: Any, dtype: Any, random: np.random.Generator, keep_signs: bool) -> np.ndarray:
    values = np.asarray(leaf if hasattr(leaf, "dtype") else jnp.asarray(leaf), dtype)
    noise = 0.1 * random.standard_normal(_NOISE).astype(dtype)
    if keep_signs and values.any():
        return np.asarray(values * np.resize(1 + noise, values.shape))
    sample = values.ravel()[:: 1 + values.size // _NOISE]
    size = np.abs(sample).mean() if sample.any() else max(1, values.size) ** -0.5
    result = np.resize((size * noise).astype(dtype), values.shape)
    result += values
    return result


def differ(expected: np.ndarray, actual: np.ndarray, tolerance: float) -> bool:
    """Where `expected` is not finite, there is nothing to compare with."""
    with np.errstate(invalid="ignore"):
        close = (np.abs(expected - actual) <= tolerance) & np.isfinite(actual)
    return bool(np.isfinite(expected).all() and not close.all())
