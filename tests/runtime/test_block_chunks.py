"""How a HedgedReduce worker cuts its claims into chunks, and what it says they cost."""

import pytest
from references import linear, problem

import crjax
from crjax.coding.placement import empty_blocks, primary_blocks
from crjax.loss.prepared import prepare
from crjax.loss.problem import Problem
from crjax.rows.supply import RowSupply
from crjax.runtime.block_chunks import BlockChunker, Call


def chunker_for(workers, position=1, **options):
    params, data = problem(256)
    job = Problem(linear, data, crjax.HedgedReduce(2, workers=workers), check_loss=False, **options)
    prepared = prepare(job, params)
    return BlockChunker(
        prepared.traced.program(prepared.shapes).kernel([]),
        RowSupply(job.sampler, data),
        job.sampler,
        workers=workers,
        own_blocks=primary_blocks(position),
        own_chunks=[],
    )


def lengths(chunker, blocks):
    return [len(chunk.ids) for chunk in chunker.chunks(tuple(blocks), step=0)]


@pytest.mark.parametrize(("overhead_rows", "expected"), [(0, [4, 4, 4]), (10, [16])])
def test_it_pads_only_where_more_calls_would_cost_more(overhead_rows, expected):
    chunker = chunker_for(4)
    for slowdown in (50, 1, 3):  # a first call compiles, and rounds differ in speed
        chunker.begin_round(0, ())
        calls = [Call(rows, slowdown * (rows + overhead_rows), 0.0) for rows in (64, 4)]
        cost = chunker.cost(calls, seconds=1.0)
    assert (cost.blocks, cost.calls) == (17, 2)
    assert cost.call_blocks == pytest.approx(overhead_rows / 4)
    assert lengths(chunker, range(3)) == expected
    assert lengths(chunker, range(16)) == [64]


def test_on_busy_cores_it_goes_by_processor_time():
    chunker = chunker_for(4)
    for _ in range(2):
        cost = chunker.cost([Call(64, 70.0, 66.0), Call(4, 60.0, 6.0)], seconds=130.0)
    assert cost.call_blocks == pytest.approx(2 / 4)


@pytest.mark.parametrize(
    ("group_size", "groups"), [(32, [1, 1, 2, 1, 1, 2]), (64, [0, 1, 1, 0, 1, 1])]
)
def test_with_few_groups_a_block_is_one_group_on_every_rank(group_size, groups):
    empty = empty_blocks(6, 256 // group_size)
    for position, count in enumerate(groups, 1):
        chunker = chunker_for(6, position, group_size=group_size)
        blocks = [block for block in primary_blocks(position) if block not in empty]
        calls = [Call(rows, 1.0, 0.0) for rows in lengths(chunker, blocks)]
        assert chunker.cost(calls, 1.0).blocks == max(count, 1)  # with none, it is a probe
