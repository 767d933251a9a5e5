"""A scheme as it is laid over ranks and rows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from crjax.coding.allocation import Shard
from crjax.coding.minibatch import Sampler
from crjax.errors import name_ranks
from crjax.schemes import Scheme


class Topology(NamedTuple):
    """What a scheme calls a rank is a seat here. The two differ only once a tree has healed."""

    scheme: Scheme
    sampler: Sampler
    ranks: Sequence[int]  # by seat
    shards: dict[int, Shard]  # by rank

    @classmethod
    def of(cls, scheme: Scheme, sampler: Sampler, ranks: Sequence[int] = ()) -> "Topology":
        ranks, units = ranks or range(scheme.workers + 1), scheme.allocate(sampler.units)
        shards = {ranks[seat]: sampler.shard_of_units(shard) for seat, shard in units.items()}
        return cls(scheme, sampler, ranks, shards)

    def parents(self, workers: int) -> list[int | None]:
        """By rank. None for the root, and for those of the `workers` that have no seat."""
        seated = zip(self.ranks[1:], self.scheme.tree.parents[1:], strict=True)
        parents = {rank: self.ranks[seat] for rank, seat in seated}
        return [parents.get(rank) for rank in range(workers + 1)]

    def covers(self, missing: set[int]) -> bool:
        seats = {seat for seat, rank in enumerate(self.ranks) if rank in missing}
        return 0 in self.scheme.tree.decodings(seats)


def describe_heal(heal: Mapping[str, Any], full: Scheme) -> str:
    workers, spare = heal["workers"], heal["stragglers"]
    absent = [rank for rank, parent in enumerate(heal["parents"]) if rank and parent is None]
    without = f", without {name_ranks(absent)}" if absent else ""
    lowered = f"; stragglers lowered from {full.stragglers} to {spare}" * (spare < full.stragglers)
    return f"{workers} worker{'s' * (workers > 1)}{without}{lowered}"
