"""The weights with which a step's rows went into its sum, under a code that is not exact."""

from typing import NamedTuple

import numpy as np

from crjax.coding.tree import Decodings
from crjax.topology import Topology


class RowWeights(NamedTuple):
    """What the caller needs to know about the weights of a step's rows."""

    total: float
    decoding_error: float
    """The mean of (weight − 1)²."""
    magnitude: float
    """The largest sum of the absolute values of the terms that make up a row's weight."""


def row_weights(topology: Topology, decodings: Decodings, step: int) -> RowWeights:
    """Combine each worker's own weights with the coefficients on its way to the root."""
    sampler, factors, positions = topology.sampler, {0: 1.0}, [0]
    for parent in positions:
        for child, coefficient in decodings.get(parent, {}).items():
            factors[child] = factors[parent] * coefficient
            positions.append(child)
    # The weight is constant between the ends of the shards' ranges, so no array has all the rows.
    ranges = [(0, sampler.rows, 0.0)] + [
        (start, stop, factors[position] * weight)
        for position in positions[1:]
        for start, stop, weight in topology.shards[topology.ranks[position]].ranges
    ]
    edges = np.unique([span[:2] for span in ranges])
    weights, magnitudes = np.zeros((2, len(edges) - 1))
    for start, stop, weight in ranges:
        span = slice(*np.searchsorted(edges, (start, stop)))
        weights[span] += weight
        magnitudes[span] += abs(weight)
    counts = np.diff(edges if sampler.full_batch else np.searchsorted(sampler.draw(step), edges))
    return RowWeights(
        total=float(counts @ weights),
        decoding_error=float(counts @ (weights - 1) ** 2 / counts.sum()),
        magnitude=float(magnitudes.max()),
    )
