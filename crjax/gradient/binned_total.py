"""A worker's binned sum over its groups, jitted."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from crjax.protocol import binned_sums


def add(total: list[binned_sums.Bins], segments: list[Any]) -> list[binned_sums.Bins]:
    """`total` is empty at first, and is used up."""
    with jax.enable_x64():
        return _add(total, segments)


def packed(total: list[binned_sums.Bins]) -> list[np.ndarray]:
    with jax.enable_x64():
        return list(map(np.asarray, _packed(total)))


@partial(jax.jit, donate_argnums=0)
def _add(total: list[binned_sums.Bins], segments: list[Any]) -> list[binned_sums.Bins]:
    terms = [binned_sums.split(segment, jnp) for segment in segments]
    return (
        [binned_sums.added(pair, jnp) for pair in zip(total, terms, strict=True)]
        if total
        else terms
    )


@jax.jit
def _packed(total: list[binned_sums.Bins]) -> list[Any]:
    return [binned_sums.packed(bins, jnp) for bins in total]
