"""One round of a scheme's nodes, run in this process over the in-memory transport."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from crjax.protocol.buffers import Vector
from crjax.protocol.in_memory import InMemoryNetwork
from crjax.protocol.messages import Message, NodeMessage
from crjax.protocol.node import Arithmetic, Node, Nodes, RootNode, RoundResult, WorkerNode
from crjax.protocol.node_table import NodeTable
from crjax.protocol.plan import Plan

T = TypeVar("T")
Compute = Callable[[int, tuple[int, ...] | None], Vector]
"""Gives a worker's sum over some of its blocks, or with None over its whole shard."""


def run_local_round(
    nodes: Nodes,
    plan: Plan,
    workers: Sequence[int],
    compute: Compute,
) -> RoundResult:
    """Run a round.

    Args:
        plan: its model is a placeholder, since `compute` has the real one.
        workers: `nodes.workers_used`. Only these take part, so the result depends on no timing.
    """
    taking_part = [0, *workers]
    plan = replace(plan, absent=frozenset(plan.ranks).difference(taking_part))
    network, arithmetic = InMemoryNetwork(plan.tree.workers + 1), Arithmetic()
    running: dict[int, Node] = {}
    try:
        for rank in taking_part:
            table = NodeTable[Node](network[rank])
            network[rank].on_message = partial(_pass_on, table)
            if rank == 0:
                running[rank] = table.add(plan, lambda link: nodes.root(link, plan, _never))
            else:
                running[rank] = table.add(plan, lambda link: nodes.worker(link, plan, arithmetic))
        return _run(network, running, compute)
    finally:
        for rank in taking_part:
            network[rank].close()


def _run(network: InMemoryNetwork, running: dict[int, Node], compute: Compute) -> RoundResult:
    root = running[0]
    assert isinstance(root, RootNode)
    root.begin(round=1, step=0, model=np.zeros(root.plan.model_size, root.plan.dtype))
    network.due.add(0)
    while network.due:
        node = running[rank := network.due.pop()]
        network[rank].poll()
        node.advance(network.clock)
        while isinstance(node, WorkerNode) and (model := node.wanted):
            node.computed(model, compute(rank, model.blocks))
            node.advance(network.clock)
        if node is root and (result := root.finish()):
            return result
    raise AssertionError(f"the root is still waiting for {root.awaited_children()}")


def _never(work: Callable[[], T]) -> Future[T]:
    """The `Submit` for a root that has no later round to plan for."""
    return Future()


def _pass_on(table: NodeTable[Node], rank: int, message: Message) -> None:
    assert isinstance(message, NodeMessage)
    table.on_message(rank, message)
