"""`crjax.load_run`, on new folders and on those of every release."""

import json
import shutil
from contextlib import closing, nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import released_job
from flax import nnx
from processes import REPOSITORY, manifest, metrics

import crjax
from crjax.runs.folder import RunFolder

TESTS = REPOSITORY / "tests"
LIKE = {"a.b": [jnp.zeros(2, jnp.bfloat16), jnp.zeros(())], "c": jnp.zeros((1, 2))}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A finished run's folder, and its result."""

    def loss_fn(params, x):
        return sum(((leaf - 1) ** 2).sum() for leaf in jax.tree.leaves(params)) * x

    folder, job = tmp_path_factory.mktemp("run"), (LIKE, optax.sgd(0.1), np.ones(3))
    return folder, crjax.simulate(loss_fn, *job, crjax.AllReduce(1), 3, output=folder)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert one.dtype == other.dtype and np.array_equal(one, other)


def test_a_pytree_comes_back_with_its_structure_and_types(saved):
    folder, result = saved
    run = crjax.load_run(folder, like=LIKE)
    assert_same(run.params, result.params)
    assert run.step == 3 and run.metrics == result.metrics and run.manifest == manifest(folder)
    assert pd.DataFrame(run.metrics)["step"].tolist() == [0, 1, 2]
    assert crjax.load_run(str(folder)).params.keys() == {"a.b/0", "a.b/1", "c"}


def test_a_killed_run_gives_its_checkpoint_and_not_the_file_of_an_earlier_end(saved, tmp_path):
    folder = shutil.copytree(saved[0], tmp_path / "killed")
    (folder / "manifest.json").write_text(json.dumps(manifest(folder) | {"status": "running"}))
    np.savez(folder / "params.npz", c=np.zeros(9))
    assert_same(crjax.load_run(folder, like=LIKE).params, saved[1].params)
    assert crjax.load_run(folder).manifest["status"] == "killed"
    with closing(RunFolder(folder)):
        assert crjax.load_run(folder).manifest["status"] == "running"
    shutil.rmtree(folder / "checkpoints")
    assert len(crjax.load_run(folder).metrics) == 3
    with pytest.raises(crjax.InputError, match="no parameters yet"):
        crjax.load_run(folder, like=LIKE)


@pytest.mark.parametrize(
    ("like", "message"),
    [
        (LIKE | {"c": jnp.zeros(2)}, r"c has the shape \(1, 2\) there"),
        (LIKE | {"d": 0.0}, "it has no d"),
        ({"c": LIKE["c"]}, "like has no a.b/0"),
    ],
)
def test_another_structure_is_refused(saved, like, message):
    with pytest.raises(crjax.InputError, match=message):
        crjax.load_run(saved[0], like=like)


def test_the_first_release_opens():
    run = crjax.load_run(
        TESTS / "format_1", like={"kernel": jnp.zeros((3, 1)), "bias": jnp.zeros(1)}
    )
    assert run.step == 6
    assert run.metrics == [line | {"decoding_error": 0} for line in metrics(TESTS / "format_1")]
    np.testing.assert_array_equal(
        run.params["kernel"], np.load(run.folder / "params.npz")["kernel"]
    )


@pytest.mark.parametrize(("name", "prefix"), [("python", "model/"), ("config", "")])
def test_a_released_nnx_model_comes_back_with_its_statistics(name, prefix):
    folder, like = TESTS / "format_1_extended" / name, released_job.Net(nnx.Rngs(5))
    with pytest.warns(match="did not train first/kernel") if name == "config" else nullcontext():
        model = crjax.load_run(folder, like=like).params
    params, state = np.load(folder / "params.npz"), np.load(folder / "state.npz")
    np.testing.assert_array_equal(model.last.kernel[...], params["last/kernel"])
    np.testing.assert_array_equal(model.norm.var[...], state[f"{prefix}norm/var"])
    assert (like.norm.var[...] == 1).all() and not (model.norm.var[...] == 1).all()
