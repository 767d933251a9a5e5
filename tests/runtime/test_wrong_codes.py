"""A scheme that does not give each row the weight 1 is refused, and gives no result."""

import numpy as np
import pytest
from references import full_batch, linear, problem, relative_error

import crjax
from crjax.coding.allocation import Shard
from crjax.coding.parent_codes import Group, ParentCode
from crjax.coding.tree import Tree

PARAMS, DATA = problem(rows=24)


def counting_twice():
    """Two children hold the same rows, and their parent adds up both sums."""
    scheme, right = crjax.GradientCoding(2, 1), crjax.GradientCoding(2, 1)
    scheme.tree, scheme.allocate = Tree([ParentCode([Group(2, needed=2)])]), right.allocate
    return scheme


def losing_a_row(scheme):
    shards = scheme.allocate(24)
    for rank, shard in shards.items():
        ranges = (rows._replace(start=max(rows.start, 1)) for rows in shard.ranges)
        shards[rank] = Shard(tuple(ranges))
    scheme.allocate = lambda rows: shards
    return scheme


@pytest.mark.parametrize(
    ("scheme", "rows"),
    [
        (counting_twice(), "48"),
        (losing_a_row(crjax.AllReduce(2)), "23"),
        (losing_a_row(crjax.CodedReduce(3, 2, 1, "cyclic")), r"(23|22\.999)"),
    ],
    ids=["twice", "rar", "cyclic"],
)
def test_in_one_process(scheme, rows):
    with pytest.raises(crjax.RunError, match=rf"sum is over {rows}[\d.]* rows of 24"):
        crjax.coded_value_and_grad(linear, DATA, scheme)(PARAMS)


@pytest.mark.slow
def test_on_real_ranks():
    with crjax.Cluster(linear, DATA, counting_twice(), timeout_seconds=60) as cluster:
        with pytest.raises(crjax.RunError, match="sum is over 48 rows of 24"):
            cluster.value_and_grad(PARAMS)
        cluster.use(scheme=losing_a_row(crjax.AllReduce(2)))
        with pytest.raises(crjax.RunError, match="sum is over 23 rows of 24"):
            cluster.value_and_grad(PARAMS)
        cluster.use(scheme=crjax.GradientCoding(2, 1))
        found = cluster.value_and_grad(PARAMS)
    assert relative_error(found, full_batch(linear, PARAMS, DATA)) < 1e-5


@pytest.mark.parametrize("shape", [(5, 2, 2), (12, 1, 5), (3, 3, 1)])
def test_rounding_alone_is_never_refused(shape):
    scheme, rows = crjax.CodedReduce(*shape, "cyclic"), np.ones(300_001, "f4")
    function = crjax.coded_value_and_grad(lambda w, x: w * x, rows, scheme)
    for first in range(1, scheme.fanout - scheme.stragglers + 2):
        missing = range(first, first + scheme.stragglers)
        assert float(function(1.0, missing)[1]) == pytest.approx(1, rel=1e-2)
