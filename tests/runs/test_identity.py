"""What a run may be resumed or continued with, and what it may be loaded into."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from processes import manifest

import crjax
from crjax.runs.loss_identity import LossIdentity

pytestmark = pytest.mark.slow
ONE, SGD, ROWS = crjax.MasterWorker(1), optax.sgd(0.25), np.linspace(1, 2, 12)


def square(w, x):
    return (w - x) ** 2


def resume(folder, steps, loss_fn=square, data=ROWS, **options):
    return crjax.simulate(
        loss_fn, 0.0, SGD, data, ONE, steps, output=folder, resume=True, **options
    )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def pretend_an_upgrade(folder):
    stored = manifest(folder)
    stored["versions"]["jax"] = "0.1"
    (folder / "manifest.json").write_text(json.dumps(stored))


@jax.custom_vjp
def doubled_backward(x):
    return x


doubled_backward.defvjp(lambda x: (x, None), lambda _, g: (2 * g,))
OTHER_LOSSES = {
    "scale": lambda w, x: 1.001 * square(w, x),
    "penalty": lambda w, x: square(w, x) + 1e-3 * w**2,
    "gradient alone": lambda w, x: doubled_backward(square(w, x)),
}


@pytest.mark.parametrize("upgraded", [False, True])
def test_another_loss_is_refused_and_start_continues_with_it(tmp_path, upgraded):
    folder = tmp_path / "run"
    resume(folder, 2)
    if upgraded:
        pretend_an_upgrade(folder)
    before = contents(folder)
    for steps, other in enumerate(OTHER_LOSSES.values(), start=2):
        with pytest.raises(crjax.InputError, match=f"another model or loss.*start={folder}"):
            resume(folder, steps, other)
    assert contents(folder) == before
    assert crjax.simulate(other, 0.0, SGD, ROWS, ONE, 3, start=folder).params == pytest.approx(1.5)


def test_a_checkpoint_without_the_losss_values_is_not_resumed_with_another_trace(
    tmp_path, monkeypatch
):
    with monkeypatch.context() as patched:
        patched.setattr(LossIdentity, "values", lambda *_: 1 / 0)
        resume(tmp_path, 1)
    pretend_an_upgrade(tmp_path)
    with pytest.raises(crjax.InputError, match="another model or loss"):
        resume(tmp_path, 2, OTHER_LOSSES["scale"])
    assert resume(tmp_path, 2).metrics[0]["step"] == 1


def test_a_run_that_never_took_a_step_may_be_mended(tmp_path):
    with pytest.raises(crjax.RunError, match="not finite at step 0"):
        resume(tmp_path, 1, lambda w, x: jnp.log(w) * x)
    assert resume(tmp_path, 1).step == 1


def test_an_upgrade_may_trace_the_loss_and_round_the_data_in_another_way(tmp_path):
    def expanded(w, x):
        return w * w - 2 * w * x + x * x

    resume(tmp_path, 2)
    with pytest.raises(crjax.InputError, match="other data"):
        resume(tmp_path, 3, data=np.nextafter(ROWS, 9))
    with pytest.raises(crjax.InputError, match="another model or loss"):
        resume(tmp_path, 3, expanded)
    pretend_an_upgrade(tmp_path)
    with pytest.raises(crjax.InputError, match="other data"):
        resume(tmp_path, 3, data=ROWS + 1e-3 * (np.arange(12) == 7))
    assert resume(tmp_path, 3, expanded, np.nextafter(ROWS, 9)).metrics[0]["step"] == 2


@pytest.mark.parametrize("changed", [slice(41_000, 46_000), slice(7, None, 20)], ids=str)
def test_a_source_with_5000_other_labels_is_refused(tmp_path, changed):
    labels = np.arange(100_000) % 3
    resume(tmp_path, 1, data=crjax.Source(labels.tolist()), batch_size=4)
    labels[changed] += 1
    with pytest.raises(crjax.InputError, match="other data"):
        resume(tmp_path, 2, data=crjax.Source(labels.tolist()), batch_size=4)


def test_files_may_move_and_may_not_change_in_one_row(tmp_path):
    (tmp_path / "a").mkdir()
    np.save(tmp_path / "a" / "x.npy", rows := np.arange(5000.0))
    resume(tmp_path / "run", 1, data=crjax.Source(tmp_path / "a"), batch_size=4)
    moved = (tmp_path / "a").rename(tmp_path / "b")
    assert resume(tmp_path / "run", 2, data=crjax.Source(moved), batch_size=4).step == 2
    np.save(moved / "x.npy", np.where(rows == 1234, 0, rows))
    with pytest.raises(crjax.InputError, match="other data"):
        resume(tmp_path / "run", 3, data=crjax.Source(moved), batch_size=4)


def test_an_unreadable_row_is_only_left_out_of_the_comparison(tmp_path):
    values = np.arange(100.0).tolist()
    options = {"batch_size": 1, "check_loss": False}
    resume(tmp_path, 1, data=crjax.Source(values), **options)
    values[20] = [1.0, 2.0]
    assert resume(tmp_path, 1, data=crjax.Source(values), **options).step == 1
    values[70] = 0.0
    with pytest.raises(crjax.InputError, match="other data"):
        resume(tmp_path, 1, data=crjax.Source(values), **options)


def test_other_frozen_arrays_and_an_edited_trace_are_refused(tmp_path):
    def scaled(w, x, frozen):
        return square(w, frozen * x)

    (trace := tmp_path / "trace.csv").write_text("step,rank,slowdown\n0,1,2\n")
    delays, folder = {"name": "trace", "path": trace, "seconds_per_row": 0.1}, tmp_path / "run"
    resume(folder, 1, scaled, frozen=2.0, delays=delays)
    with pytest.raises(crjax.InputError, match="other frozen arrays"):
        resume(folder, 2, scaled, frozen=3.0, delays=delays)
    trace.write_text("step,rank,slowdown\n0,1,3\n")
    with pytest.raises(crjax.InputError, match=r"another version of the trace"):
        resume(folder, 2, scaled, frozen=2.0, delays=delays)


def test_start_needs_the_results_own_parameters_and_state():
    def run(params, steps, **options):
        options |= {"update_state": lambda count, params, aux: count + 1}
        return crjax.simulate(square, params, SGD, np.ones(3), ONE, steps, **options)

    first = run(0.0, 2, state=0)
    with pytest.raises(crjax.InputError, match=r"dataclasses.replace\(result, params=edited\)"):
        run(0.0, 4, start=first)
    with pytest.raises(crjax.InputError, match=r"pass state=result\.state"):
        run(first.params, 4, start=first, state=0)
    unset = run(0.0, 1, state=np.full(2, np.nan))
    assert run(unset.params, 2, start=unset, state=unset.state.copy()).step == 2
    continued = run(first.params, 4, start=first)
    assert (continued.params, continued.state) == (0.9375, 4)
    assert run(-1.0, 4, start=dataclasses.replace(first, params=-1.0)).params == 0.5


def test_a_frozen_base_must_be_the_one_that_was_trained_on(tmp_path):
    def tune(model, steps, **options):
        job = lambda model, x: model(x)[:, 0], model, SGD, np.ones((3, 2)), ONE
        return crjax.simulate(*job, steps, trainable=nnx.PathContains("bias"), **options)

    base, other = (nnx.Linear(2, 1, rngs=nnx.Rngs(seed)) for seed in (0, 1))
    result = tune(base, 1, output=tmp_path)
    loaded = crjax.load_run(tmp_path, like=base).params
    assert loaded.bias[0] == -0.25 and (loaded.kernel[...] == base.kernel[...]).all()
    with pytest.raises(crjax.InputError, match="other values in the frozen parameter kernel"):
        crjax.load_run(tmp_path, like=other)
    for options in {"start": tmp_path}, {"output": tmp_path, "resume": True}:
        with pytest.raises(crjax.InputError, match="other values in the frozen parameter kernel"):
            tune(other, 2, **options)
    other.bias[...] = result.params.bias[...]
    with pytest.raises(crjax.InputError, match="params is not the params of the result"):
        tune(other, 2, start=result)


@pytest.mark.parametrize("ending", ["finished", "running"])
def test_leaves_whose_paths_read_alike_stay_apart(tmp_path, ending):
    def loss_fn(params, x):
        return sum(square(w, n * x) for n, w in enumerate(jax.tree.leaves(params)))

    like = {"a.b": 0.0, "a/b": 0.0, "a": {"b": 0.0}, "file": 0.0}
    job = loss_fn, like, SGD, np.ones(3), ONE
    result = crjax.simulate(*job, 1, output=tmp_path)
    (tmp_path / "manifest.json").write_text(json.dumps(manifest(tmp_path) | {"status": ending}))
    assert crjax.load_run(tmp_path, like=like).params == result.params
    assert crjax.load_run(tmp_path).params == {"a/b": 0, "a.b": 0.5, "a/b'": 1, "file": 1.5}
    resumed = crjax.simulate(*job, 2, output=tmp_path, resume=True)
    assert jax.tree.leaves(resumed.params) == [0, 0.75, 1.5, 2.25]


def test_a_live_schedule_free_run_gives_its_evaluation_point(tmp_path):
    job = square, jnp.zeros(()), optax.contrib.schedule_free_sgd(0.1), ROWS, ONE
    points = []

    def callback(metrics, params):
        points.append(params)
        while metrics["step"] == 4 and not (live := crjax.load_run(tmp_path)).step:
            pass
        if metrics["step"] == 4:
            assert (live.manifest["status"], live.step) == ("running", 3)
            assert live.params["params"] == points[2]

    assert crjax.simulate(*job, 5, output=tmp_path, checkpoint_every=3, callback=callback).step == 5
