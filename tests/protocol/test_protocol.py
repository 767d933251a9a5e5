"""The protocol without MPI, under seeded schedules."""

import gc
import weakref
from collections import Counter
from itertools import product

import numpy as np
import pytest
from seeded_network import SIZE, Network, disturbed_run, random_scheme

import crjax
from crjax.protocol.buffers import combine
from crjax.protocol.hedged.worker import HedgedWorker


@pytest.mark.parametrize("name", ["cr", "hr"])
@pytest.mark.parametrize("first_seed", [0, pytest.param(100, marks=pytest.mark.slow)])
def test_any_order_gives_the_right_sum_and_ends_with_nothing_in_flight(name, first_seed):
    for seed in range(first_seed, first_seed + 100):
        network = Network(random_scheme(name, seed), seed)
        assert all(network.reduce(round) for round in range(4)), seed
        network.root.stop()
        for _ in range(3000):
            network.tick()
            if network.root.stopped:
                break
        assert network.root.stopped, seed
        assert not any(map(network.in_flight, range(len(network.nodes)))), seed


@pytest.mark.parametrize("first_seed", range(0, 1000, 250))
@pytest.mark.slow
def test_freezes_and_deaths_at_any_moment(first_seed):
    outcomes = disturbed_runs("cr", range(first_seed, first_seed + 250))
    assert outcomes["covered"] > 100 and outcomes["waited"] > 10


# experiments/soaks/schedules.py runs many more seeds.
@pytest.mark.slow
@pytest.mark.parametrize("first_seed", range(0, 1000, 250))
def test_rescues_freezes_and_deaths_at_any_moment(first_seed):
    outcomes = disturbed_runs("hr", range(first_seed, first_seed + 250))
    assert outcomes["covered"] > 100 and outcomes["waited"] > 10
    situations = ["rescue won", "rescue lost", "claim dropped", "Broadcast again", "Reduce again"]
    situations += ["two trees", "plan", "second claim", "computed in vain"]
    assert min(outcomes[x] for x in situations) > 50


def test_many_workers_that_return_do_not_make_the_timeout_endless():
    assert disturbed_run("hr", 131)["covered"]


def disturbed_runs(name, seeds):
    return sum((disturbed_run(name, seed) for seed in seeds), Counter())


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


@pytest.mark.parametrize("seed", range(6))
def test_nothing_piles_up_for_a_frozen_rank_and_it_gets_its_work_back(seed):
    network = Network(crjax.HedgedReduce(3, 1, 1), 3 * seed + 1)  # with rows in every block
    network.frozen, network.speeds = {2}, [1] * 4
    for round in range(100):
        assert 2 not in network.reduce(round)
    assert len(network.control[0, 2]) <= 5
    assert network.in_flight(0) <= 30
    network.frozen = set()
    assert [1, 2, 3] in [network.reduce(round) for round in range(100, 110)]


def test_no_claim_queues_behind_a_model():
    network, calls = Network(crjax.HedgedReduce(3, 1, 1), 1), []
    port = network.ports[0]
    port.send_message = lambda peer, message: calls.append(type(message).__name__)
    port.send = lambda *arguments: calls.append("piece")
    network.root.begin(0, 0, np.ones(SIZE))
    network.root.advance(0.0)
    assert calls[: calls.index("piece")].count("Broadcast") == 3


def test_a_round_and_its_buffers_are_freed_without_a_garbage_collection():
    network = Network(crjax.HedgedReduce(3, 1, 1), 1)
    gc.disable()
    try:
        network.root.begin(0, 0, np.ones(SIZE))
        network.root.advance(0.0)
        first_round = weakref.ref(vars(network.root)["_round"])
        assert network.reduce(1)
        assert first_round() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("seed", range(12))
def test_the_children_of_a_frozen_parent_still_compute(seed):
    network = Network(crjax.HedgedReduce(3, 2, 1), 3 * seed + 1)  # with rows in every block
    network.frozen, network.speeds = {1}, [1] * 13
    used = [network.reduce(round) for round in range(6)]
    assert {4, 5, 6} <= set().union(*used) and all(1 not in x for x in used)


def test_a_worker_that_gives_back_its_last_open_claim_gets_the_rest_of_its_queue():
    assert disturbed_run("hr", 16653)["covered"]


@pytest.fixture
def large_sums(monkeypatch):
    """Sums take two trees in shared memory too."""
    monkeypatch.setattr("crjax.protocol.plan.LARGE_SUM_BYTES", 0)


@pytest.mark.parametrize("first_seed", [0, pytest.param(100, marks=pytest.mark.slow)])
def test_large_sums_in_any_order(large_sums, first_seed):
    test_any_order_gives_the_right_sum_and_ends_with_nothing_in_flight("hr", first_seed)


def test_a_worker_holds_two_large_sums_at_most(large_sums, monkeypatch):
    counts, computed = set(), HedgedWorker.computed

    def counted(worker, *arguments):
        computed(worker, *arguments)
        counts.add(worker._sums.count)  # noqa: SLF001

    monkeypatch.setattr(HedgedWorker, "computed", counted)
    disturbed_runs("hr", range(20))
    assert max(counts) == 2


@pytest.mark.slow
def test_large_sums_with_rescues_freezes_and_deaths(large_sums):
    assert disturbed_runs("hr", range(400))["covered"] > 100


@pytest.mark.parametrize("scheme", [crjax.MasterWorker(3), crjax.HedgedReduce(3, 1, 1)])
def test_the_root_hands_out_the_buffer_into_which_it_has_received(scheme, large_sums, monkeypatch):
    networks = (Network(scheme, seed) for seed in range(1, 100, 3))
    network = next(
        x for x in networks if len(x.root.plan.sum_pieces) > 1 and not x.root.plan.networked
    )
    port, allocated, received = network.ports[0], [], []

    def allocate(shape, dtype):
        allocated.append(np.empty(shape, dtype))
        return allocated[-1]

    def receive(peer, piece, done, lane=0, post=port.receive):
        received.append(any(np.shares_memory(piece, buffer) for buffer in allocated))
        post(peer, piece, done, lane)

    monkeypatch.setattr(port, "receive", receive)
    network.root = network.nodes[0] = scheme.nodes.root(port, network.root.plan, allocate=allocate)
    assert all(network.reduce(round) for round in range(10))
    assert len(allocated) == 1 and sum(received) >= 10


def test_a_total_may_replace_any_of_its_terms():
    for size, place in product([5, 70_000], range(4)):
        terms = [(factor, np.full(size, 10.0**at)) for at, factor in enumerate([1, 2, 1, 3])]
        assert (combine(terms, out=terms[place][1]) == 3121).all()
