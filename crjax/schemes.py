"""The schemes. Each is a tree with a code at every parent, an allocation, and its nodes."""

import copy
import warnings
from collections.abc import Collection, Sequence
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crjax.coding.allocation import Shard, allocate
from crjax.coding.code_interface import Code, config_block
from crjax.coding.custom_code import CustomCode
from crjax.coding.host_positions import spread_over_hosts
from crjax.coding.parent_codes import (
    MAX_AUTO_AMPLIFICATION,
    CodedGroup,
    Group,
    ParentCode,
    make_code,
)
from crjax.coding.placement import Placement
from crjax.coding.scheme_arguments import (
    CheckedCode,
    check_code,
    check_stragglers,
    check_workers,
    stragglers_beside,
    tree_size,
    tree_workers,
)
from crjax.coding.tree import Tree, tree_shapes
from crjax.errors import InputError, whole_number
from crjax.protocol.allreduce import AllReduceNodes
from crjax.protocol.coded import CodedNodes
from crjax.protocol.hedged.nodes import HedgedNodes
from crjax.protocol.node import Nodes

# Rounding errors that decoding may cause, as parts of the gradient.
MOST_ROUNDING_ERROR = 1e-3  # beyond it, `auto` changes its code, and a chosen code gets a warning
REFUSED_ROUNDING_ERROR = 0.1


class Scheme:
    """The base class of the schemes. Ranks are numbered breadth first; the root is rank 0.

    Args:
        settings: the subclass's arguments. They decide `==`, and form its block in a config.
    """

    name: str
    exact = True
    nodes: Nodes = CodedNodes()
    """The state machines by which its ranks run a round."""
    stragglers = 0
    plain_sums = False  # whether `with_plain_sums` made it; the trees of a heal then follow suit

    def __init__(self, tree: Tree, **settings: object) -> None:
        self.tree = tree
        self._settings = settings
        if self.has_custom_code:
            self.exact = tree.codes[0].exact

    @property
    def has_custom_code(self) -> bool:
        """Whether its parents decode with a user's `Code`."""
        return self.tree.codes[0].is_custom

    @property
    def workers(self) -> int:
        """The paper's N."""
        return self.tree.workers

    @property
    def load(self) -> Fraction:
        """The largest share of the rows that one worker computes: the paper's r."""
        return 1 / self.tree.capacities[0]

    @property
    def storage(self) -> Fraction:
        """The largest share of the rows that one worker holds."""
        return self.load

    @property
    def has_unit_weights(self) -> bool:
        """Whether every weight and coefficient is 1, so that decoding is plain addition."""
        groups = (group for code in set(self.tree.codes) for group in code.groups)
        return self.plain_sums or all(type(group) is Group for group in groups)

    def parent(self, rank: int) -> int | None:
        """The parent of `rank` in the tree; None for the root."""
        return self.tree.parents[rank] if self._known(rank) else None

    def children(self, rank: int) -> tuple[int, ...]:
        """The children of `rank` in the tree."""
        return tuple(self.tree.children(self._known(rank)))

    def allocate(self, rows: int) -> dict[int, Shard]:
        """Each worker's shard of a data set of `rows` rows, by its rank in the full tree.

        With `group_size`, it is called with the number of groups, and divides those.
        """
        return allocate(self.tree, whole_number("rows", rows, least=1))

    def to_config(self) -> dict[str, Any]:
        """The `scheme` block of a config that gives this scheme."""
        block = {"name": self.name, **self._settings}
        if isinstance(code := block.get("code"), Code):
            block["code"] = config_block(code)
        return block

    def with_plain_sums(self) -> "Scheme":
        """This scheme as `reproducible` runs it: every row has the weight 1, wherever it is."""
        if not self.exact:
            raise InputError(
                f"reproducible does not go with {self}, whose gradient depends on who was late. "
                "Choose an exact scheme."
            )
        plain = copy.copy(self)
        plain.plain_sums = True
        if self.has_unit_weights:
            return plain
        if isinstance(code := self._settings.get("code"), Code):
            plain.tree = self._make_tree(code, plain_sums=True)
            return plain
        if code != "auto":
            raise InputError(
                "reproducible does not go with a cyclic code or an encoding matrix, whose rounding "
                "depends on who was late. Use scheme.code=auto."
            )
        plain.tree = self._make_tree("repetition")
        return plain

    def for_precision(self, epsilon: float) -> "Scheme":
        """This scheme for a loss whose coarsest floats have this spacing.

        If its cyclic groups would magnify that rounding too much, `auto` does without them. That
        includes those which a heal may form.
        """
        code = self._settings.get("code")
        error = epsilon * max(self.tree.amplification, MAX_AUTO_AMPLIFICATION)
        is_too_coarse = isinstance(code, str) and code == "auto" and error > MOST_ROUNDING_ERROR
        return self.with_plain_sums() if is_too_coarse and not self.plain_sums else self

    def check_precision(self, epsilon: float, subject: str) -> None:
        """Refuse or warn if decoding magnifies the rounding of floats of this spacing too much."""
        growth = self.tree.amplification
        if growth == 1 or growth * epsilon <= MOST_ROUNDING_ERROR:
            return
        message = (
            f"{self} can magnify the rounding of {subject} {growth:.3g} times, to "
            f"{growth * epsilon:.1%} of the sum. Use float32 or float64, or else HedgedReduce "
            'or code="repetition".'
        )
        if growth * epsilon > REFUSED_ROUNDING_ERROR:
            raise InputError(message)
        warnings.warn(message, stacklevel=2)

    def over(self, workers: int) -> "Scheme":
        """This scheme rebuilt for `workers` workers, with a lower tolerance if too few remain.

        `heal` calls it, and refuses a scheme that does not override it.
        """
        raise InputError(
            f"heal forms new trees, and {self} has none. Use CodedReduce (cr) or HedgedReduce "
            "(hr), with depth=1 for a single layer; or survive_crashes in place of heal."
        )

    def on_hosts(self, hosts: Sequence[str]) -> tuple["Scheme", Sequence[int]]:
        """How to keep the copies of a row on different hosts, given the host of each worker.

        Returns the scheme to run, and for each of its workers' positions an index into `hosts`.
        Under a `Code` the workers keep their positions, since it may be made for their speeds.
        """
        if self.exact and self.stragglers and len(set(hosts)) > 1:
            return self, spread_over_hosts(self.tree, hosts)
        return self, range(self.workers)

    def covers(self, missing: Collection[int]) -> bool:
        """Whether the root gets its sum without the workers at these positions."""
        return 0 in self.tree.decodings(missing)

    def _make_tree(self, code: CheckedCode, plain_sums: bool = False) -> Tree:
        """This scheme's tree with another code. Only a scheme that takes a `code` needs it."""
        raise NotImplementedError

    def _known(self, rank: int) -> int:
        if whole_number("rank", rank, least=0) > self.workers:
            raise InputError(f"There is no rank {rank}: the workers are 1 to {self.workers}.")
        return rank

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in self._settings.items())
        return f"{type(self).__name__}({settings})"

    def __eq__(self, other: object) -> bool:
        # Two codes with one name may differ, as when a notebook's cell is edited.
        if not isinstance(other, Scheme) or repr(self) != repr(other):
            return False
        return type(self._settings.get("code")) is type(other._settings.get("code"))

    def __hash__(self) -> int:
        return hash(repr(self))


class CodedReduce(Scheme):
    """A tree in which every parent gets the exact sum without its slowest children.

    From Reisizadeh, Prakash, Pedarsani and Avestimehr, "CodedReduce: A Fast and Robust Framework
    for Gradient Aggregation in Distributed Learning". The load is their Theorem 1:
    1 / (q + q² + … + qᴸ) with q = n/(s+1).

    Args:
        fanout: children of a parent (n).
        depth: layers of workers (L); 2 by default.
        stragglers: children that each parent can do without (s); 1 by default. A `Code` takes none.
        code: "auto", "repetition", "cyclic", an encoding matrix B with a row per child, or a
            `Code`. Every parent uses it.
        workers: any number of workers (N), in place of `depth`. The last layer is then part full.

    Examples:
        >>> scheme = CodedReduce(fanout=3, depth=2, stragglers=1)
        >>> scheme.workers, scheme.load, scheme.children(1)
        (12, Fraction(4, 15), (4, 5, 6))
    """

    name = "cr"

    def __init__(
        self,
        fanout: int = 3,
        depth: int | None = None,
        stragglers: int | None = None,
        code: str | ArrayLike | Code = "auto",
        *,
        workers: int | None = None,
    ) -> None:
        stragglers = stragglers_beside(code, stragglers)
        self.fanout = whole_number("scheme.fanout", fanout, least=1)
        self.stragglers = check_stragglers(stragglers, self.fanout, "fanout")
        self.code = check_code(code, self.fanout, self.stragglers, "fanout")
        self._size = tree_workers(self.fanout, depth, stragglers, workers)
        tree = self._make_tree(self.code)
        self.depth = tree.depth
        size = tree_size(tree, self.fanout)
        super().__init__(tree, fanout=self.fanout, **size, **_code_settings(self.code, stragglers))

    def over(self, workers: int) -> Scheme:
        if not isinstance(self.code, str):
            raise InputError(
                "heal does not go with an encoding matrix or a Code, which may fit only one number "
                "of children. Use scheme.code=auto or cyclic, or survive_crashes in place of heal."
            )
        if workers == self.workers:
            return self
        spare = min(self.stragglers, workers - 1)
        divides = self.code != "repetition" or self.fanout % (spare + 1) == 0
        fewer = CodedReduce(
            self.fanout, None, spare, self.code if divides else "auto", workers=workers
        )
        return fewer.with_plain_sums() if self.plain_sums or not divides else fewer

    def _make_tree(self, code: CheckedCode, plain_sums: bool = False) -> Tree:
        code_for = cache(lambda size: _code(code, size, self.stragglers, plain_sums))
        layouts = list(tree_shapes(self._size, self.fanout, self.stragglers + 1))
        if isinstance(code, Code):  # it may fit only some numbers of children, such as `fanout`
            del layouts[1:]
        trees = (Tree(list(map(code_for, sizes))) for sizes in dict.fromkeys(map(tuple, layouts)))
        return max(trees, key=lambda tree: tree.capacities[0])


class HedgedReduce(Scheme):
    """CodedReduce's tree and guarantee, with each row computed once unless its worker is late.

    Rows are held s+1 times under every parent, all with weight 1. During each round the root moves
    work from slow workers to others that hold the same rows. The load is 1/N, and a worker of layer
    l holds about (s+1)ˡ/N of the rows. The tree only places the rows: models and sums travel along
    routes that the root forms from the workers that answer.

    Args:
        fanout: children of a parent (n).
        depth: layers of workers (L); 2 by default.
        stragglers: children that each parent can do without (s).
        workers: any number of workers (N), in place of `depth`. The last layer is then part full.

    Examples:
        >>> scheme = HedgedReduce(fanout=4, depth=2, stragglers=1)
        >>> scheme.workers, scheme.load, scheme.storage
        (20, Fraction(1, 20), Fraction(1, 5))
    """

    name = "hr"
    nodes = HedgedNodes()

    def __init__(
        self,
        fanout: int = 3,
        depth: int | None = None,
        stragglers: int = 1,
        *,
        workers: int | None = None,
    ) -> None:
        self.fanout = whole_number("scheme.fanout", fanout, least=1)
        self.stragglers = check_stragglers(stragglers, self.fanout, "fanout")
        workers = tree_workers(self.fanout, depth, stragglers, workers)
        *_, most_even = tree_shapes(workers, self.fanout, self.stragglers + 1)
        code = cache(lambda size: ParentCode([Group(size, needed=size - self.stragglers)]))
        tree = Tree([*map(code, most_even)])
        self.depth = tree.depth
        size = tree_size(tree, self.fanout)
        super().__init__(tree, fanout=self.fanout, **size, stragglers=self.stragglers)

    @property
    def load(self) -> Fraction:
        """The share of the rows that each worker computes when nobody is late."""
        return Fraction(1, self.workers)

    @property
    def storage(self) -> Fraction:
        placement = Placement.of(self.tree)
        return Fraction(max(map(len, placement.held.values())), placement.blocks)

    def allocate(self, rows: int) -> dict[int, Shard]:
        return Placement.of(self.tree).allocate(whole_number("rows", rows, least=1))

    def over(self, workers: int) -> Scheme:
        if workers == self.workers:
            return self
        return HedgedReduce(self.fanout, None, min(self.stragglers, workers - 1), workers=workers)

    def on_hosts(self, hosts: Sequence[str]) -> tuple[Scheme, Sequence[int]]:
        # Any two siblings share blocks, so the blocks have to move and not the workers.
        placed = copy.copy(self)
        placed.tree = self.tree.on_hosts(hosts)
        return placed if len(set(hosts)) > 1 else self, range(self.workers)

    def covers(self, missing: Collection[int]) -> bool:
        if self.tree.hosts:
            return Placement.of(self.tree).covers(missing)
        return super().covers(missing)


class GradientCoding(Scheme):
    """One coded layer: the root gets the exact sum without any `stragglers` (S) of the workers.

    From Tandon, Lei, Dimakis and Karampatziakis, "Gradient Coding: Avoiding Stragglers in
    Distributed Learning". The load is (S+1)/N.

    Args:
        workers: how many there are (N).
        stragglers: workers that the root can do without (S); 1 by default. A `Code` takes none.
        code: as for `CodedReduce`.

    Examples:
        >>> GradientCoding(workers=12, stragglers=3).load
        Fraction(1, 3)
    """

    name = "gc"

    def __init__(
        self, workers: int, stragglers: int | None = None, code: str | ArrayLike | Code = "auto"
    ) -> None:
        workers, stragglers = check_workers(workers), stragglers_beside(code, stragglers)
        self.stragglers = check_stragglers(stragglers, workers, "workers")
        self.code = check_code(code, workers, self.stragglers, "workers")
        tree = Tree([_code(self.code, workers, self.stragglers)])
        super().__init__(tree, workers=workers, **_code_settings(self.code, stragglers))

    def _make_tree(self, code: CheckedCode, plain_sums: bool = False) -> Tree:
        return Tree([_code(code, self.workers, self.stragglers, plain_sums)])


class MasterWorker(Scheme):
    """No code: the rows are split evenly, and the root waits for every worker.

    Args:
        workers: how many there are (N). The load is 1/N.

    Examples:
        >>> MasterWorker(3).allocate(6)[2].rows
        array([2, 3])
    """

    name = "umw"

    def __init__(self, workers: int) -> None:
        workers = check_workers(workers)
        super().__init__(Tree([make_code("repetition", workers, 0)]), workers=workers)


class AllReduce(MasterWorker):
    """The rows are split evenly, and MPI's allreduce adds up the gradients.

    In training every worker applies the update itself, so no model is sent down.

    Args:
        workers: how many there are (N). The load is 1/N, and no straggler is tolerated.

    Examples:
        >>> AllReduce(8).load
        Fraction(1, 8)
    """

    name = "rar"
    nodes = AllReduceNodes()


class IgnoreStragglers(Scheme):
    """Not exact: the root averages over the rows of the first N − `stragglers` workers.

    Args:
        workers: how many there are (N). The load is 1/N.
        stragglers: workers whose rows are left out of each step.

    Examples:
        >>> import crjax
        >>> f = crjax.coded_value_and_grad(lambda w, x: w * x, np.arange(3.0), IgnoreStragglers(3))
        >>> print(f(1.0, missing=[1])[1])  # the mean of 1 and 2
        1.5
    """

    name = "sgd"
    exact = False

    def __init__(self, workers: int, stragglers: int = 1) -> None:
        workers = check_workers(workers)
        self.stragglers = check_stragglers(stragglers, workers, "workers")
        group = Group(workers, needed=workers - self.stragglers)
        group.share = Fraction(1, workers)
        super().__init__(Tree([ParentCode([group])]), workers=workers, stragglers=self.stragglers)

    def allocate(self, rows: int) -> dict[int, Shard]:
        return MasterWorker(self.workers).allocate(rows)


SCHEMES: dict[str, type[Scheme]] = {
    kind.name: kind
    for kind in (
        CodedReduce,
        HedgedReduce,
        GradientCoding,
        MasterWorker,
        AllReduce,
        IgnoreStragglers,
    )
}
"""The schemes that a config can name."""


def _code_settings(code: CheckedCode, stragglers: int) -> dict[str, object]:
    return ({} if isinstance(code, Code) else {"stragglers": int(stragglers)}) | {"code": code}


def _code(
    code: CheckedCode, children: int, stragglers: int, plain_sums: bool = False
) -> ParentCode:
    if isinstance(code, Code):
        return CustomCode(code, children, plain_sums)
    if isinstance(code, str):
        return make_code(code, children, stragglers)
    if len(code) != children:
        raise InputError("An encoding matrix needs a full tree. Give depth in place of workers.")
    return ParentCode([CodedGroup(children, stragglers, np.array(code))])
