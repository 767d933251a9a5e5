"""Which worker takes which position in a tree, so that the root can do without any one host."""

import random
from collections import Counter
from collections.abc import Sequence
from itertools import chain, zip_longest

from crjax.coding.tree import Tree

MOST_SWAPS, MOST_VISITS = 2000, 200_000  # the search takes a few tenths of a second at most
UNCOVERED_COST = 1_000_000  # more than all excess stragglers together


def spread_over_hosts(tree: Tree, hosts: Sequence[str]) -> list[int]:
    """For each position from 1 on, the index in `hosts` of the worker that takes it.

    The workers stay in their order unless another is better. The result depends only on the
    arguments, so every rank can compute it.
    """
    groups = [
        (parent, members, group.size - group.needed)
        for parent in reversed(range(len(tree.child_counts)))
        for group, members, _ in tree.groups(parent)
    ]

    def cost_of_losing(host: str, layout: Sequence[str]) -> int:
        """How far the loss of a host exceeds the tolerance. `layout` has each position's host."""
        is_lost, cost = [False, *(other == host for other in layout)], 0
        for parent, members, spare in groups:
            if (excess := sum(is_lost[members.start : members.stop]) - spare) > 0:
                is_lost[parent], cost = True, cost + excess
        return cost + UNCOVERED_COST if is_lost[0] else 0

    def costs_of(layout: Sequence[str]) -> dict[str, int]:
        return {host: cost_of_losing(host, layout) for host in dict.fromkeys(hosts)}

    candidates = [(x, costs_of(x)) for x in (list(hosts), _subtree_by_subtree(tree, hosts))]
    layout, costs = min(candidates, key=lambda candidate: sum(candidate[1].values()))
    best, least = list(layout), sum(costs.values())
    generator = random.Random(0)
    for _ in range(min(MOST_SWAPS, MOST_VISITS // tree.workers)):
        if not least:
            break
        first, second = generator.sample(range(tree.workers), 2)
        layout[first], layout[second] = pair = layout[second], layout[first]
        changed = {host: cost_of_losing(host, layout) for host in pair}
        # A swap that changes nothing is kept too, since it may lead to one that helps.
        if sum(changed.values()) > sum(costs[host] for host in changed):
            layout[second], layout[first] = pair
        elif sum((costs := costs | changed).values()) < least:
            best, least = list(layout), sum(costs.values())
    return _workers_for(best, hosts)


def _subtree_by_subtree(tree: Tree, hosts: Sequence[str]) -> list[str]:
    """A layout that fills one subtree after another, with those of one group far apart."""
    order, pending = [], [0]
    while pending:
        order.append(pending.pop())
        columns = zip_longest(*(members for _, members, _ in tree.groups(order[-1])))
        pending += reversed([child for child in chain(*columns) if child])
    largest_first = Counter(dict(Counter(hosts).most_common())).elements()
    by_position = dict(zip(order[1:], largest_first, strict=True))
    return [by_position[position] for position in range(1, tree.workers + 1)]


def _workers_for(layout: Sequence[str], hosts: Sequence[str]) -> list[int]:
    """A worker on each position's host. One that is on the right host already does not move."""
    moving: dict[str, list[int]] = {host: [] for host in hosts}
    for index in reversed(range(len(hosts))):
        if layout[index] != hosts[index]:
            moving[hosts[index]].append(index)
    return [
        index if host == hosts[index] else moving[host].pop() for index, host in enumerate(layout)
    ]
