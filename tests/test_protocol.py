"""The protocol without MPI, under seeded schedules."""

import random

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
