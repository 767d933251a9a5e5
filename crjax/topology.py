"""A scheme's tree, laid over ranks and rows."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

from crjax.coding.allocation import Shard
from crjax.coding.minibatch import Sampler
from crjax.errors import name_ranks
from crjax.schemes import Scheme


class Topology(NamedTuple):
    """Which rank has which position in a scheme's tree, and which shard it holds.

    A position is the rank of the same number until a heal forms a tree over fewer ranks.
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

    def parents(self, workers: int) -> list[int | None]:
        """Each rank's parent: None for the root, and for those of `workers` that are left out."""
        placed = zip(self.ranks[1:], self.scheme.tree.parents[1:], strict=True)
        parents = {rank: self.ranks[parent] for rank, parent in placed}
        return [parents.get(rank) for rank in range(workers + 1)]

    def covers(self, missing: set[int]) -> bool:
        """Whether the root gets its sum without these ranks."""
        positions = {position for position, rank in enumerate(self.ranks) if rank in missing}
        return 0 in self.scheme.tree.decodings(positions)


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
    without = f", without {name_ranks(absent)}" if absent else ""
    lowered = f"; stragglers lowered from {full.stragglers} to {spare}" * (spare < full.stragglers)
    return f"{workers} worker{'s' * (workers > 1)}{without}{lowered}"
