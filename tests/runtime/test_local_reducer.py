import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import run
from references import PAPER_B, full_batch, linear, logistic_rows, network, problem, relative_error

import crjax
from crjax.protocol.node import WorkSummary
from crjax.reducers.round_checks import check_round


def test_the_papers_example_under_all_256_patterns(float64):
    params, data = problem(rows=15 * 4)
    scheme = crjax.CodedReduce(3, 2, 1, code=PAPER_B)
    value_and_grad = crjax.coded_value_and_grad(network, data, scheme)
    expected = full_batch(network, params, data)
    patterns = list(itertools.product(*[[None, *scheme.children(parent)] for parent in range(4)]))
    assert len(patterns) == 256
    for pattern in patterns:
        missing = set(pattern) - {None}
        assert relative_error(value_and_grad(params, missing=missing), expected) <= 1e-12
        assert not missing & set(value_and_grad.used)


@st.composite
def cases(draw, codes):
    code, fanout = draw(st.sampled_from(codes)), draw(st.integers(2, 8))
    allowed = [s for s in range(fanout) if code != "repetition" or fanout % (s + 1) == 0]
    depth = draw(st.integers(1, 3 if fanout < 6 else 2))
    shape = fanout, depth, draw(st.sampled_from(allowed))
    scheme = crjax.HedgedReduce(*shape) if code == "hedged" else crjax.CodedReduce(*shape, code)
    loss_fn = draw(st.sampled_from([linear, logistic_rows, network]))
    return scheme, loss_fn, draw(st.integers(1, 300)), draw(st.integers(0, 2**16))


def check_random_patterns(scheme, loss_fn, rows, seed, tolerance):
    params, data = problem(rows, seed=seed)
    value_and_grad = crjax.coded_value_and_grad(loss_fn, data, scheme)
    loss, grads = jax.jit(full_batch, static_argnums=0)(loss_fn, params, data)
    random, ranks = np.random.default_rng(seed), range(scheme.workers + 1)
    for _ in range(3):
        missing = [
            r for p in ranks for r in random.permutation(scheme.children(p))[: scheme.stragglers]
        ]
        coded_loss, coded_grads = value_and_grad(params, missing=missing)
        assert relative_error(coded_grads, grads) <= tolerance
        assert relative_error(coded_loss, loss) <= tolerance
    for share in (0.2, 0.5, 0.8):  # past the guarantee: an error or the truth, nothing else
        try:
            _, coded_grads = value_and_grad(
                params, [r for r in ranks[1:] if random.random() < share]
            )
        except crjax.TooManyStragglers:
            continue
        assert relative_error(coded_grads, grads) <= tolerance


@settings(max_examples=40)
@given(cases(["auto", "cyclic", "repetition", "hedged"]))
@pytest.mark.slow
def test_exact_in_float64(case):
    with jax.enable_x64():
        check_random_patterns(*case, tolerance=1e-9)


@settings(max_examples=20)
@given(cases(["repetition", "hedged"]))
@pytest.mark.slow
def test_exact_in_float32_where_all_weights_are_1(case):
    check_random_patterns(*case, tolerance=1e-5)


@pytest.mark.parametrize("tree", [crjax.CodedReduce, crjax.HedgedReduce])
def test_a_parent_that_cannot_decode_is_missing_too(float64, tree):
    params, data = problem(50)
    value_and_grad = crjax.coded_value_and_grad(linear, data, tree())
    result = value_and_grad(params, missing=[4, 5])
    assert relative_error(result, full_batch(linear, params, data)) < 1e-12
    assert (1 in value_and_grad.used) == (tree is crjax.HedgedReduce)  # which needs no decoding
    with pytest.raises(crjax.TooManyStragglers, match="does not hear from ranks 1, 2"):
        value_and_grad(params, missing=[4, 5, 2])


def test_under_hedged_reduce_a_missing_parent_takes_no_child_along(float64):
    params, data = problem(200)
    value_and_grad = crjax.coded_value_and_grad(linear, data, crjax.HedgedReduce())
    result = value_and_grad(params, missing=[1])
    assert relative_error(result, full_batch(linear, params, data)) < 1e-12
    assert value_and_grad.used == tuple(range(2, 13))


def test_assert_exact_takes_hedged_reduce(float64):
    params, data = problem(70)
    crjax.testing.assert_exact(network, params, data, crjax.HedgedReduce(), batch_size=31, step=2)
    with pytest.raises(AssertionError, match="differs from"):
        crjax.testing.assert_exact(lambda w, x: (w * x).sum(), 1.0, data[1], crjax.HedgedReduce())


@pytest.mark.parametrize(
    ("blocks", "counted", "message"),
    [
        (range(17, 32), 0, "1 blocks left out and 0 repeated"),
        (range(15, 31), 0, "1 blocks left out and 1 repeated"),
        (range(16, 32), 1, "over 65 rows of 64"),
        (range(16, 32), np.nan, "over nan rows"),
    ],
)
def test_the_root_refuses_a_sum_that_does_not_count_each_row_once(blocks, counted, message):
    params, data = problem(64)
    nodes = crjax.coded_value_and_grad(linear, data, crjax.HedgedReduce(2, 1, 1))
    sums = nodes.run_round(params, 0).sums
    sums[-1] += counted
    summary = WorkSummary({1: tuple(range(16)), 2: tuple(blocks)}, (), [])
    with pytest.raises(crjax.RunError, match=message):
        check_round(nodes.prepare(params), step=0, sums=sums, summary=summary)


def test_compiles_once():
    traces = []
    params, data = problem(101)
    value_and_grad = crjax.coded_value_and_grad(
        lambda p, batch: traces.append(1) or linear(p, batch), data, crjax.CodedReduce()
    )
    value_and_grad(params)
    first = len(traces)
    for rank in range(1, 13):
        value_and_grad(jax.tree.map(lambda leaf: leaf + 1, params), missing=[rank])
    assert len(traces) == first


def test_chunks_and_padding_keep_a_loss_that_is_nan_at_zero_finite(float64):
    x = np.linspace(1, 2, 101)

    def loss_fn(w, x):
        return jnp.log(w * x) / x

    value_and_grad = crjax.coded_value_and_grad(loss_fn, x, crjax.CodedReduce(), microbatch_size=8)
    assert relative_error(value_and_grad(2.0, [2]), full_batch(loss_fn, 2.0, x)) < 1e-12
    assert value_and_grad.prepare(2.0).shapes.lengths[0] < 10


def test_warns_when_float32_cannot_carry_the_code():
    params, data = problem(50)
    with pytest.warns(UserWarning, match="float64"):
        crjax.coded_value_and_grad(linear, data, crjax.CodedReduce(20, 1, 10, "cyclic"))(params)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": (np.ones((5, 5)), np.ones(4))}, r"data\[0\] has 5, data\[1\] has 4"),
        ({"data": (np.ones((0, 5)), np.ones(0))}, "no rows"),
        ({"data": [1.0, 2.0]}, "single value"),
        ({"params": {"w": np.arange(5), "b": 0.0}}, "parameter w is int"),
        ({"loss_fn": lambda p, batch: batch[0] * p["w"]}, "one loss per row"),
        ({"missing": [13]}, "ranks 1 to 12"),
        ({"missing": [0]}, "ranks 1 to 12"),
    ],
)
def test_bad_arguments_name_the_fix(change, message):
    params, data = problem(20)
    given = {"loss_fn": linear, "data": data, "params": params, "missing": []} | change
    with pytest.raises(crjax.InputError, match=message):
        crjax.coded_value_and_grad(given["loss_fn"], given["data"], crjax.CodedReduce())(
            given["params"], given["missing"]
        )


def test_importing_starts_neither_mpi_nor_jax():
    check = """
import sys, crjax
crjax.CodedReduce().allocate(10)
assert "jax" not in sys.modules
for name in crjax.__all__:
    getattr(crjax, name)
from jax._src import xla_bridge
print("MPI:", "mpi4py.MPI" in sys.modules, "JAX:", xla_bridge.backends_are_initialized())
"""
    assert "MPI: False JAX: False" in run([sys.executable, "-c", check])


def test_sgd_averages_over_the_rows_that_came(float64):
    params, (x, y) = problem(10)  # shards of 3, 4 and 3 rows
    value_and_grad = crjax.coded_value_and_grad(linear, (x, y), crjax.IgnoreStragglers(3, 1))
    expected = full_batch(linear, params, (x[3:], y[3:]))
    assert relative_error(value_and_grad(params, missing=[1]), expected) < 1e-12
