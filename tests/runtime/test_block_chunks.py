"""What a HedgedReduce worker estimates its chunks to cost."""

import numpy as np
import pytest
from references import linear, problem

import crjax
from crjax.coding.placement import primary_blocks
from crjax.gradient.prepared import prepare
from crjax.gradient.problem import Problem
from crjax.gradient.row_supply import RowSupply
from crjax.runtime.block_chunks import BlockChunker


def chunker_for(workers, position=1, **options):
    params, data = problem(256)
    job = Problem(linear, data, crjax.HedgedReduce(2, workers=workers), check_loss=False, **options)
    return BlockChunker(
        prepare(job, params).common_kernel(),
        RowSupply(job.sampler, data),
        job.sampler,
        workers,
        position,
        [],
    )


def test_a_slow_first_call_is_ignored_and_a_heal_keeps_the_costs():
    chunker, called = chunker_for(4), set()

    def run(chunk):
        first = len(chunk.ids) not in called
        called.add(len(chunk.ids))
        return 0.01 * len(chunk.ids) * (1 + 9 * first * (len(chunk.ids) > 16))

    chunker.calibrate(run)
    assert chunker.costs.chunks == pytest.approx({64: 0.64, 16: 0.16, 4: 0.04})
    (healed := chunker_for(3)).inherit(chunker.costs)
    lengths, seconds = np.transpose([*healed.costs.chunks.items()])
    assert healed.calibrated and lengths.max() > 64 and seconds == pytest.approx(lengths / 100)


@pytest.mark.parametrize(
    ("group_size", "groups"), [(32, [1, 1, 2, 1, 1, 2]), (64, [0, 1, 1, 0, 1, 1])]
)
def test_with_few_groups_a_block_is_one_group_on_every_rank(group_size, groups):
    for position, count in enumerate(groups, 1):
        chunker = chunker_for(6, position, group_size=group_size)
        chunker.calibrate(lambda chunk: 0.01 * len(chunk.ids))
        assert chunker.prepare(primary_blocks(position), 0, rescue=False).blocks == pytest.approx(
            count
        )
        assert chunker.prepare((), 0, rescue=False).blocks == pytest.approx(1)
