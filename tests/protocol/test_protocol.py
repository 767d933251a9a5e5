"""The protocol without MPI, under seeded schedules."""

import random
from collections import Counter

import pytest
from network import Network

import crjax


def random_scheme(seed):
    choose = random.Random(seed).choice
    fanout, depth = choose([(2, 1), (5, 1), (2, 2), (3, 2), (3, 2), (4, 2), (2, 3)])
    return crjax.CodedReduce(fanout, depth, choose(range(fanout)), choose(["auto", "cyclic"]))


@pytest.mark.parametrize("first_seed", range(0, 200, 100))
def test_any_order_gives_the_right_sum_and_ends_with_nothing_in_flight(first_seed):
    for seed in range(first_seed, first_seed + 100):
        network = Network(random_scheme(seed), seed)
        assert all(network.reduce(round) for round in range(4)), seed
        network.root.stop()
        for _ in range(3000):
            network.tick()
            if network.root.stopped:
                break
        assert network.root.stopped, seed
        assert not any(network.sends.values()) and not any(network.receives.values()), seed


@pytest.mark.parametrize("first_seed", range(0, 1000, 250))
@pytest.mark.slow
def test_freezes_and_deaths_at_any_moment(first_seed):
    outcomes = Counter(disturbed_run(seed) for seed in range(first_seed, first_seed + 250))
    assert outcomes["covered"] > 100 and outcomes["waited"] > 10


def disturbed_run(seed):
    """`Network.reduce` checks every sum. This checks that a round ends whenever it can."""
    network, choose = Network(random_scheme(seed), seed), random.Random(seed)
    reckless = seed % 5 == 0  # these go beyond the tolerance

    def covered(*more):
        return 0 in network.tree.decodings({*network.frozen, *network.dead, *more})

    def disturb():
        rank, luck = choose.randint(1, network.tree.workers), choose.random()
        if rank in network.dead or luck > 0.15:
            return
        if rank in network.frozen:
            network.frozen -= {rank} if luck < 0.01 else set()
        elif luck < 0.03 and covered(rank):
            network.kill(rank)
        elif reckless or covered(rank):
            network.frozen.add(rank)

    for round in range(5):
        if network.reduce(round, disturb, ticks=60) is None:
            if not covered():
                network.frozen.clear()
                assert network.reduce(round, begin=False), f"seed {seed} did not recover"
                return "waited"
            assert network.reduce(round, begin=False), f"seed {seed} is deadlocked"
    return "covered"


@pytest.mark.parametrize("seed", range(6))
def test_a_late_worker_jumps_to_the_newest_model_and_nothing_piles_up(seed):
    network = Network(crjax.CodedReduce(3, 1, 1), seed)
    network.frozen = {2}
    for round in range(100):
        assert network.reduce(round) == [1, 3]
    assert len(network.control[0, 2]) == 1
    assert network.in_flight(0) <= 9
    network.frozen = {1}
    assert network.reduce(100) == [2, 3]
    assert network.rounds_seen[2] in ([100], [0, 100])
