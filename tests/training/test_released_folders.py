"""Run folders with format 1's optional files and keys, as an earlier release wrote them, resume."""

import shutil
import warnings

import numpy as np
import pytest
import released_job
from processes import REPOSITORY, manifest, metrics
from references import relative_error

from crjax.cli.main import main

FOLDERS = REPOSITORY / "tests" / "format_1_extended"


def assert_continued(resumed, straight, released):
    """Another CPU may have rounded the released steps in another way."""
    assert metrics(resumed)[: len(metrics(released))] == metrics(released)
    assert len(metrics(resumed)) == 2 * len(metrics(released))
    for key in "step", "epoch", "loss":
        found, expected = ([line[key] for line in metrics(x)] for x in (resumed, straight))
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    for name in "params.npz", "state.npz":
        found, expected, old = (dict(np.load(x / name)) for x in (resumed, straight, released))
        assert found.keys() == old.keys() and relative_error(found, expected) < 1e-4
    assert manifest(resumed)["status"] == "finished" and main(["plot", str(resumed)]) == 0


@pytest.mark.slow
def test_a_configs_folder(tmp_path, capsys):
    folder = shutil.copytree(FOLDERS / "config", tmp_path / "resumed")
    command = ["simulate", str(FOLDERS / "config" / "config.yaml"), "epochs=4"]
    assert main([*command, f"output={folder}", "resume=true"]) == 0
    assert "warning" not in capsys.readouterr().err
    assert main([*command, f"output={tmp_path / 'straight'}"]) == 0
    assert_continued(folder, tmp_path / "straight", FOLDERS / "config")


@pytest.mark.slow
def test_a_folder_of_a_run_from_python(tmp_path):
    folder = shutil.copytree(FOLDERS / "python", tmp_path / "resumed")
    with released_job.cluster() as cluster, warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert released_job.train(cluster, epochs=4, output=folder).metrics[0]["step"] == 6
        released_job.train(cluster, epochs=4, output=tmp_path / "straight")
    assert_continued(folder, tmp_path / "straight", FOLDERS / "python")
