"""Workers with several devices, and what a cluster compiles, on real ranks."""

import os
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import PartitionSpec as P
from processes import CRJAX, PROGRAMS, Process, manifest, metrics
from references import full_batch, network, problem, relative_error, take
from sharded_models import MESH, SHARDING, experts, experts_problem, sharded, sharded_problem

import crjax
from crjax.loss import chunk_sizes
from crjax.training import model_memory

HEDGED, CODED = crjax.HedgedReduce(2, 1, 1), crjax.CodedReduce(2, 1, 1)
FOUR_CPUS = ["cpu:0", "cpu:1", "cpu:2", "cpu:3"]


def mean_on_mesh(params, batch):
    return sharded(params, batch).mean()


def plain(params, batch):
    return sharded(params, batch, on_mesh=False)


def plain_training(loss_fn, params, optimizer, batches):
    state = optimizer.init(params)
    for batch in batches:
        updates, state = optimizer.update(full_batch(loss_fn, params, batch)[1], state, params)
        params = optax.apply_updates(params, updates)
    return params


def test_two_workers_with_a_mesh_each_match_jax_grad_while_one_is_frozen(float64):
    params, data = sharded_problem(32)
    expected, options = full_batch(plain, params, data), {"mesh": MESH, "sharding": SHARDING}
    with crjax.Cluster(mean_on_mesh, data, HEDGED, timeout_seconds=60, **options) as cluster:
        assert relative_error(cluster.value_and_grad(params), expected) < 1e-9
        assert [rank["devices"] for rank in cluster.ranks] == [[], FOUR_CPUS, FOUR_CPUS]
        os.kill(frozen := cluster.ranks[2]["pid"], signal.SIGSTOP)
        try:
            assert relative_error(cluster.value_and_grad(params), expected) < 1e-9
            assert cluster.used == (1,)
        finally:
            os.kill(frozen, signal.SIGCONT)


@pytest.mark.slow
def test_every_scheme_trains_on_a_mesh_with_frozen_arrays_and_a_state(float64):
    def loss_fn(params, batch, state, frozen):
        return state * sharded(params | frozen, batch)

    params, data = sharded_problem(30)
    trained, frozen, adam = {"w1": params["w1"]}, {"w2": params["w2"]}, optax.adam(0.1)
    options = {"mesh": MESH, "sharding": P(None, "model"), "frozen": frozen, "batch_size": 13}
    others = crjax.GradientCoding(2, 1), crjax.MasterWorker(2), crjax.AllReduce(2)
    with crjax.Cluster(loss_fn, data, HEDGED, timeout_seconds=60, **options) as cluster:
        for scheme in HEDGED, CODED, *others:
            cluster.use(scheme=scheme)
            result = cluster.train(trained, adam, 3, state=2.0)
            batches = [take(data, cluster.rows(step)) for step in range(3)]
            expected = plain_training(lambda p, x: 2 * plain(p | frozen, x), trained, adam, batches)
            assert relative_error(result.params, expected) < 1e-9, scheme
        cluster.use(scheme=crjax.IgnoreStragglers(2), batch_size=None)
        grads = cluster.value_and_grad(trained, state=1.0)[1]
        rows = cluster.scheme.allocate(30)[cluster.used[0]].rows
        assert (
            relative_error(grads["w1"], full_batch(plain, params, take(data, rows))[1]["w1"]) < 1e-9
        )


@pytest.mark.slow
def test_a_run_on_a_mesh_heals_on_listed_hosts(float64):
    params, data = sharded_problem(32)
    options = {"mesh": MESH, "heal": True, "hosts": ["localhost:2"], "timeout_seconds": 60}
    with crjax.Cluster(mean_on_mesh, data, crjax.CodedReduce(2, 1, 0), **options) as cluster:

        def kill_one(line, params):
            if line["step"] == 1:
                os.kill(cluster.ranks[1]["pid"], signal.SIGKILL)

        result = cluster.train(params, optax.adam(0.1), 4, callback=kill_one)
    assert any("heal" in line for line in result.metrics)
    expected = plain_training(plain, params, optax.adam(0.1), [data] * 4)
    assert relative_error(result.params, expected) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [None, 3], ids=["self-started", "under mpirun"])
def test_a_config_with_a_mesh_trains_as_without(ranks, tmp_path):
    small = ["scheme={name: hr, workers: 2}", "delays=null", "steps=3", "verify_every=1"]
    devices = ["mesh={data: 2, model: 2}", "sharding={layers/0/kernel: [null, model]}"]
    command = [*CRJAX, "train", "quickstart", *small, *devices, "microbatch_size=100", "output=a"]
    with Process(command, tmp_path, ranks) as process:
        process.finish()
    assert f"devices         {', '.join(FOUR_CPUS)} on ranks 1, 2" in process.output
    assert manifest(tmp_path / "a")["ranks"][1]["devices"] == FOUR_CPUS
    with Process([*CRJAX, "simulate", "quickstart", *small, "output=b"], tmp_path) as process:
        process.finish()
    found, expected = (metrics(tmp_path / name)[-1] for name in "ab")
    assert found["gradient_error"] < 1e-5
    for key in "loss", "gradient_norm", "test_accuracy":
        assert found[key] == pytest.approx(expected[key], rel=1e-4)


@pytest.fixture(scope="module")
def cluster():
    with crjax.Cluster(network, problem(8)[1], HEDGED, timeout_seconds=60) as cluster:
        yield cluster


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [HEDGED, CODED, crjax.AllReduce(2)], ids=str)
def test_a_mixture_of_experts(cluster, scheme, float64):
    params, data = experts_problem(50)
    cluster.use(lambda *inputs: experts(*inputs).mean(), data, scheme, batch_size=37)
    expected = full_batch(experts, params, take(data, cluster.rows(3)))
    assert relative_error(cluster.value_and_grad(params, step=3), expected) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [HEDGED, crjax.AllReduce(2)], ids=str)
def test_narrow_parameters_train(cluster, scheme):
    params, data = problem(40, features=7)
    params = jax.tree.map(lambda leaf: leaf.astype(jnp.bfloat16), params)
    cluster.use(network, data, scheme, batch_size=None)
    result = cluster.train(params, optax.sgd(0.1), 3)
    expected = plain_training(network, params, optax.sgd(0.1), [data] * 3)
    assert relative_error(result.params, expected) < 0.01 < relative_error(params, expected) / 5


@pytest.mark.slow
def test_chunks_follow_the_memory_that_the_workers_report(monkeypatch):
    params, data = problem(64)
    monkeypatch.setattr(chunk_sizes, "free_memory", lambda: 0)  # only the caller has none
    with crjax.Cluster(network, data, CODED, timeout_seconds=60) as fresh:
        assert (
            relative_error(fresh.value_and_grad(params), full_batch(network, params, data)) < 1e-5
        )
        assert fresh._reducer.prepare(params).shapes.lengths == [64]  # noqa: SLF001


@pytest.mark.slow
def test_a_worker_whose_device_runs_out_of_memory_names_the_option():
    def loss_fn(w, x):
        return w * jnp.sort(jax.lax.iota(float, 2**30) * x[:, None])[:, 5]

    options = {"microbatch_size": 4096, "check_loss": False, "timeout_seconds": 60}
    with pytest.raises(crjax.WorkerError, match="smaller microbatch_size"):
        crjax.train(loss_fn, 1.0, optax.sgd(0.1), np.ones(4096), crjax.MasterWorker(1), **options)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["hr", "cr", "rar"])
def test_going_back_to_a_shape_or_a_loss_compiles_nothing(scheme):
    command = [sys.executable, PROGRAMS / "buckets.py", scheme]
    with Process(command, ranks=3, env={"JAX_LOG_COMPILES": "1"}) as process:
        process.finish()
    first_time, again = process.output.split("All have been seen.")
    assert "XLA compilation of jit(add_to_total)" in first_time
    assert "XLA compilation" not in again


@pytest.mark.slow
def test_a_caller_that_has_a_mesh_of_its_own():
    with Process([sys.executable, PROGRAMS / "own_mesh.py"]) as process:
        process.finish()
    assert "whose axes are of the type Auto. Call crjax outside it." in process.output


def test_a_model_whose_copies_do_not_fit_is_refused_before_step_0(cluster, monkeypatch):
    monkeypatch.setattr(model_memory, "free_memory", lambda: 150e6)
    with pytest.raises(crjax.InputError, match="5,000,000 parameters, with the copies"):
        cluster.train(np.ones(5_000_000, np.float32), optax.adam(0.1), 1)


@pytest.mark.slow
def test_a_worker_with_too_few_gpus_is_refused():
    with Process([sys.executable, PROGRAMS / "one_gpu.py"], ranks=2) as process:
        process.finish(status=1)
    assert "where it has 1 cuda devices, and mesh={'model': 2} needs 2" in process.output
