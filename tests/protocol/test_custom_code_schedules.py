"""Custom codes under seeded orders of messages, with freezes at any moment."""

import random

import numpy as np
import pytest
from seeded_network import SIZE, Network
from user_codes import FirstFew, Pairs, Tandon, weights_of

import crjax


@pytest.mark.parametrize(("fanout", "code"), [(3, Tandon()), (4, Pairs())], ids=["tandon", "pairs"])
def test_an_exact_code_ends_with_the_right_sum_whenever_a_child_freezes(fanout, code):
    scheme = crjax.CodedReduce(fanout, 2, code=code)
    for seed in range(60):
        network, choose = Network(scheme, seed), random.Random(seed)

        def disturb(network=network, choose=choose):
            if choose.random() < 0.1:
                network.frozen = {choose.randint(1, scheme.workers)}

        for round in range(3):
            assert network.reduce(round, disturb, ticks=40) or network.reduce(round, begin=False)


def test_every_piece_of_an_approximate_sum_has_the_decoding_that_is_reported():
    scheme = crjax.CodedReduce(3, 2, code=FirstFew(2, deadline=0.5, scale=1.5))
    data, counts = np.random.default_rng(0).normal(size=(23, SIZE)), set()
    for seed in range(150):
        network, choose = Network(scheme, seed), random.Random(seed)
        for round in range(3):
            network.root.begin(round, round, np.ones(SIZE))
            for _ in range(5000):
                if choose.random() < 0.03:
                    network.frozen = set(choose.sample(range(1, 13), 3))
                network.tick()
                if result := network.root.finish():
                    break
            expected = weights_of(scheme, 23, result.used, 1.5) @ data
            assert result.sums == pytest.approx(expected), seed
            assert sorted(x for some in result.decodings.values() for x in some) == result.used
            counts.add(len(result.used))
    assert {0, 3, 6} <= counts


def test_a_code_without_a_deadline_does_not_wait_for_the_dead():
    network = Network(crjax.GradientCoding(3, code=FirstFew(3)), seed=1)
    network.kill(2)
    network.root.begin(0, 0, np.ones(SIZE))
    results = (network.tick() or network.root.finish() for _ in range(5000))
    assert next(filter(None, results)).used == [1, 3]
