"""One run of `hr` on real ranks through a freeze, a death, a heal, SIGTERM and a resume.

These tests are in the quick suite, so that it fails if a main feature does. The slow tests cover
each feature in depth.
"""

import signal
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from cases import bits
from processes import CRJAX, Training, checkpoint_steps, manifest, metrics, run

CONFIG = """
data: {name: synthetic, rows: 600, features: 20}
model: linear
optimizer: {name: sgd, learning_rate: 1e-4}
scheme: {name: hr, fanout: 3, depth: 1, stragglers: 1}
batch_size: 300
reproducible: true
transport: mpi4py
delays: {name: scripted, seconds_per_row: 1e-4}  # keeps the number of steps small
"""


class Interrupted(NamedTuple):
    """A self-started run that has ended, and what was observed during it."""

    config: Path
    folder: Path
    status: int
    steps: int
    last_checkpoint: int
    while_frozen: dict  # the metrics of a step in which rank 1 was frozen
    after_heal: dict  # the metrics of a step after rank 3 had been killed and left out
    heals: list


@pytest.fixture(scope="module")
def interrupted(tmp_path_factory):
    config = tmp_path_factory.mktemp("eventful") / "job.yaml"
    config.write_text(CONFIG)
    folder = config.parent / "run"
    with Training(config, folder, "heal=true", "steps=1e6") as training:
        training.await_steps()
        training.signal(signal.SIGSTOP, 1)
        while_frozen = training.until(lambda: step_that_used(folder, [2, 3]))
        training.await_steps()
        training.signal(signal.SIGCONT, 1)
        training.until(lambda: step_that_used(folder, [1, 2, 3]))
        training.signal(signal.SIGKILL, 3)
        training.until(lambda: [heal for heal in manifest(folder)["heals"] if heal["dead"]])
        after_heal = training.until(lambda: step_that_used(folder, [1, 2]))
        training.popen.terminate()
        training.finish(status=None, seconds=60)
    return Interrupted(
        config=config,
        folder=folder,
        status=training.popen.returncode,
        steps=len(metrics(folder)),
        last_checkpoint=checkpoint_steps(folder)[-1],
        while_frozen=while_frozen,
        after_heal=after_heal,
        heals=manifest(folder)["heals"],
    )


@pytest.fixture(scope="module")
def resumed(interrupted):
    """The folder of the same run, after ten more steps under mpirun."""
    settings = [f"output={interrupted.folder}", f"steps={interrupted.steps + 10}", "resume=true"]
    run([*CRJAX, "train", interrupted.config, *settings], ranks=4)
    return interrupted.folder


def step_that_used(folder, ranks):
    """The metrics of the latest step, if it used exactly these ranks."""
    latest = metrics(folder)[-1]
    return latest if latest["used"] == ranks else None


def test_hr_gives_the_rows_of_a_frozen_rank_to_the_others(interrupted):
    rows = interrupted.while_frozen["rows"]
    assert rows[1] == 0 and sum(rows) == 300


def test_a_killed_worker_is_left_out_of_a_new_tree(interrupted):
    heal = interrupted.heals[-1]
    assert (heal["workers"], heal["dead"]) == (2, [3])
    assert sum(interrupted.after_heal["rows"]) == 300


def test_sigterm_saves_the_latest_step_and_sets_the_status(interrupted):
    assert (interrupted.status, interrupted.last_checkpoint) == (130, interrupted.steps)


def test_it_resumes_under_mpirun_with_every_step_once(interrupted, resumed):
    assert [line["step"] for line in metrics(resumed)] == list(range(interrupted.steps + 10))


def test_it_ends_bitwise_identical_to_one_simulated_worker(interrupted, resumed):
    alone = resumed.parent / "alone"
    settings = [f"output={alone}", f"steps={interrupted.steps + 10}"]
    run([*CRJAX, "simulate", interrupted.config, "scheme={name: umw, workers: 1}", *settings])
    found, expected = (dict(np.load(folder / "params.npz")) for folder in (resumed, alone))
    assert bits(found) == bits(expected)
