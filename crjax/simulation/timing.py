"""How long a scheme's rounds take in the paper's time model.

A worker with d rows computes for a·d + Exp(mean d/μ) seconds. A parent takes in one message at a
time, from the first children that suffice. It sends the model to one child at a time, which in the
paper is free.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from crjax.coding.parent_codes import ParentCode
from crjax.errors import InputError, whole_number
from crjax.schemes import Scheme
from crjax.simulation.delays import Delays, computing_seconds, delays_of

_BLOCK_VALUES = 1 << 20
LONGEST_SECONDS = 1e10  # beyond it, a float cannot tell apart the times of two messages
TOO_LONG = (
    f"the virtual clock stops at {LONGEST_SECONDS:.0e} s. Use shorter times in delays and network."
)


class TimeModel:
    """How long computing and messages take in a simulation.

    Args:
        delays: how long the workers compute, as a dict like a config's `delays` block.
        network: how long messages take, as a dict like a config's `network` block.
        seed: for random delays, and for the order of a shuffled trace.
        timeout_seconds: how long HedgedReduce waits in a step in which a worker never answers.

    Examples:
        >>> import crjax
        >>> delays = {"name": "scripted", "seconds_per_row": 0.5}
        >>> model = crjax.TimeModel(delays, network={"message_seconds": 1})
        >>> crjax.round_times(crjax.MasterWorker(2), rows=8, model=model, steps=2).tolist()
        [4.0, 4.0]
    """

    def __init__(
        self,
        delays: Mapping[str, Any] | Delays | None = None,
        network: Mapping[str, float] | None = None,
        seed: int = 0,
        timeout_seconds: float = 600.0,
    ) -> None:
        from crjax.blocks import validated
        from crjax.simulation.blocks import NetworkBlock

        self.delays = delays = delays if isinstance(delays, Delays) else delays_of(delays)
        times = validated(NetworkBlock, {} if network is None else network, "network")
        self.message_seconds = times.message_seconds  # the paper's t_c
        self.latency_seconds = times.latency_seconds
        self.downlink_seconds = times.downlink_seconds  # for the model, to one child
        self.control_seconds = times.control_seconds  # HedgedReduce's root, for each message
        self.seed, self.timeout_seconds = whole_number("seed", seed, least=0), timeout_seconds
        has_slowdowns = delays.trace is not None or any(x.slowdown != 1 for x in delays.events)
        if has_slowdowns and not delays.has_compute_time:
            raise InputError(
                "A slowdown multiplies the time that a row takes, and in a simulation that is 0 "
                "without delays.seconds_per_row. Set it to more than 0."
            )

    def silent_ranks(self, step: int, workers: int) -> list[int]:
        """The workers that do not answer in this step of a trace."""
        if self.delays.trace is None:
            return []
        return np.flatnonzero(np.isinf(self.delays.slowdowns(self.seed, step, workers))).tolist()

    def seconds_per_row(self, steps: Sequence[int], workers: int) -> np.ndarray:
        """Seconds per row, by step and rank. Every scheme gets the same random draws."""
        return np.array([self.delays.seconds_per_row(self.seed, step, workers) for step in steps])


class AllReduceTime(NamedTuple):
    """One of Open MPI's allreduce algorithms, by its name there, and how long it takes."""

    algorithm: str
    seconds: float


def fastest_allreduce(workers: int, model: TimeModel) -> AllReduceTime:
    """The fastest algorithm under the time model. Its latency decides which that is."""
    whole, latency = model.message_seconds, model.latency_seconds
    halvings = workers.bit_length() - 1
    # The workers beyond a power of two first hand their sums to others, and get the total last.
    surplus = 2 * (whole + latency) * (workers > 2**halvings)
    seconds = {
        "ring": 2 * (workers - 1) * (whole / workers + latency),
        "rabenseifner": 2 * (whole * (1 - 2.0**-halvings) + halvings * latency) + surplus,
        "recursive_doubling": halvings * (whole + latency) + surplus,
    }
    return min(map(AllReduceTime._make, seconds.items()), key=lambda found: found.seconds)


class FormulaClock:
    """The planner's formula for the rounds that `EventClock` plays, which is far faster.

    It is for the schemes whose workers compute a whole shard and decode with a built-in code.
    A step's `rows` are divided exactly, and not cut into whole shards.
    """

    def __init__(self, scheme: Scheme, rows: float, model: TimeModel) -> None:
        self._scheme, self._model, tree = scheme, model, scheme.tree
        self._rows = np.multiply(tree.shares(), rows)
        self._arrivals = _arrivals(scheme, model.downlink_seconds)
        # Parents of one layer with one code are computed together, the deepest first.
        layers: list[int] = []
        alike: dict[tuple[int, ParentCode], list[int]] = defaultdict(list)
        for rank, code in enumerate(takewhile(lambda code: code.size, tree.codes)):
            layers.append(layers[tree.parents[rank]] + 1 if rank else 0)
            alike[layers[rank], code].append(rank)
        self._parent_sets = [
            (np.array(parents), _groups(code, [tree.children(rank).start for rank in parents]))
            for (_, code), parents in reversed(alike.items())
        ]

    def round_seconds(self, steps: int) -> np.ndarray:
        """The length of each of the first `steps` rounds."""
        workers = self._scheme.workers
        length = max(1, _BLOCK_VALUES // workers)
        blocks = (range(start, min(start + length, steps)) for start in range(0, steps, length))
        return self.lengths(self._model.seconds_per_row(block, workers) for block in blocks)

    @np.errstate(over="ignore", invalid="ignore")
    def lengths(self, blocks: Iterable[np.ndarray]) -> np.ndarray:
        """Each round's length, from the seconds per row by step and rank, in blocks of steps."""
        lengths: list[float] = []
        asleep = np.zeros(len(self._rows))  # for how much longer, when a round begins
        for seconds_per_row in blocks:
            first, pauses = len(lengths), np.zeros(seconds_per_row.shape)
            for ranks, steps, _, pause in self._model.delays.events:
                span = slice(max(0, steps.start - first), max(0, steps.stop - first))
                pauses[span, list(ranks)] += pause
            own = (
                pauses
                + self._model.delays.call_seconds
                + computing_seconds(self._rows, seconds_per_row)
            )
            lengths += self._ends(self._arrivals + own).tolist()
            # A pause may outlast its round, and then the next ones depend on it.
            for index in range(len(own)) if pauses.any() or asleep.any() else ():
                starts = self._arrivals
                if asleep.any():
                    starts = self._starts(asleep)
                    lengths[first + index] = self._ends((starts + own[index])[None])[0]
                length = lengths[first + index]
                falls_asleep = (pauses[index] > 0) & (starts <= length)
                asleep = np.fmax(np.where(falls_asleep, starts + pauses[index], asleep) - length, 0)
        return np.array(lengths)

    def _starts(self, asleep: np.ndarray) -> np.ndarray:
        """When each rank has the model, which a parent that is asleep cannot pass on."""
        held_up = np.fmax(asleep - self._arrivals, 0)
        for parents, groups in reversed(self._parent_sets):
            for members, _ in groups:
                held_up[members] = np.maximum(held_up[members], held_up[parents, None, None])
        return self._arrivals + held_up

    def _ends(self, ready: np.ndarray) -> np.ndarray:
        """When the root has its sum, given by round and rank when each has its own."""
        model = self._model
        if self._scheme.nodes.uses_collectives:
            return ready.max(axis=1) + fastest_allreduce(self._scheme.workers, model).seconds
        message = model.message_seconds + model.latency_seconds
        for parents, groups in self._parent_sets:
            offers = []
            for members, needed in groups:
                times = ready[:, members]
                first = times.min(axis=-1) if needed == 1 else np.sort(times)[..., :needed]
                offers.append(first.reshape(len(ready), len(parents), -1))
            queue = np.sort(np.concatenate(offers, axis=-1), axis=-1)
            # Messages are received in turn, so each is followed by the time of all later ones.
            heard = (queue + message * np.arange(queue.shape[-1], 0, -1)).max(axis=-1)
            ready[:, parents] = np.maximum(ready[:, parents], heard)
        return ready[:, 0]


@np.errstate(over="ignore")
def _arrivals(scheme: Scheme, downlink: float) -> np.ndarray:
    """When each rank receives the model. Children that suffice to decode are served first."""

    @cache
    def turns(code: ParentCode) -> np.ndarray:
        spare = [index >= group.needed for group in code.groups for index in range(group.size)]
        return 1 + np.argsort(np.argsort(spare, kind="stable"))

    tree, times = scheme.tree, np.zeros(scheme.workers + 1)
    for rank in (
        range(len(tree.child_counts)) if downlink and not scheme.nodes.uses_collectives else ()
    ):
        children = tree.children(rank)
        times[children.start : children.stop] = times[rank] + downlink * turns(tree.codes[rank])
    return times


def _groups(code: ParentCode, first_children: list[int]) -> list[tuple[np.ndarray, int]]:
    """For each shape of group: its ranks by (parent, group, member), and how many it needs."""
    alike = defaultdict(list)
    for group, span in zip(code.groups, code.spans, strict=True):
        alike[group.size, group.needed].append(span.start)
    first = np.array(first_children)[:, None, None]
    return [
        (first + np.add.outer(starts, np.arange(size)), needed)
        for (size, needed), starts in alike.items()
    ]
