"""Keeping the copies of a row on different hosts."""

import random

import numpy as np
import pytest
from user_codes import Pairs

import crjax
from crjax.coding.placement import Placement
from crjax.rows.groups import make_sampler
from crjax.runtime.reassignment import reassign, rows_to_move
from crjax.topology import Topology

ROWS = 3000


def in_blocks(*slots):
    """Each rank's host, as a launcher fills one host after another."""
    return dict(enumerate((f"host{i}" for i, n in enumerate(slots) for _ in range(n)), start=1))


def placed(scheme, hosts):
    return Topology.of(scheme, make_sampler(ROWS, None, 0, None)).on_hosts(hosts)


def assert_any_host_may_go(topology, hosts):
    for host in set(hosts.values()):
        lost = {rank for rank in topology.shards if hosts[rank] == host}
        others = [shard.rows for rank, shard in topology.shards.items() if rank not in lost]
        assert len(np.unique(np.concatenate(others))) == ROWS and topology.covers(lost)


@pytest.mark.parametrize(
    ("scheme", "slots"),
    [
        (crjax.GradientCoding(6, 1), (3, 3)),
        (crjax.GradientCoding(12, 2), (4, 4, 4)),
        (crjax.CodedReduce(3, 2, 1), (4, 4, 4)),
        (crjax.CodedReduce(3, 2, 1), (3, 3, 3, 3)),
        (crjax.CodedReduce(3, 2, 1), (2,) * 6),
        (crjax.CodedReduce(4, 2, 1), (10, 10)),
        (crjax.CodedReduce(4, 2, 1), (8, 8, 4)),
        (crjax.CodedReduce(4, 3, 1), (8,) * 10 + (4,)),
        (crjax.HedgedReduce(6, 1, 1), (2, 2, 2)),
        (crjax.HedgedReduce(3, 2, 1), (6, 6)),
        (crjax.HedgedReduce(4, 2, 1), (16, 3, 1)),
    ],
)
def test_any_one_host_may_go(scheme, slots):
    hosts = in_blocks(*slots)
    topology = placed(scheme, hosts)
    assert_any_host_may_go(topology, hosts)
    assert sorted(topology.ranks) == [*range(scheme.workers + 1)]
    assert topology.on_hosts(hosts).shards == topology.shards  # as a collective relies on


def test_without_the_placement_a_host_takes_rows_with_it():
    for scheme in crjax.GradientCoding(6, 1), crjax.HedgedReduce(6, 1, 1):
        with pytest.raises(AssertionError):
            assert_any_host_may_go(placed(scheme, in_blocks(6)), in_blocks(2, 2, 2))


def test_one_host_and_a_custom_code_keep_the_schemes_own_tree():
    for scheme, slots in [
        (crjax.CodedReduce(3, 2, 1), (12,)),
        (crjax.HedgedReduce(3, 2, 1), (12,)),
        (crjax.GradientCoding(4, code=Pairs()), (2, 2)),
        (crjax.AllReduce(4), (2, 2)),
    ]:
        topology = placed(scheme, in_blocks(*slots))
        assert topology.shards == scheme.allocate(ROWS)
        assert [*topology.ranks] == [*range(scheme.workers + 1)]


@pytest.mark.parametrize("seed", range(20))
def test_hr_keeps_its_tolerance_of_any_s_children_of_each_parent(seed):
    choose = random.Random(seed)
    fanout = choose.randint(3, 5)
    scheme = crjax.HedgedReduce(fanout, None, choose.randint(1, 2), workers=choose.randint(5, 30))
    hosts = {rank: choose.choice("abcd") for rank in range(1, scheme.workers + 1)}
    topology, heard = placed(scheme, hosts), [0]
    for parent in heard:
        children = scheme.children(parent)
        heard += choose.sample(children, max(0, len(children) - scheme.stragglers))
    assert topology.covers(hosts.keys() - set(heard))
    assert_any_host_may_go(topology, hosts)


def test_hr_puts_three_copies_on_three_hosts_and_fills_them_evenly():
    hosts = in_blocks(3, 3, 3)
    placement = Placement.of(placed(crjax.HedgedReduce(9, 1, 2), hosts).scheme.tree)
    assert all(len({hosts[rank] for rank in ranks}) == 3 for ranks in placement.holders)
    assert max(map(len, placement.held.values())) <= 1.15 * 3 * 16


@pytest.mark.parametrize("kind", [crjax.CodedReduce, crjax.HedgedReduce])
@pytest.mark.parametrize("lost", [{1}, {2, 7}])
def test_a_healed_tree_keeps_the_copies_apart(kind, lost):
    hosts = in_blocks(4, 4, 4, 4, 4)
    last = placed(kind(4, 2, 1), hosts)
    ranks = sorted(hosts.keys() - lost)
    healed = reassign(kind(4, 2, 1), last.sampler, ranks, last.shards, last, hosts)
    assert_any_host_may_go(healed, hosts)
    assert rows_to_move(healed, last.shards) < 0.6 * rows_to_move(healed, {})
