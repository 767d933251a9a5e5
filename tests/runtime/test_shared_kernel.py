"""Where the root's compiled kernel is of no use to the workers, they compile their own."""

import sys

import jax
import pytest
from processes import CRJAX, metrics, run
from references import full_batch, linear, problem, relative_error

import crjax
from crjax.gradient import precompiled
from crjax.gradient.loss import pure

pytestmark = pytest.mark.slow
CLOSING_OVER = """
import jax, jax.numpy as jnp, numpy as np, crjax
table = np.linspace(0, 1, 100_000, dtype=np.float32)
loss_fn = lambda w, x: x * (w[: len(table)] @ table)
w, x = jnp.ones(2_100_000), np.arange(6.0)  # so many parameters that the root would compile
with crjax.Cluster(loss_fn, x, crjax.MasterWorker(1)) as cluster:
    gradient = cluster.value_and_grad(w)[1]
np.testing.assert_allclose(gradient, jax.grad(lambda w: loss_fn(w, x).mean())(w), rtol=1e-5)
print("exact")
"""


def test_a_second_run_with_the_compilation_cache(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    job = ["quickstart", "steps=3", "scheme={name: umw, workers: 1}", "delays=null"]
    for name in "first", "second":
        run([*CRJAX, "train", *job, f"output={tmp_path / name}"], env=cache)
    first, second = ([line["loss"] for line in metrics(tmp_path / x)] for x in ("first", "second"))
    assert len(first) == 3 and first == second and list((tmp_path / "cache").iterdir())


def test_a_kernel_whose_constants_are_arguments():
    flag = {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    assert "exact" in run([sys.executable, "-c", CLOSING_OVER], env=flag)


@pytest.mark.parametrize("stage", ["loading", "running"])
def test_a_kernel_that_fails_on_the_workers(monkeypatch, stage):
    other = precompiled.serialize(jax.jit(lambda x: x).lower(1.0).compile())
    sent = []

    def serialize(compiled):
        sent.append(other if stage == "running" else (b"damaged", *other[1:]))
        return sent[-1]

    monkeypatch.setattr(precompiled, "serialize", serialize)
    params, data = problem(rows=10)
    loss_fn = pure(lambda params, batch: linear(params, batch))
    with crjax.Cluster(loss_fn, data, crjax.MasterWorker(2), timeout_seconds=60) as cluster:
        found = cluster.value_and_grad(params)
    assert sent and relative_error(found, full_batch(linear, params, data)) < 1e-5
