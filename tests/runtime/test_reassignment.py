"""New trees: that they are sound, and that few rows move to them."""

import random

import numpy as np
import pytest

import crjax
from crjax.coding.placement import BLOCKS
from crjax.rows.groups import make_sampler
from crjax.rows.sampler import locate_rows
from crjax.runtime import shard_store
from crjax.runtime.reassignment import reassign, rows_to_move
from crjax.topology import Topology


def without(last, full, *lost):
    ranks = [rank for rank in last.shards if rank not in lost]
    return reassign(full.scheme, full.sampler, ranks, last.shards, last, hosts={})


@pytest.mark.parametrize("seed", range(24))
def test_down_to_one_worker_every_row_counts_once(seed):
    choose = random.Random(seed)
    kind, fanout = choose.choice([crjax.CodedReduce, crjax.HedgedReduce]), choose.randint(2, 4)
    scheme = kind(fanout, stragglers=choose.randrange(fanout), workers=choose.randint(4, 14))
    rows = choose.choice([5, 333, 2000])
    drawing = choose.choice([None, rows // 2]), 0, choose.choice([None, 7])
    topology = full = Topology.of(scheme, make_sampler(rows, *drawing, "epochs"))
    data, stores = (
        np.arange(rows, dtype=np.int32),
        {r: shard_store.ShardStore() for r in full.shards},
    )
    while topology.shards:
        tree, sampler, ranks, shards = topology
        for rank, shard in shards.items():
            held = stores[rank].shard
            for part in shard_store.shard_updates(
                data, shard, sampler, held=held, budget=lambda: 200, check=lambda *_: None
            ):
                stores[rank].update(part)
            np.testing.assert_array_equal(stores[rank].leaves[0], sampler.ids(shard.rows))
        assert tree.stragglers == min(scheme.stragglers, len(shards) - 1)
        np.testing.assert_array_equal(drawn := sampler.draw(1), full.sampler.draw(1))
        if isinstance(tree, crjax.HedgedReduce):
            blocks = [
                sampler.shard_of_blocks([x], tree.workers) for x in range(BLOCKS * tree.workers)
            ]
            found = [locate_rows(block, drawn)[1] for block in blocks]
            assert sorted(np.concatenate(found)) == list(drawn)
            assert [*map(len, found)] == list(sampler.rows_per_block(1, tree.workers))
        else:
            factors, weights, decodings = {0: 1.0}, np.zeros(rows), tree.tree.decodings(())
            for position in range(tree.workers + 1):
                factors |= {x: factors.get(position, 0) * c for x, c in decodings[position].items()}
                if shard := shards.get(ranks[position]):
                    weights[shard.rows] += factors.get(position, 0) * shard.weights
            np.testing.assert_allclose(weights, 1)
        if len(shards) == 1:
            break
        topology = without(topology, full, choose.choice(list(shards)))


@pytest.mark.parametrize("kind", [crjax.CodedReduce, crjax.HedgedReduce])
@pytest.mark.parametrize("lost", [1, 7])
def test_most_rows_stay_where_they_are(kind, lost):
    full = Topology.of(kind(3, 2, 1), make_sampler(60_000, None, 0, None))
    healed = without(full, full, lost)
    afresh = Topology.of(healed.scheme, full.sampler, (0, *sorted(healed.shards)))
    moved = rows_to_move(healed, full.shards)
    assert moved < 0.25 * sum(map(len, healed.shards.values()))
    assert moved < 0.5 * rows_to_move(afresh, full.shards)
    assert rows_to_move(without(healed, full), healed.shards) == 0


def test_a_shard_that_does_not_fit_is_refused_before_the_system_kills(monkeypatch):
    monkeypatch.setattr(shard_store, "free_memory", lambda: 2e6)
    full = Topology.of(crjax.MasterWorker(1), make_sampler(1000, None, 0, None))
    data = np.zeros((1000, 1000), "f4")
    updates = shard_store.shard_updates(
        data, full.shards[1], full.sampler, held=None, budget=lambda: 200, check=lambda *_: None
    )
    with pytest.raises(MemoryError, match="needs 4 MB more, and has 2"):
        shard_store.ShardStore().update(next(updates))


@pytest.mark.parametrize(
    ("scheme", "options", "message"),
    [
        (crjax.AllReduce(3), {}, "heal forms new trees, and AllReduce"),
        (crjax.GradientCoding(3), {}, "heal forms new trees, and GradientCoding"),
        (crjax.CodedReduce(2, 1, 1, [[1, 1], [1, 1]]), {}, "does not go with an encoding matrix"),
        (crjax.CodedReduce(), {"transport": "mpi4jax"}, "or heal, use transport=auto"),
    ],
)
def test_refusals(scheme, options, message):
    with pytest.raises(crjax.InputError, match=message):
        crjax.Cluster(lambda w, x: w * x, np.ones(9), scheme, heal=True, **options)
