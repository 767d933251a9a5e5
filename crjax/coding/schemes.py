"""Schemes: a tree, an allocation, and each parent's rule, behind one small interface."""

from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crjax.coding.allocation import Shard, allocate
from crjax.coding.codes import CODES, Code, CodedGroup, Group, make_code
from crjax.coding.placement import Placement
from crjax.coding.tree import Tree, family_sizes
from crjax.errors import InputError, suggestion, whole_number

MOST_WORKERS = 100_000


class Scheme:
    """What every scheme offers. Ranks are numbered breadth first; the root is rank 0."""

    name: str
    exact = True
    allreduce = False
    hedged = False
    stragglers = 0

    def __init__(self, tree: Tree, **settings: Any) -> None:
        self.tree = tree
        self._settings = settings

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

    def parent(self, rank: int) -> int | None:
        """The rank that `rank` answers to; None for the root."""
        return self.tree.parents[rank] if self._known(rank) else None

    def children(self, rank: int) -> tuple[int, ...]:
        """The ranks that answer to `rank`."""
        return tuple(self.tree.children(self._known(rank)))

    def allocate(self, rows: int) -> dict[int, Shard]:
        """Each worker's shard of a data set of `rows` rows, by rank."""
        return allocate(self.tree, whole_number("rows", rows, least=1))

    def to_config(self) -> dict[str, Any]:
        """The `scheme` block of a config that gives this scheme."""
        return {"name": self.name, **self._settings}

    def _known(self, rank: int) -> int:
        if whole_number("rank", rank, least=0) > self.workers:
            raise InputError(f"There is no rank {rank}: the workers are 1 to {self.workers}.")
        return rank

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in self._settings.items())
        return f"{type(self).__name__}({settings})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scheme) and repr(self) == repr(other)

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
        stragglers: children that each parent can do without (s).
        code: "auto", "repetition", "cyclic", or an encoding matrix B with a row per child.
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
        stragglers: int = 1,
        code: str | ArrayLike = "auto",
        *,
        workers: int | None = None,
    ) -> None:
        self.fanout = whole_number("scheme.fanout", fanout, least=1)
        self.stragglers = _check_stragglers(stragglers, self.fanout, "fanout")
        self.code = _check_code(code, self.fanout, self.stragglers, "fanout")
        workers = _tree_workers(self.fanout, depth, stragglers, workers)
        code_for = cache(lambda size: _code(self.code, size, self.stragglers))
        seatings = dict.fromkeys(map(tuple, family_sizes(workers, self.fanout, stragglers + 1)))
        trees = (Tree(list(map(code_for, sizes))) for sizes in seatings)
        tree = max(trees, key=lambda tree: tree.capacities[0])
        self.depth = tree.depth
        size = _tree_size(tree, self.fanout)
        super().__init__(
            tree, fanout=self.fanout, **size, stragglers=self.stragglers, code=self.code
        )


class HedgedReduce(Scheme):
    """CodedReduce's tree and guarantee, with each row computed once unless its worker is late.

    Rows are held s+1 times under every parent, all with weight 1. The root moves work away from
    ranks that stay slow, and a parent asks a child's siblings for its rows when it is overdue. The
    load is 1/N, and a worker of layer l holds about (s+1)ˡ/N of the rows.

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
    hedged = True

    def __init__(
        self,
        fanout: int = 3,
        depth: int | None = None,
        stragglers: int = 1,
        *,
        workers: int | None = None,
    ) -> None:
        self.fanout = whole_number("scheme.fanout", fanout, least=1)
        self.stragglers = _check_stragglers(stragglers, self.fanout, "fanout")
        workers = _tree_workers(self.fanout, depth, stragglers, workers)
        *_, most_even = family_sizes(workers, self.fanout, self.stragglers + 1)
        code = cache(lambda size: Code([Group(size, needed=size - self.stragglers)]))
        tree = Tree([*map(code, most_even)])
        self.depth = tree.depth
        size = _tree_size(tree, self.fanout)
        super().__init__(tree, fanout=self.fanout, **size, stragglers=self.stragglers)

    @property
    def load(self) -> Fraction:
        """The share of the rows that each worker computes on a good day."""
        return Fraction(1, self.workers)

    @property
    def storage(self) -> Fraction:
        placement = Placement.of(self.tree)
        return Fraction(max(map(len, placement.held.values())), placement.blocks)

    def allocate(self, rows: int) -> dict[int, Shard]:
        return Placement.of(self.tree).allocate(whole_number("rows", rows, least=1))


class GradientCoding(Scheme):
    """One coded layer: the root gets the exact sum without any `stragglers` (S) of the workers.

    From Tandon, Lei, Dimakis and Karampatziakis, "Gradient Coding: Avoiding Stragglers in
    Distributed Learning". The load is (S+1)/N.

    Args:
        workers: how many there are (N).
        stragglers: workers that the root can do without (S).
        code: as for `CodedReduce`.

    Examples:
        >>> GradientCoding(workers=12, stragglers=3).load
        Fraction(1, 3)
    """

    name = "gc"

    def __init__(self, workers: int, stragglers: int = 1, code: str | ArrayLike = "auto") -> None:
        workers = _check_workers(workers)
        self.stragglers = _check_stragglers(stragglers, workers, "workers")
        self.code = _check_code(code, workers, self.stragglers, "workers")
        tree = Tree([_code(self.code, workers, self.stragglers)])
        super().__init__(tree, workers=workers, stragglers=self.stragglers, code=self.code)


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
        workers = _check_workers(workers)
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
    allreduce = True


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
        workers = _check_workers(workers)
        self.stragglers = _check_stragglers(stragglers, workers, "workers")
        group = Group(workers, needed=workers - self.stragglers)
        group.share = Fraction(1, workers)
        super().__init__(Tree([Code([group])]), workers=workers, stragglers=self.stragglers)

    def allocate(self, rows: int) -> dict[int, Shard]:
        return MasterWorker(self.workers).allocate(rows)


def _check_workers(workers: int) -> int:
    if whole_number("scheme.workers", workers, least=1) > MOST_WORKERS:
        raise InputError(f"scheme.workers is {workers:,}. The limit is {MOST_WORKERS:,}.")
    return int(workers)


def _tree_workers(fanout: int, depth: int | None, stragglers: int, workers: int | None) -> int:
    if depth is not None or workers is None:
        depth = whole_number("scheme.depth", 2 if depth is None else depth, least=1)
        regular = _regular_workers(fanout, depth)
        if workers not in (None, regular):
            raise InputError(
                f"scheme.depth {depth} makes {regular} workers, but scheme.workers is "
                f"{workers}. Give only one of the two."
            )
        workers = regular
    _check_stragglers(stragglers, _check_workers(workers), "workers")
    return int(workers)


def _tree_size(tree: Tree, fanout: int) -> dict[str, int]:
    full = tree.workers == sum(fanout**layer for layer in range(1, tree.depth + 1))
    return {"depth": tree.depth} if full else {"workers": tree.workers}


def _regular_workers(fanout: int, depth: int) -> int:
    workers = 0
    for _ in range(depth):
        workers = (workers + 1) * fanout
        if workers > MOST_WORKERS:
            raise InputError(
                f"A tree with fanout {fanout} and depth {depth} has more than {MOST_WORKERS:,} "
                "workers, which is the limit. Use a smaller scheme.fanout or scheme.depth."
            )
    return workers


def _check_stragglers(stragglers: int, children: int, key: str) -> int:
    if whole_number("scheme.stragglers", stragglers, least=0) >= children:
        raise InputError(
            f"scheme.stragglers is {stragglers}, but a parent with {children} children "
            f"(scheme.{key}) has to hear from at least one. "
            f"Lower scheme.stragglers to {children - 1} or less, or raise scheme.{key}."
        )
    return int(stragglers)


def _check_code(code: Any, children: int, stragglers: int, key: str) -> str | list[list[float]]:
    if not isinstance(code, str):
        matrix = np.asarray(code)
        if matrix.ndim != 2 or len(matrix) != children or matrix.dtype.kind not in "iuf":
            raise InputError(
                f"scheme.code must be one of {', '.join(CODES)}, or a matrix of numbers with a "
                f"row for each of the {children} children."
            )
        return matrix.astype(float).tolist()
    if code not in CODES:
        raise InputError(f"scheme.code {code!r} is unknown. {suggestion(code, CODES)}")
    if code == "repetition" and children % (stragglers + 1):
        raise InputError(
            f"The repetition code forms groups of stragglers + 1 = {stragglers + 1} children, "
            f"which does not divide scheme.{key} = {children}. "
            f"Use scheme.code=auto, or a multiple of {stragglers + 1} for scheme.{key}."
        )
    return code


def _code(code: str | list[list[float]], children: int, stragglers: int) -> Code:
    if isinstance(code, str):
        return make_code(code, children, stragglers)
    if len(code) != children:
        raise InputError("An encoding matrix needs a full tree. Give depth in place of workers.")
    return Code([CodedGroup(children, stragglers, np.array(code))])
