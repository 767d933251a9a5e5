"""The two transports, and what becomes of a message or a payload that is late."""

import numpy as np
import pytest
import transport_contract
from processes import run_program

import crjax
from crjax.protocol.in_memory import InMemoryNetwork
from crjax.protocol.messages import Contributors, ModelFollows, Offer
from crjax.protocol.node import Arithmetic
from crjax.protocol.node_table import NodeTable
from crjax.protocol.payload import WrongPayload, make_label
from crjax.protocol.plan import LAST_PIECE_BYTES, Plan

CONDITIONS = 8  # that the contract's two scripts wait for
SCHEME, PIECES = crjax.MasterWorker(1), [slice(0, 4)]


def test_the_in_memory_transport_meets_the_contract():
    first, second = (network := InMemoryNetwork(2))[0], network[1]
    scripts = {first: transport_contract.sender(first), second: transport_contract.receiver(second)}
    assert transport_contract.run(scripts) == CONDITIONS


def test_the_mpi_transport_meets_the_contract():
    assert run_program(transport_contract.__file__, ranks=2) == CONDITIONS


def node_of_job_5(rank):
    """A node on channel 2, its transport, and the transport of the other rank."""
    network = InMemoryNetwork(2)
    plan = Plan(SCHEME.tree, np.dtype("f4"), PIECES, PIECES, small=True, job=5, channel=2)
    table = NodeTable(network[rank])
    network[rank].on_message = table.on_message
    if rank == 0:
        node = table.add(plan, lambda link: SCHEME.nodes.root(link, plan))
    else:
        node = table.add(plan, lambda link: SCHEME.nodes.worker(link, plan, Arithmetic()))
    return node, network[rank], network[1 - rank]


def payload(value, job, round):
    return np.array([value] * 4 + make_label(job, round), "f4")


@pytest.mark.parametrize(("job", "round"), [(5, 7), (4, 8)], ids=["round", "job"])
def test_a_worker_refuses_an_old_model_that_is_left_on_its_channel(job, round):
    worker, own, root = node_of_job_5(rank=1)
    root.send(1, payload(1, job, round), None, channel=2)
    root.send_message(1, ModelFollows(job=5, round=8, step=0, pre_granted=False))
    root.send(1, payload(2, job=5, round=8), None, channel=2)
    with pytest.raises(WrongPayload, match=f"job {job}, round {round} arrived in place of"):
        own.poll()
    assert worker.wanted is None


def test_a_worker_drops_an_earlier_jobs_message_and_never_reads_its_payload():
    worker, own, root = node_of_job_5(rank=1)
    root.send_message(1, ModelFollows(job=4, round=7, step=0, pre_granted=False))
    root.send(1, payload(1, job=4, round=7), None, channel=1)
    own.poll()
    assert worker.wanted is None
    root.send_message(1, ModelFollows(job=5, round=8, step=0, pre_granted=False))
    root.send(1, payload(2, job=5, round=8), None, channel=2)
    own.poll()
    assert worker.wanted.payload.vector.tolist() == [2] * 4


def test_the_root_drops_a_late_sum_and_refuses_an_unannounced_one():
    root, own, worker = node_of_job_5(rank=0)
    root.begin(round=8, step=0, model=np.zeros(4, "f4"))
    worker.send_message(0, Offer(job=5, round=7, follows=True))
    worker.send_message(0, Contributors(job=5, round=7, positions=2, decodings={}))
    worker.send(0, payload(1, job=5, round=7), None, channel=2)
    own.poll()
    assert root.finish() is None
    worker.send_message(0, Offer(job=5, round=8, follows=True))
    worker.send(0, payload(2, job=5, round=8), None, channel=2)
    own.poll()
    result = root.finish()
    assert result.used == [1] and result.sums.tolist() == [2] * 4

    root.begin(round=9, step=0, model=np.zeros(4, "f4"))
    worker.send(0, payload(3, job=5, round=8), None, channel=2)
    worker.send_message(0, Offer(job=5, round=9, follows=True))
    with pytest.raises(WrongPayload):
        own.poll()
    assert root.finish() is None


def test_filler_never_completes_a_model():
    worker, own, root = node_of_job_5(rank=1)
    root.send_message(1, ModelFollows(job=5, round=8, step=0, pre_granted=False))
    root.send(1, np.empty(0, "f4"), None, channel=2)
    own.poll()
    assert own.drained(2) and worker.wanted is None


@pytest.mark.parametrize("size", [5, 65_536, 65_537, 1_000_000])
def test_the_piece_that_is_copied_for_the_label_is_short(size):
    whole = [slice(0, size)]
    plan = Plan.make(
        SCHEME.tree, dtype=np.dtype("f4"), model_segments=whole, sum_segments=whole, networked=False
    )
    entries = np.arange(size)
    assert np.array_equal(np.concatenate([entries[piece] for piece in plan.sum_pieces]), entries)
    assert 0 < 4 * len(entries[plan.sum_pieces[-1]]) <= LAST_PIECE_BYTES
