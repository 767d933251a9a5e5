"""Resuming, and the ways a run can end badly. Simulated runs share all this with real ones."""

import json
import shutil
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from processes import REPOSITORY, manifest, metrics, run

import crjax
from crjax.cli.main import main
from crjax.runs import orbax_files
from crjax.runs.background import BackgroundWrites

FIXTURE = REPOSITORY / "tests" / "format_1"


def simulate(folder, *overrides):
    return main(["simulate", str(FIXTURE / "config.yaml"), f"output={folder}", *overrides])


@pytest.fixture
def folder(tmp_path):
    """A released run of 6 steps, with checkpoints before steps 4 and 6."""
    return shutil.copytree(FIXTURE, tmp_path / "run")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_folder_of_format_1_resumes_with_more_steps_and_another_tree(folder, tmp_path):
    assert main(["plot", str(folder)]) == 0
    assert simulate(folder, "resume=true", "steps=12", "scheme.fanout=4") == 0
    assert simulate(tmp_path / "straight", "steps=12") == 0
    resumed, straight = metrics(folder), metrics(tmp_path / "straight")
    assert resumed[:6] == metrics(FIXTURE)
    assert [line["step"] for line in resumed] == list(range(12))
    assert (np.diff([line["elapsed"] for line in resumed]) > 0).all()
    np.testing.assert_allclose([x["loss"] for x in resumed], [x["loss"] for x in straight], 1e-9)
    assert len(list((folder / "checkpoints").iterdir())) == 2


def test_a_damaged_checkpoint_and_a_torn_line_are_skipped(folder, capsys):
    for path in (folder / "checkpoints" / "6").rglob("d/*"):
        path.write_bytes(path.read_bytes()[:-9])
    with (folder / "metrics.jsonl").open("a") as file:
        file.write('{"step": 6, "lo')
    assert simulate(folder, "resume=true") == 0
    assert "at step 4" in capsys.readouterr().out
    losses = [[line["loss"] for line in metrics(run)] for run in (folder, FIXTURE)]
    np.testing.assert_allclose(*losses, 1e-9)


def test_resuming_a_finished_run_or_an_empty_folder(folder, tmp_path):
    assert simulate(folder, "resume=true") == simulate(tmp_path / "new", "resume=true") == 0
    assert metrics(folder) == metrics(FIXTURE)
    assert len(metrics(tmp_path / "new")) == 6


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.rows=41", "other data"),
        ("model.name=mlp", "another model"),
        ("model.l2=0.5", "another model"),
        ("optimizer.name=sgd", "does not fit"),
        ("steps=3", "already done 6 steps"),
        ("resume=false", "resume=true"),
    ],
)
def test_a_refusal_leaves_the_folder_as_it_was(folder, override, message, capsys):
    before = contents(folder)
    assert simulate(folder, "resume=true", override) == 2
    assert message in capsys.readouterr().err
    assert contents(folder) == before


def test_a_later_format_is_refused(folder, capsys):
    (folder / "manifest.json").write_text(json.dumps(manifest(folder) | {"format": 2}))
    assert simulate(folder, "resume=true") == 2
    assert "Upgrade" in capsys.readouterr().err


@pytest.mark.slow
def test_divergence_stops_the_run_where_a_lower_rate_can_continue(tmp_path, capsys):
    job = tmp_path, "dtype=float32", "steps=100", "checkpoint_every=1"
    assert simulate(*job, "optimizer={name: sgd, learning_rate: 100}") == 1
    lines = metrics(tmp_path)
    assert f"not finite at step {len(lines)}" in capsys.readouterr().err
    assert np.isfinite([line["loss"] for line in lines]).all()
    assert np.isfinite(np.load(tmp_path / "params.npz")["kernel"]).all()
    assert simulate(*job, "optimizer={name: sgd, learning_rate: 0.5}", "resume=true") == 0
    assert metrics(tmp_path)[-1]["loss"] < 1


@pytest.mark.slow
def test_a_write_that_fails_spares_the_earlier_checkpoint(tmp_path):
    job = ["simulate", FIXTURE / "config.yaml", f"output={tmp_path}", "data.features=9000"]
    # Its two histories are each too large, whichever arrays orbax packs into one file.
    job += ["optimizer=programs.my_module:lbfgs_without_search"]
    assert main(list(map(str, job))) == 0
    before = contents(tmp_path / "checkpoints")
    cramped = """
import resource, sys
from crjax.cli.main import main
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))  # enough for all but a checkpoint
sys.exit(main())
"""
    output = run([sys.executable, "-c", cramped, *job, "resume=true", "steps=12"], status=1)
    assert "Cannot write a checkpoint" in output and "Traceback" not in output
    assert contents(tmp_path / "checkpoints") == before
    assert manifest(tmp_path)["status"] == "failed"


@pytest.mark.parametrize("name", ["lr[1]", "lr*", "lr?", "lr\\1"])
@pytest.mark.slow
def test_a_folder_with_a_glob_character_resumes(tmp_path, name, capsys):
    assert simulate(tmp_path / name, "steps=3") == simulate(tmp_path / name, "resume=true") == 0
    assert "at step 3" in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == [name]
    moved = (tmp_path / name).rename(tmp_path / "plain")
    assert ocp.PyTreeCheckpointer().restore(moved / "checkpoints" / "6")["step"] == 6


def test_a_checkpoint_that_orbax_left_unmerged_is_rescued(folder, capsys):
    arrays = ocp.PyTreeCheckpointer().restore(folder / "checkpoints" / "6")
    shutil.rmtree(folder / "checkpoints")
    folder = folder.rename(folder.with_name("lr[1]"))
    ocp.PyTreeCheckpointer().save(folder / "checkpoints" / "6", arrays)
    assert simulate(folder, "resume=true", "steps=8") == 0
    assert "at step 6" in capsys.readouterr().out


def test_the_first_checkpoint_is_read_back(tmp_path, monkeypatch, capsys):
    write = orbax_files.write
    monkeypatch.setattr(orbax_files, "write", lambda path, x: write(path, x | {"step": np.ones(1)}))
    assert simulate(tmp_path) == 1
    assert "cannot be read back (its checksum is wrong)" in capsys.readouterr().err


def test_odd_leaves_survive(tmp_path):
    def loss_fn(params, x):
        return (params["half"].sum() + params["empty"].sum() + params["a/b"]) * x

    optimizer = optax.chain(optax.add_noise(0.1, 0.5, key=3), optax.adam(0.1))
    params = {"half": jnp.full(3, 1.5, jnp.bfloat16), "empty": jnp.zeros(0), "a/b": 2.0}
    job = loss_fn, params, optimizer, np.ones(2), crjax.MasterWorker(1), 1
    saved, restored = (crjax.simulate(*job, output=tmp_path, resume=True) for _ in range(2))
    both = [(result.params, result.optimizer_state) for result in (saved, restored)]
    assert jax.tree.all(jax.tree.map(lambda a, b: bool(jnp.all(a == b)), *both))
    assert restored.params["half"].dtype == jnp.bfloat16 and not restored.metrics


@pytest.mark.slow
def test_more_local_ranks_than_memory_holds():
    with pytest.raises(crjax.InputError, match="GB free"):
        crjax.Cluster(lambda w, x: w * x, np.ones(3), crjax.MasterWorker(50_000))


def test_only_a_write_that_still_waits_is_dropped_for_a_newer_one():
    writes, done, release = BackgroundWrites(), [], threading.Event()
    writes.submit(lambda: release.wait(60) and done.append(1))
    writes.submit(lambda: done.append(2))
    writes.submit(lambda: done.append(3))
    release.set()
    writes.wait()
    assert done == [1, 3]
