"""A scheme's tree, laid over ranks and rows."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypedDict

from crjax.coding.allocation import Shard
from crjax.errors import name_ranks
from crjax.rows.sampler import Sampler
from crjax.schemes import Scheme


class Topology(NamedTuple):
    """Which rank has which position in a scheme's tree, and which shard it holds.

    Each rank has the position of its own number, unless a heal or `on_hosts` has moved it.
    """

    scheme: Scheme
    sampler: Sampler
    ranks: Sequence[int]  # by position
    shards: dict[int, Shard]  # by rank

    @classmethod
    def of(cls, scheme: Scheme, sampler: Sampler, ranks: Sequence[int] = ()) -> "Topology":
        """The scheme's allocation of the sampler's rows to `ranks`, by default to all of them."""
        ranks, units = ranks or range(scheme.workers + 1), scheme.allocate(sampler.units)
        shards = {ranks[position]: sampler.shard_of_units(x) for position, x in units.items()}
        return cls(scheme, sampler, ranks, shards)

    def on_hosts(self, hosts: Mapping[int, str]) -> "Topology":
        """This topology with the copies of a row on different hosts. `hosts` is by rank."""
        scheme, ranks = place_on_hosts(self.scheme, sorted(self.shards), hosts)
        if scheme is self.scheme and ranks == [*self.ranks[1:]]:
            return self
        return Topology.of(scheme, self.sampler, (0, *ranks))

    def usual_shards(self) -> list[tuple[Shard, int]]:
        """`usual_shard` of each worker, by position."""
        nodes, workers = self.scheme.nodes, self.scheme.workers
        return [
            usual_shard(self.shards[rank], nodes.usual_blocks(position), self.sampler, workers)
            for position, rank in enumerate(self.ranks[1:], start=1)
        ]

    def parents(self, workers: int) -> list[int | None]:
        """Each rank's parent: None for the root, and for those of `workers` that are left out."""
        placed = zip(self.ranks[1:], self.scheme.tree.parents[1:], strict=True)
        parents = {rank: self.ranks[parent] for rank, parent in placed}
        return [parents.get(rank) for rank in range(workers + 1)]

    def covers(self, missing: set[int]) -> bool:
        """Whether the root gets its sum without these ranks."""
        positions = {position for position, rank in enumerate(self.ranks) if rank in missing}
        return self.scheme.covers(positions)


def usual_shard(
    held: Shard, blocks: Sequence[int] | None, sampler: Sampler, workers: int
) -> tuple[Shard, int]:
    """The rows that a worker computes when nobody is late, and in how many blocks it gets them."""
    return (sampler.shard_of_blocks(blocks, workers), len(blocks)) if blocks else (held, 1)


def place_on_hosts(
    scheme: Scheme, ranks: Sequence[int], hosts: Mapping[int, str]
) -> tuple[Scheme, list[int]]:
    """`Scheme.on_hosts` for these workers. Returns the scheme, and the ranks by position."""
    if not hosts.keys() >= set(ranks):  # a rank has died before it could name its host
        return scheme, list(ranks)
    scheme, order = scheme.on_hosts([hosts[rank] for rank in ranks])
    return scheme, [ranks[index] for index in order]


class Heal(TypedDict):
    """A change of tree, as the metrics and the manifest record it."""

    workers: int
    stragglers: int
    parents: list[int | None]
    dead: list[int]
    rows_moved: int
    seconds: float


def describe_heal(heal: Heal, full: Scheme) -> str:
    """The healed tree in a few words. `full` is the scheme with all its workers."""
    workers, spare = heal["workers"], heal["stragglers"]
    absent = [rank for rank, parent in enumerate(heal["parents"]) if rank and parent is None]
    text = "1 worker" if workers == 1 else f"{workers} workers"
    if absent:
        text += f", without {name_ranks(absent)}"
    if spare < full.stragglers:
        text += f"; stragglers lowered from {full.stragglers} to {spare}"
    return text
