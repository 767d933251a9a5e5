"""Minibatches that every holder of a row agrees on, without a message."""

from dataclasses import dataclass

import numpy as np

from crjax.coding.allocation import Shard
from crjax.errors import InputError, whole_number


@dataclass(frozen=True)
class Sampler:
    """Cuts the rows into `size` strata, turned by a random offset, and draws one row from each.

    The turn makes every row equally likely. The strata give each shard its fair part of the batch,
    whatever the scheme, so the load stays even and the batch depends on (seed, step) alone.
    """

    rows: int
    size: int
    seed: int

    @property
    def whole(self) -> bool:
        return self.size == self.rows

    def draw(self, step: int) -> np.ndarray:
        """This step's rows, in ascending order."""
        if self.whole:
            return np.arange(self.rows)
        random = np.random.default_rng([self.seed, 4, step])
        edges = np.arange(self.size + 1) * self.rows // self.size
        drawn = random.integers(edges[:-1], edges[1:]) + random.integers(self.rows)
        return np.sort(drawn % self.rows)

    def most_rows(self, shard: Shard) -> int:
        """No step draws more of the shard's rows than this."""
        lengths: list[int] = []
        end = None
        for start, stop, _ in shard.runs:
            lengths.append((lengths.pop() if start == end else 0) + stop - start)
            end = stop
        # A range meets at most one stratum more than it has edges inside it.
        return sum(min(n, 1 - (1 - n) * self.size // self.rows) for n in lengths)


def make_sampler(rows: int, batch_size: int | None, seed: int) -> Sampler:
    size = rows if batch_size is None else whole_number("batch_size", batch_size, least=1)
    if size > rows:
        raise InputError(f"batch_size is {size}, but there are only {rows} rows. Lower it.")
    return Sampler(rows, size, whole_number("seed", seed, least=0))


def places_in(shard: Shard, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions, ids and weights of those of the ascending `rows` that the shard holds."""
    places, ids, weights, offset = [np.arange(0)], [np.arange(0)], [np.zeros(0)], 0
    for start, stop, weight in shard.runs:
        held = rows[slice(*np.searchsorted(rows, [start, stop]))]
        places.append(held - start + offset)
        ids.append(held)
        weights.append(np.full(len(held), weight))
        offset += stop - start
    return np.concatenate(places), np.concatenate(ids), np.concatenate(weights)
