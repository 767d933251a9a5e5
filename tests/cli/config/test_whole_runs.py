"""Epochs, validation, stopping and data on disk, from a config."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from processes import CRJAX, metrics, run

from crjax.cli.main import main
from crjax.files.labelled import RandomSubset
from crjax.rows.memory_maps import ArrayStore

X = np.random.default_rng(0).normal(size=(90, 3))
Y = (X[:, 0] > 0) + 2 * (X[:, 1] > 0)
JOB = "model: logistic\ndtype: float64\nbatch_size: 32\nepochs: 2\nscheme: {fanout: 2, depth: 1}\n"


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.yaml").write_text(JOB + "data: {path: all.npz}\n")
    np.savez("all.npz", x=X, y=Y)
    for folder in "npy", "parquet":
        (tmp_path / folder).mkdir()
    np.save("npy/x.npy", X)
    np.save("npy/y.npy", Y)
    for part in range(2):
        columns = {"a": X[:, 0], "b": X[:, 1], "c": X[:, 2], "kind": Y}
        pq.write_table(pa.table(columns).slice(45 * part, 45), f"parquet/{part}.parquet")
    return tmp_path


def simulate(output, *overrides):
    assert main(["simulate", "job.yaml", f"output={output}", *overrides]) == 0
    return metrics(output)


def losses(lines):
    return [line["loss"] for line in lines]


@pytest.mark.parametrize("folder", ["npy", "parquet"])
def test_a_folder_trains_as_the_same_rows_in_memory(home, folder):
    streamed = simulate("streamed", f"data.path={folder}", "verify_every=1")
    assert [line["epoch"] for line in streamed] == [0, 0, 0, 1, 1, 1]
    assert max(line["gradient_error"] for line in streamed) < 1e-9
    np.testing.assert_allclose(losses(streamed), losses(simulate("memory")), 1e-9)


@pytest.mark.slow
def test_a_folder_on_real_ranks(home):
    job = ["data.path=parquet", "validation=0.2", "data.test_fraction=0.1"]
    run([*CRJAX, "train", "job.yaml", "output=real", *job], cwd=home)
    real, simulated = metrics("real"), simulate("simulated", *job)
    np.testing.assert_allclose(losses(real), losses(simulated), 1e-9)
    assert real[-1]["validation_loss"] == pytest.approx(simulated[-1]["validation_loss"], 1e-9)


def test_validation_is_the_plain_loss_of_the_saved_parameters(home):
    np.savez("held.npz", x=-X[:20], y=Y[:20])
    last, saved = simulate("a", "validation=held.npz", "model.l2=1")[-1], np.load("a/params.npz")
    logits = -X[:20] @ saved["kernel"] + saved["bias"]
    expected = np.mean(np.log(np.exp(logits).sum(1)) - logits[np.arange(20), Y[:20]])
    assert last["validation_loss"] == pytest.approx(expected, 1e-9)
    assert last["validation_accuracy"] == np.mean(logits.argmax(1) == Y[:20])


@pytest.mark.slow
def test_a_callback_stops_in_mid_epoch_and_start_or_resume_goes_on(home):
    stop = "import crjax\ndef f(metrics, params):\n  if metrics['step'] == 3: raise crjax.Stop"
    (home / "stop_at_3.py").write_text(stop)
    alone = losses(simulate("alone"))
    assert losses(simulate("a", "callback=stop_at_3:f", "tensorboard=true")) == alone[:4]
    assert list(home.glob("a/tensorboard/events*"))
    assert losses(simulate("b", "start=a")) == alone[4:]
    assert losses(simulate("a", "resume=true")) == alone


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["sampling=random"], "sampling is random"),
        (["validation=true"], "the data has none"),
        (["validation=7"], "a fraction to hold out"),
        (["validation=npy"], "Give a file"),
        (["start=npy"], "not a run folder"),
        (["callback=f"], "my_module:f"),
        (["data.classes=2"], "no known class"),
        (["data.path=npy", "data.standardize=true"], "data in memory"),
        (["data.path=parquet", "data.label=knid"], "Did you mean kind"),
        (["data.path=npy", "data.classes=2"], "no known class"),
    ],
)
def test_what_is_refused(home, overrides, message, capsys):
    assert main(["simulate", "job.yaml", *overrides]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(("rows", "count"), [(10, 1), (10, 9), (97, 13), (1000, 333)])
def test_a_split_of_rows_on_disk_has_each_row_on_one_side(rows, count):
    drawn = RandomSubset(ArrayStore(np.arange(rows)), count, seed=rows)
    sides = [side.read(np.arange(len(side))) for side in (drawn, drawn.others())]
    assert len(sides[0]) == count and sorted(np.concatenate(sides)) == list(range(rows))
