"""A worker's devices, in one process: chunks, sums that stay there, meshes and shardings."""

# ruff: noqa: SLF001
from collections import deque

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.sharding import PartitionSpec as P
from references import full_batch, linear, network, problem, relative_error, take
from sharded_models import MESH, SHARDING, experts, experts_problem, sharded, sharded_problem

import crjax
from crjax.loss import chunk_sizes, kernel
from crjax.loss.chunk_sizes import DeviceMemory, RowLimit, chunk_lengths
from crjax.loss.inputs import all_finite, squared_norm
from crjax.testing import assert_exact

CYCLIC, HEDGED = crjax.CodedReduce(3, 1, 1, code="cyclic"), crjax.HedgedReduce(2, 1, 1)


@pytest.fixture
def fetches(monkeypatch):
    """The sums that have come to the host."""
    found, fetch = [], kernel.DeviceSum.fetch
    monkeypatch.setattr(kernel.DeviceSum, "fetch", lambda x: found.append(x) or fetch(x))
    return found


@pytest.mark.parametrize("scheme", [CYCLIC, HEDGED, crjax.AllReduce(2)], ids=str)
def test_each_worker_s_sum_comes_to_the_host_once(scheme, fetches):
    params, data = problem(90)
    f = crjax.coded_value_and_grad(network, data, scheme, microbatch_size=4)
    assert relative_error(f(params), full_batch(network, params, data)) < 1e-5
    assert len(fetches) == len(f.used)


def test_chunks_are_added_in_one_buffer_on_the_device(monkeypatch):
    params, data = problem(40)
    f = crjax.coded_value_and_grad(network, data, crjax.MasterWorker(1), microbatch_size=4)
    addresses, add = [], kernel.Kernel._add

    def watched(self, total, *others):
        after = add(self, total, *others)
        addresses.append(after[0].unsafe_buffer_pointer())
        # A buffer that NumPy has seen would be copied, and not overwritten.
        assert all(part.is_deleted() for part in total) and isinstance(after[0], jax.Array)
        return after

    monkeypatch.setattr(kernel.Kernel, "_add", watched)
    f(params)
    assert len(addresses) == 10 and len(set(addresses)) == 1


@pytest.mark.parametrize("mesh", [None, MESH])
def test_no_round_compiles_once_the_kernel_has(mesh, caplog):
    params, data = problem(41)
    options = {"microbatch_size": 8, "mesh": mesh, "check_loss": False}
    f = crjax.coded_value_and_grad(network, data, crjax.MasterWorker(1), **options)
    model, compiled = f.prepare(params).objective.pack(params), f._kernel
    chunk = compiled.example(list(data), compiled.shapes.kinds[0])
    compiled.compile(chunk)
    compiled.compile_sums(adds_sums=True)
    with jax.log_compiles():
        first, second = (compiled.run(compiled.load(model), 0, [chunk] * n) for n in (3, 0))
        assert first.plus(second).plus(second).parts[-1][-1] == 3 * len(chunk.ids)
    assert "XLA compilation" not in caplog.text


def test_the_next_sum_reuses_the_last_one_s_memory_unless_that_is_being_sent():
    params, data = problem(8, features=1000)
    f = crjax.coded_value_and_grad(linear, data, crjax.MasterWorker(1), check_loss=False)
    model = f.prepare(params).objective.pack(params)
    leaves, chunk = f._kernel.load(model), f._kernel.example(list(data), f._kernel.shapes.kinds[0])
    last = f._kernel.run(leaves, 0, [chunk])._arrays[0]
    (sent,) = f._kernel.run(leaves, 0, [chunk]).parts
    assert last.is_deleted() and not f._kernel.run(leaves, 0, []).parts[0].any() and sent[-1] == 8


def test_a_sum_that_is_being_sent_is_not_overwritten():
    total, term = (kernel.DeviceSum([jnp.full(4096, x)], deque()) for x in (1.0, 2.0))
    sent = total[0:4096]
    assert (total.plus(term)[0:4096] == 3).all() and (sent == 1).all()


@pytest.mark.parametrize("most", [1, 5, 17, 33, 100])
@pytest.mark.parametrize(("group_size", "unit"), [(None, 1), (None, 3), (4, 1)])
def test_no_chunk_is_longer_than_the_limit(most, group_size, unit):
    multiple = group_size or unit
    for rows in range(1, 300):
        lengths = chunk_lengths(rows, RowLimit(most, most), group_size=group_size, unit=unit)
        assert lengths[0] <= max(most, multiple) and lengths[0] % multiple == 0


def test_chunks_follow_the_device_s_memory():
    def rows(gigabytes, is_cpu):
        memory = DeviceMemory(gigabytes * 1e9, is_cpu)
        return chunk_sizes.row_limit(10**8, 5 * 10**8, memory=memory, resident_bytes=15 * 10**8)[0]

    assert [rows(x, is_cpu=False) for x in (1, 8, 80)] == [1, 16, 196]
    assert [rows(x, is_cpu=True) for x in (1, 4, 80)] == [1, 6, 10]


def test_a_device_without_enough_memory_names_the_option():
    def loss_fn(w, x):
        return w * jnp.sort(jax.lax.iota(float, 2**30) * x[:, None])[:, 5]

    f = crjax.coded_value_and_grad(
        loss_fn, np.ones(4096), crjax.MasterWorker(1), microbatch_size=4096, check_loss=False
    )
    with pytest.raises(MemoryError, match="smaller microbatch_size"):
        f(1.0)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_narrow_parameters_are_sent_in_their_own_width(dtype):
    params, data = problem(40, features=1001)
    params = {"w": (params["w"] / 30).astype(dtype), "b": jnp.float32(0.5)}
    f = crjax.coded_value_and_grad(linear, data, HEDGED)
    assert relative_error(f(params), full_batch(linear, params, data)) < 0.01
    assert sum(x.nbytes for x in f.prepare(params).objective.pack(params).parts) < 2100


@pytest.mark.parametrize("scheme", [CYCLIC, HEDGED], ids=str)
@pytest.mark.parametrize("per_row", [False, True])
def test_a_mixture_of_experts(scheme, per_row, float64):
    params, data = experts_problem(50)
    loss_fn = experts if per_row else lambda *inputs: experts(*inputs).mean()
    f = crjax.coded_value_and_grad(loss_fn, data, scheme, batch_size=37)
    expected = full_batch(experts, params, take(data, f.rows(3)))
    assert relative_error(f(params, [1], step=3), expected) < 1e-12


def test_experts_whose_load_is_balanced_over_the_batch_need_groups(float64):
    def loss_fn(params, batch):
        shares = jax.nn.softmax(batch[0] @ params["router"]).mean(0)
        return experts(params, batch).mean() + (shares**2).sum()

    params, data = experts_problem(48)
    with pytest.raises(crjax.InputError, match="mixes the rows"):
        crjax.coded_value_and_grad(loss_fn, data, HEDGED)(params)
    assert_exact(loss_fn, params, data, CYCLIC, group_size=8, check_loss=True)


@pytest.mark.parametrize("scheme", [CYCLIC, HEDGED], ids=str)
@pytest.mark.parametrize("per_row", [False, True])
def test_a_loss_that_names_the_mesh_s_axes(scheme, per_row, float64):
    params, data = sharded_problem(31)
    loss_fn = sharded if per_row else lambda *inputs: sharded(*inputs).mean()
    f = crjax.coded_value_and_grad(loss_fn, data, scheme, mesh=MESH, sharding=SHARDING)
    expected = full_batch(lambda *inputs: sharded(*inputs, on_mesh=False), params, data)
    assert relative_error(f(params, [2]), expected) < 1e-12


def test_assert_exact_on_a_mesh_whose_devices_do_not_divide_the_rows(float64):
    def loss_fn(params, batch):
        return crjax.Weighted(sharded(params, batch), batch[1] > 0)

    assert_exact(loss_fn, *sharded_problem(31), HEDGED, mesh={"data": 3, "model": 2})


def test_a_loss_on_a_mesh_that_mixes_rows_is_refused():
    def loss_fn(params, batch):
        center = jax.shard_map(lambda x: x - x.mean(0), in_specs=P("data"), out_specs=P("data"))
        return sharded(params, (center(batch[0]), batch[1]))

    params, data = sharded_problem(64)
    with pytest.raises(crjax.InputError, match="mixes the rows"):
        crjax.coded_value_and_grad(loss_fn, data, HEDGED, mesh=MESH)(params)


def parts_on_devices(params, frozen, **options):
    """The shape of what one device holds of each leaf, and of the sum's two-dimensional parts."""

    def loss_fn(params, x, frozen):
        return x * sum((leaf**2).sum() for leaf in jax.tree.leaves((params, frozen)))

    f = crjax.coded_value_and_grad(loss_fn, np.ones(8), HEDGED, frozen=frozen, **options)
    grads = f(params)[1]
    assert relative_error(grads, jax.tree.map(lambda leaf: 2 * leaf, params)) < 1e-6
    leaves = f._kernel.load(f.prepare(params).objective.pack(params))
    assert all(len(leaf.addressable_shards) == 4 for leaf in leaves)
    sums = [x for x in f._kernel.run(leaves, 0, [])._arrays if x.ndim == 2]
    return [[x.addressable_shards[0].data.shape for x in arrays] for arrays in (leaves, sums)]


def test_each_device_holds_only_its_part():
    shapes = {"a": {"x": (8, 4), "y": (4, 4)}, "big": (255, 128), "kept": (200, 200), "small": (8,)}
    params = jax.tree.map(jnp.ones, shapes, is_leaf=lambda x: isinstance(x, tuple))
    sharding = {"a": P(("data", "model")), "big": None, "kept": P()}
    held, sums = parts_on_devices(params, np.ones((128, 256), "f"), mesh=MESH, sharding=sharding)
    assert held == [(2, 4), (1, 4), (255, 64), (200, 200), (8,), (128, 128)]
    assert sums == held[:3]


def test_a_leaf_keeps_its_own_sharding_or_that_of_its_metadata(caplog):
    mesh = jax.make_mesh((1,), ("model",), (jax.sharding.AxisType.Auto,))
    own = jax.device_put(jnp.ones((4, 4)), jax.NamedSharding(mesh, P("model")))
    init = nnx.with_partitioning(nnx.initializers.ones, (None, "model"))
    with nnx.use_eager_sharding(False):
        layer = nnx.Linear(4, 4, use_bias=False, kernel_init=init, rngs=nnx.Rngs(0))
    held, _ = parts_on_devices([own, nnx.state(layer)], jnp.ones(1), mesh=MESH)
    assert held == [(2, 4), (4, 2), (1,)] and not caplog.text
    crjax.coded_value_and_grad(lambda w, x: x * w.sum(), np.ones(4), HEDGED)(own)
    assert "each worker holds all of them on one device" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mesh": [2, 2]}, "size of each axis"),
        ({"mesh": {"data": 0}}, "mesh.data is 0"),
        ({"mesh": {"data": 1000}}, "one worker's devices"),
        ({"sharding": P()}, "sharding needs a mesh"),
        ({"mesh": MESH, "sharding": {"w3": P()}}, "names w3, which is no trained parameter"),
        ({"mesh": MESH, "sharding": {"w1": "model"}}, "Give a PartitionSpec"),
        ({"mesh": MESH, "sharding": P("rows")}, "only the axes of mesh"),
        ({"mesh": MESH, "sharding": {"w1": P("model")}}, r"w1 has the shape \(5, 8\)"),
        ({"mesh": MESH, "sharding": {"w1": P(None, None, "model")}}, "does not divide it"),
        ({"mesh": MESH, "reproducible": True}, "reproducible does not go with mesh"),
        ({"mesh": MESH, "group_size": 3}, "group_size that is a multiple"),
        ({"mesh": MESH, "microbatch_size": 1}, "microbatch_size is 1, but mesh.data"),
        ({"group_size": 8, "microbatch_size": 4}, "microbatch_size is 4, but group_size"),
        ({"microbatch_size": 0}, "microbatch_size is 0"),
    ],
)
def test_wrong_options_are_refused(options, message):
    params, data = sharded_problem(32)
    with pytest.raises(crjax.InputError, match=message):
        crjax.coded_value_and_grad(
            lambda *inputs: sharded(*inputs, on_mesh=False), data, HEDGED, **options
        )(params)


class Layers(nnx.Module):
    def __init__(self, constrain):
        init, rngs = nnx.initializers.normal(0.5), nnx.Rngs(0)
        options = {"rngs": rngs, "param_dtype": float}
        with nnx.use_eager_sharding(False):
            self.first = nnx.Linear(
                5, 8, kernel_init=nnx.with_partitioning(init, (None, "model")), **options
            )
        self.norm, self.last = nnx.BatchNorm(8, **options), nnx.Linear(8, 1, **options)
        self.dropout, self.calls = nnx.Dropout(0.2, rngs=rngs), nnx.Variable(jnp.zeros(()))
        self.constrain = constrain

    def __call__(self, x, normalize):
        self.calls[...] += 1
        hidden = self.norm(self.first(x)) if normalize else self.first(x)
        if self.constrain:
            hidden = jax.lax.with_sharding_constraint(hidden, P("data", "model"))
        return self.last(self.dropout(jnp.tanh(hidden)))[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize("group_size", [None, 4])
@pytest.mark.filterwarnings("ignore:scatter inputs")  # Flax keeps statistics in float32
def test_an_nnx_model_is_validated_and_resumed_on_a_mesh(group_size, float64, tmp_path):
    def loss_fn(model, batch):
        return ((model(batch[0], bool(group_size)) - batch[1]) ** 2).mean()

    def run(model, steps, **options):
        options |= {"batch_size": 20, "group_size": group_size, "verify_every": 1}
        options["validation"] = take(data, slice(12 if group_size else 13))
        return crjax.simulate(loss_fn, model, optax.adam(0.1), data, CYCLIC, steps, **options)

    data, on_mesh = sharded_problem(40)[1], {"mesh": MESH, "output": tmp_path, "resume": True}
    run(Layers(True), 2, **on_mesh)
    found = run(Layers(True), 3, **on_mesh)
    (last,) = found.metrics
    assert last["gradient_error"] < 1e-9 and found.params.calls[...] == 3
    # Outside of a group, a row has one copy for each device, and each draws its own dropout.
    if group_size:
        expected = run(Layers(False), 3)
        states = (nnx.state(x.params, nnx.Not(nnx.RngState)) for x in (found, expected))
        assert relative_error(*states) < 1e-6
        assert last["validation_loss"] == pytest.approx(expected.metrics[-1]["validation_loss"])


def test_the_norm_and_the_finiteness_of_many_leaves():
    leaves = [jnp.full(2**15, 2.0), jnp.full(3, 1j), *[jnp.ones((2, 2), jnp.bfloat16)] * 100]
    assert squared_norm(leaves) == 2**17 + 3 + 400 and all_finite(leaves)
    assert not any(all_finite([*leaves, jnp.full(size, jnp.inf)]) for size in (1, 2**15))


def test_what_a_reused_sum_held_is_no_part_of_the_next():
    params, (x, y) = problem(8)
    f = crjax.coded_value_and_grad(linear, (x, y), crjax.MasterWorker(1), check_loss=False)
    assert np.isnan(f(jax.tree.map(lambda leaf: leaf * np.nan, params))[0])
    assert relative_error(f(params), full_batch(linear, params, (x, y))) < 1e-5
