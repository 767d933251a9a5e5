"""Load balancing for HedgedReduce: which of a block's holders computes it."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from crjax.coding.placement import BLOCKS, Work

UNRESPONSIVE_SLOWDOWN = 1e6  # the slowdown that stands for a rank that does not answer


def balance(
    choices: Mapping[int, Sequence[int]],
    slowdowns: Mapping[int, float],
    duration: Callable[[int], float] = float,
) -> Work:
    """Assign each block to one of its holders, so that the last rank finishes soonest.

    `choices` gives each block's holders. A rank that is not in `slowdowns` has a slowdown of 1,
    and then takes `duration(n)` for n blocks.

    Blocks start with their primary holders where they can. Then the rank that would finish last
    passes a block along a chain of holders to one with time to spare, until no such chain is left.
    """
    slowdown_of = defaultdict(
        lambda: 1.0, {r: min(x, UNRESPONSIVE_SLOWDOWN) for r, x in slowdowns.items()}
    )
    work: defaultdict[int, list[int]] = defaultdict(list)

    def end(rank: int) -> float:
        return duration(len(work[rank])) * slowdown_of[rank]

    def end_with_more(rank: int) -> float:
        return duration(len(work[rank]) + 1) * slowdown_of[rank]

    displaced = []
    for block, holders in choices.items():
        if holders[0] == 1 + block // BLOCKS and end_with_more(holders[0]) <= BLOCKS * 1.5:
            work[holders[0]].append(block)
        else:
            displaced.append(block)
    for block in displaced:
        work[min(choices[block], key=end_with_more)].append(block)

    settled: set[int] = set()  # no chain from these ranks helps, and so none through them
    latest = [(-end(rank), rank) for rank in work]
    heapq.heapify(latest)
    while latest:
        key, last = heapq.heappop(latest)
        if last in settled or -key != end(last) or not work[last]:
            continue
        links, reached, taker = {last: (last, -1)}, [last], None
        for rank in reached:
            known = len(reached)
            for block in reversed(work[rank]):  # what it has borrowed, before its own
                for holder in choices[block]:
                    if holder not in links and holder not in settled:
                        links[holder] = rank, block
                        reached.append(holder)
            best = min(reached[known:], key=end_with_more, default=None)
            if best is not None and end_with_more(best) < -key:
                taker = rank = best
                break
        if taker is None:
            settled.update(reached)
            continue
        while rank != last:
            giver, block = links[rank]
            work[giver].remove(block)
            work[rank].append(block)
            rank = giver
        for rank in (last, taker):
            heapq.heappush(latest, (-end(rank), rank))
    return {rank: tuple(sorted(blocks)) for rank, blocks in sorted(work.items()) if blocks}
