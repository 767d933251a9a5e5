"""Frozen and dead ranks, pre-emption and resuming, on real ranks."""

import signal
import socket
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from processes import CRJAX, Training, checkpoint_steps, manifest, metrics, run
from references import relative_error

from crjax.cli.main import main

pytestmark = pytest.mark.slow
CONFIG = """
data: {name: synthetic, rows: 200, features: 1500}  # a gradient large enough to need a grant
model: linear
optimizer:
  name: adam
  learning_rate: {name: cosine_decay_schedule, init_value: 1e-3, decay_steps: 1000}
scheme: {fanout: 2, depth: 2, stragglers: 1, code: repetition}
delays: {name: shifted_exponential, shift: 5e-5, rate: 1e5}  # leaves the test time to act
steps: 300
checkpoint_every: 20
"""
STAR = ["scheme.depth=1", "steps=1e6", "transport=mpi4py"]


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("faults") / "job.yaml"
    path.write_text(CONFIG)
    return path


@pytest.fixture(scope="module")
def undisturbed(config):
    run([*CRJAX, "train", config, f"output={config.parent / 'calm'}"])
    return config.parent / "calm"


def assert_identical(folder, expected):
    assert [(x["step"], x["loss"]) for x in metrics(folder)] == [
        (x["step"], x["loss"]) for x in metrics(expected)
    ]
    for name, values in np.load(expected / "params.npz").items():
        np.testing.assert_array_equal(np.load(folder / "params.npz")[name], values)


@pytest.mark.parametrize("ranks", [None, 7], ids=["self-started", "mpirun"])
def test_frozen_ranks_cost_nothing_and_thawed_ones_rejoin(config, undisturbed, tmp_path, ranks):
    with Training(config, tmp_path, ranks=ranks) as training:
        training.await_steps()
        training.signal(signal.SIGSTOP, 1, 5)
        training.await_steps()
        assert metrics(tmp_path)[-1]["used"] == [2, 6]
        training.signal(signal.SIGCONT, 1)
        training.signal(signal.SIGSTOP, 2, 3)  # and these, like rank 5, never thaw
        training.finish(seconds=60)
    assert metrics(tmp_path)[-1]["used"] == [1, 4]
    assert_identical(tmp_path, undisturbed)


@pytest.mark.parametrize("ranks", [None, 7], ids=["self-started", "mpirun"])
def test_surviving_dead_ranks(config, undisturbed, tmp_path, ranks):
    with Training(config, tmp_path, "survive_crashes=true", ranks=ranks, ulfm=True) as training:
        training.await_steps()
        training.signal(signal.SIGKILL, 6)
        training.await_steps()
        training.signal(signal.SIGKILL, 1)
        training.signal(signal.SIGSTOP, 3)
        assert "dead            ranks 1, 6" in training.finish(seconds=60)
    assert_identical(tmp_path, undisturbed)


def test_hedged_reduce_through_freezes_deaths_and_a_resume(config, tmp_path):
    job = ["dtype=float64", "scheme={name: hr, fanout: 2, depth: 2}", "steps=1e6"]
    with Training(config, tmp_path / "hr", *job, "survive_crashes=true") as training:
        for number, rank in [(signal.SIGSTOP, 1), (signal.SIGKILL, 6), (signal.SIGCONT, 1)]:
            training.await_steps()
            training.signal(number, rank)
        training.until(lambda: 1 in metrics(training.folder)[-1]["used"])
        training.signal(signal.SIGSTOP, 3)
        training.signal(signal.SIGKILL, 2)
        training.await_steps()
        assert metrics(training.folder)[-1]["used"] == [1, 4, 5]  # 5 is a child of the dead 2
        training.popen.terminate()
        training.finish(status=130, seconds=60)
    steps = f"steps={len(metrics(training.folder)) + 10}"
    run([*CRJAX, "train", training.folder / "config.yaml", "resume=true", steps])
    plain = ["dtype=float64", "scheme={name: umw, workers: 1}", f"output={tmp_path / 'plain'}"]
    assert main(["simulate", str(config), *plain, steps]) == 0
    ends = (dict(np.load(tmp_path / name / "params.npz")) for name in ("hr", "plain"))
    assert relative_error(*ends) <= 1e-9


def test_resuming_after_sigkill_of_the_whole_job(config, undisturbed, tmp_path, capsys):
    # Slowed down, so that it is still running when its first checkpoint is whole.
    with Training(config, tmp_path, "delays={ranks: [1, 2], seconds: 0.1}") as training:
        training.await_steps(25)
        training.until(lambda: checkpoint_steps(tmp_path))
        assert main(["train", str(config), f"output={tmp_path}", "resume=true"]) == 2
        assert "A live run is using" in capsys.readouterr().err
        training.popen.kill()
        training.finish(status=-signal.SIGKILL)
    assert 0 < checkpoint_steps(tmp_path)[-1] < 300
    run([*CRJAX, "train", tmp_path / "config.yaml", "resume=true", "delays=null"])
    assert_identical(tmp_path, undisturbed)


@pytest.mark.parametrize(
    ("overrides", "ranks", "dying", "messages"),
    [
        ([], None, [2], ["Rank 2 died", "survive_crashes=true"]),
        ([], 3, [2], ["rank 2", "survive_crashes=true"]),
        (["survive_crashes=true"], None, [1, 2], ["cannot cover for ranks 1, 2"]),
    ],
)
def test_deaths_that_end_the_run(config, tmp_path, overrides, ranks, dying, messages):
    with Training(config, tmp_path, *STAR, *overrides, ranks=ranks) as training:
        training.await_steps()
        training.signal(signal.SIGKILL, *dying)
        output = training.finish(status=None if ranks else 1, seconds=30)
    assert training.popen.returncode != 0
    assert all(message in output for message in messages), output
    assert checkpoint_steps(tmp_path)[-1] == len(metrics(tmp_path))


def test_beyond_the_tolerance_it_warns_saves_and_fails(config, tmp_path):
    with Training(config, tmp_path, "steps=1e6", "timeout_seconds=5") as training:
        training.await_steps()
        training.signal(signal.SIGSTOP, 1, 5, 6)
        output = training.finish(status=1, seconds=35)
    assert output.count("the root waits for ranks 1, 2; rank 2 waits for ranks 5, 6") >= 2
    assert checkpoint_steps(tmp_path)[-1] == len(metrics(tmp_path))
    assert manifest(tmp_path)["status"] == "failed"


def test_self_started_ranks_are_out_of_other_users_and_hosts_reach(config, tmp_path):
    if subprocess.run(["unshare", "-rn", "true"]).returncode:
        pytest.skip("this system allows no network namespaces")
    with Training(config, tmp_path, *STAR) as training:
        training.await_steps()
        sockets = [
            found for process in training.alive() for found in process.net_connections("all")
        ]
        assert {found.family for found in sockets} == {socket.AF_UNIX}
        for path in {found.laddr for found in sockets if found.laddr}:
            assert Path(path).parent.stat().st_mode & 0o077 == 0
        training.popen.terminate()
        training.finish(status=130)


@pytest.mark.parametrize("ranks", [None, 3], ids=["self-started", "mpirun"])
def test_sigterm_saves_the_latest_step(config, tmp_path, ranks):
    with Training(config, tmp_path, *STAR, "checkpoint_every=0", ranks=ranks) as training:
        training.await_steps()
        training.popen.terminate()
        training.finish(status=None if ranks else 130, seconds=30)
    assert manifest(tmp_path)["status"] == "interrupted"
    done = len(metrics(tmp_path))
    assert checkpoint_steps(tmp_path)[-1] == done
    assert (
        main(["simulate", str(tmp_path / "config.yaml"), "resume=true", f"steps={done + 2}"]) == 0
    )
    assert [line["step"] for line in metrics(tmp_path)] == list(range(done + 2))


@pytest.mark.parametrize("ranks", [None, 3], ids=["self-started", "mpirun"])
def test_a_suspension_beyond_the_timeout_blames_nobody(config, tmp_path, ranks):
    settings = [*STAR, "timeout_seconds=1.5", "delays={ranks: [1, 2], seconds: 0.1}"]
    with Training(config, tmp_path, *settings, ranks=ranks) as training:
        training.await_steps(2)
        root = psutil.Process(manifest(tmp_path)["ranks"][0]["pid"])
        for stopped in [root], training.alive():
            for process in stopped:
                process.suspend()
            time.sleep(2)
            for process in stopped:
                process.resume()
            training.await_steps(3)


def test_real_ranks_meet_the_shuffled_trace_of_the_simulator(config, tmp_path):
    trace = "{name: trace, seconds_per_row: 1e-4, shuffle: true, slowdowns: [[1, .inf], [.inf, 1]]}"
    job = [str(config), "scheme.depth=1", "steps=4", "seed=3", f"delays={trace}"]
    run([*CRJAX, "train", *job, f"output={tmp_path / 'real'}"])
    assert main(["simulate", *job, f"output={tmp_path / 'simulated'}"]) == 0
    for name in "real", "simulated":
        assert [line["used"] for line in metrics(tmp_path / name)] == [[2], [1], [2], [1]]
