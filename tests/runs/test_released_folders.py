"""Run folders and a sweep, as earlier releases wrote them, open and resume."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import released_job
from flax import nnx
from processes import REPOSITORY, manifest, metrics
from references import relative_error

import crjax
from crjax.cli.main import main
from crjax.runs.folder import package_versions

FOLDERS = REPOSITORY / "tests" / "format_1_extended"
LAST_RELEASE = REPOSITORY / "tests" / "format_1_9552913"


def assert_continued(resumed, straight, released):
    """Another CPU may have rounded the released steps in another way."""
    assert metrics(resumed)[: len(metrics(released))] == metrics(released)
    assert len(metrics(resumed)) == 2 * len(metrics(released))
    for key in "step", "epoch", "loss":
        found, expected = ([line[key] for line in metrics(x)] for x in (resumed, straight))
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    for name in "params.npz", "state.npz":
        found, expected = (dict(np.load(x / name)) for x in (resumed, straight))
        assert relative_error(found, expected) < 1e-4
    assert manifest(resumed)["status"] == "finished" and main(["plot", str(resumed)]) == 0


@pytest.mark.slow
def test_a_configs_folder(tmp_path, capsys):
    """Its earlier steps had other dropout masks, so no run of today can repeat them."""
    folder, released = tmp_path / "resumed", crjax.load_run(FOLDERS / "config")
    shutil.copytree(FOLDERS / "config", folder)
    command = ["simulate", str(folder / "config.yaml"), f"output={folder}", "resume=true"]
    assert main([*command, "epochs=3", "optimizer.learning_rate=0"]) == 0
    assert "warning" not in capsys.readouterr().err
    resumed = crjax.load_run(folder)
    assert resumed.metrics[:4] == released.metrics and resumed.step == 6
    np.testing.assert_equal(resumed.params, released.params)
    old, new = (run.state["model/norm/var"] for run in (released, resumed))
    assert (new != old).all() and np.allclose(new, old * 0.99**2, atol=0.02)
    assert main(["plot", str(folder)]) == 0


@pytest.mark.slow
def test_a_killed_run_of_the_last_release(tmp_path):
    folder = shutil.copytree(LAST_RELEASE / "killed", tmp_path / "resumed")
    with pytest.warns(UserWarning, match="did not train first/kernel"):
        loaded = crjax.load_run(folder, like=released_job.Net(nnx.Rngs(0)))
    assert (loaded.manifest["status"], loaded.step) == ("killed", 3)
    at_3 = released_job.fine_tune(3, tmp_path / "straight")
    kept = nnx.Param, nnx.BatchStat
    assert relative_error(nnx.state(loaded.params, kept), nnx.state(at_3.params, kept)) < 1e-5
    resumed, straight = (released_job.fine_tune(6, x) for x in (folder, tmp_path / "straight"))
    assert relative_error(nnx.state(resumed.params, kept), nnx.state(straight.params, kept)) < 1e-5
    assert [line["step"] for line in metrics(folder)] == [*range(6)]


def as_if_not_upgraded(name, folder):
    shutil.copytree(LAST_RELEASE / name, folder)
    stored = manifest(folder) | {"versions": package_versions()}
    (folder / "manifest.json").write_text(json.dumps(stored))
    return folder


def test_a_run_in_which_a_variable_was_frozen_resumes(tmp_path):
    with pytest.warns(UserWarning, match="cannot be compared"):
        result = released_job.count(5, as_if_not_upgraded("counting", tmp_path / "resumed"))
    assert (result.params.calls[...], result.params.weight[...]) == pytest.approx((3, 0.5))


def test_a_run_of_the_last_release_refuses_another_loss(tmp_path):
    folder = as_if_not_upgraded("killed", tmp_path / "resumed")
    with pytest.raises(crjax.InputError, match="another model or loss"):
        released_job.fine_tune(6, folder, loss=released_job.loss_fn)


@pytest.mark.slow
def test_a_sweep_of_the_last_release_gets_more_runs_and_more_steps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = shutil.copytree(LAST_RELEASE / "sweep", tmp_path / "runs" / "job-sweep-0123456789")
    # Its runs' configs also have a key of the delays that was ignored, and is now refused.
    command = ["sweep", str(LAST_RELEASE / "job.yaml"), "--simulate"]
    assert main([*command, "seed=0,1", "steps=6"]) == 0
    assert main([*command, "seed=2", f"output={folder}"]) == 0
    results = pd.read_csv(folder / "results.csv")
    assert results[["seed", "steps"]].values.tolist() == [[0, 6], [1, 6], [2, 4]]
    assert metrics(folder / "seed=1")[:4] == metrics(LAST_RELEASE / "sweep" / "seed=1")


@pytest.mark.slow
def test_a_folder_of_a_run_from_python(tmp_path):
    folder = shutil.copytree(FOLDERS / "python", tmp_path / "resumed")
    with released_job.cluster() as cluster, warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert released_job.train(cluster, epochs=4, output=folder).metrics[0]["step"] == 6
        released_job.train(cluster, epochs=4, output=tmp_path / "straight")
    assert_continued(folder, tmp_path / "straight", FOLDERS / "python")
