"""`heal` under real signals."""

import resource
import signal
from contextlib import suppress

import numpy as np
import psutil
import pytest
from cases import bits
from processes import CRJAX, Training, checkpoint_steps, manifest, metrics, run, run_program
from references import relative_error

from crjax.cli.main import main
from crjax.cli.plots import ranks as pictures
from crjax.cli.plots.timeline import Timeline
from crjax.runs.stored_run import StoredRun

pytestmark = pytest.mark.slow
CONFIG = """
data: {name: synthetic, rows: 600, features: 1500}
model: linear
optimizer: {name: adam, learning_rate: 1e-4}
scheme: {fanout: 3, depth: 2, stragglers: 1}
batch_size: 300
heal: true
steps: 1e6
callback: stopper:when_told
"""
STOPPER = """
import os, crjax

def when_told(metrics, params):
    if os.path.exists("stop"):
        raise crjax.Stop
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "stopper.py").write_text(STOPPER)
    (tmp_path / "job.yaml").write_text(CONFIG)
    return tmp_path / "job.yaml"


class Healing(Training):
    def __init__(self, config, *overrides, **options):
        folder = config.parent
        super().__init__(config, folder / "run", *overrides, cwd=folder, ulfm=True, **options)

    def healed_to(self, workers):
        self.until(lambda: [x["workers"] for x in manifest(self.folder)["heals"]][-1:] == [workers])
        self.await_steps(3)
        return manifest(self.folder)["heals"][-1]

    def stop(self):
        (self.folder.parent / "stop").touch()
        return self.finish(seconds=60)

    def ends(self):
        """Its parameters, and those of one simulated worker."""
        steps, alone = len(metrics(self.folder)), self.folder.parent / "alone"
        assert [line["step"] for line in metrics(self.folder)] == list(range(steps))
        settings = ["scheme={name: umw, workers: 1}", f"steps={steps}", "callback=null"]
        run([*CRJAX, "simulate", self.folder / "config.yaml", f"output={alone}", *settings])
        return [dict(np.load(folder / "params.npz")) for folder in (self.folder, alone)]


@pytest.mark.parametrize(
    ("settings", "ranks"),
    [
        (["scheme.name=hr", "reproducible=true"], None),
        (["reproducible=true"], None),
        (["dtype=float64"], 13),
    ],
    ids=["hr, reproducible, self-started", "cr, reproducible", "cr under mpirun"],
)
def test_eight_of_twelve_workers_die(config, settings, ranks):
    with Healing(config, *settings, ranks=ranks) as training:
        training.await_steps()
        training.signal(signal.SIGKILL, 1, 4, 5, 6)  # a parent and all its children
        parents = training.healed_to(8)["parents"]
        leaves = [rank for rank, parent in enumerate(parents) if parent]
        training.signal(signal.SIGKILL, leaves[0])
        parents = training.healed_to(7)["parents"]
        first, second, _ = (rank for rank, parent in enumerate(parents) if parent == 0)
        training.signal(signal.SIGKILL, first, second)  # which no tree covers
        training.signal(signal.SIGKILL, next(r for r, parent in enumerate(parents) if parent))
        last = training.healed_to(4)
        output = training.stop()
    assert len(manifest(training.folder)["dead"]) == 8 and last["stragglers"] == 1
    assert f"step {last['step']}: 4 workers, without ranks 1," in output
    lines = [{"step": x["step"], **x["heal"]} for x in metrics(training.folder) if "heal" in x]
    assert lines == manifest(training.folder)["heals"]
    healed, alone = training.ends()
    assert relative_error(healed, alone) <= 1e-9 and (ranks or bits(healed) == bits(alone))
    absent = pictures.worker_statuses(Timeline(StoredRun(training.folder))) == pictures.ABSENT
    assert not absent[:, 0].any() and list(np.flatnonzero(absent[:, -1]) + 1) == last["dead"]
    assert main(["plot", str(training.folder)]) == 0


def test_a_frozen_rank_is_left_out_and_taken_back_and_one_worker_is_enough(config):
    with Healing(config, "scheme.depth=1", "reproducible=true", "timeout_seconds=12") as training:
        training.await_steps()
        training.signal(signal.SIGSTOP, 1, 2)
        assert training.healed_to(1)["stragglers"] == 0
        training.signal(signal.SIGCONT, 1, 2)
        assert training.healed_to(3)["stragglers"] == 1
        training.signal(signal.SIGKILL, 3)
        training.healed_to(2)
        training.signal(signal.SIGSTOP, 1)  # and it never thaws
        output = training.stop()
    assert "stragglers lowered from 1 to 0" in output and "Rank 2 answers again" in output
    steps = len(metrics(training.folder))
    with Healing(config, "scheme.depth=1", "reproducible=true", "resume=true") as resumed:
        resumed.finish()
    assert manifest(training.folder)["heals"][-1]["until"] == steps
    assert not (pictures.worker_statuses(Timeline(StoredRun(training.folder))) == pictures.ABSENT)[
        :, -1
    ].any()
    healed, alone = training.ends()
    assert bits(healed) == bits(alone)


@pytest.mark.parametrize("loaded", ["python", "jaxlib"], ids=["before MPI", "after"])
def test_a_death_during_start_up(config, loaded):
    def starting():
        for process in training.alive():
            with suppress(psutil.Error):
                maps = (part.path for part in process.memory_maps())
                if process.environ().get("PMIX_RANK") == "2" and any(loaded in x for x in maps):
                    return process

    with Healing(config, "scheme.depth=1", "dtype=float64") as training:
        training.until(starting).kill()
        training.await_steps()
        output = training.stop()
    assert "are started again" in output or manifest(training.folder)["dead"] == [2]
    assert relative_error(*training.ends()) <= 1e-9


def test_the_relay_dies(config):
    with Healing(config, "scheme={fanout: 2, depth: 1}", "reproducible=true") as training:
        training.await_steps()
        relay = manifest(training.folder)["ranks"][0]["pid"]
        training.signal(signal.SIGKILL, 0)
        training.healed_to(2)
        assert manifest(training.folder)["ranks"][0]["pid"] != relay
        training.stop()
    healed, alone = training.ends()
    assert bits(healed) == bits(alone)


def test_a_survivor_that_cannot_hold_its_shard(config):
    job = ["scheme={fanout: 2, depth: 1, stragglers: 0}", "data.rows=40000"]
    with Healing(config, *job) as training:
        training.await_steps()
        survivor = psutil.Process(manifest(training.folder)["ranks"][1]["pid"])
        survivor.rlimit(resource.RLIMIT_AS, (survivor.memory_info().vms + 100_000_000,) * 2)
        training.signal(signal.SIGKILL, 2)
        output = training.finish(status=1, seconds=60)
    assert "Rank 1 cannot hold its shard" in output
    assert checkpoint_steps(training.folder)[-1] == len(metrics(training.folder))
    assert manifest(training.folder)["dead"] == [2]


def test_from_python_with_every_other_option():
    report = run_program("healing.py", ranks=7, ulfm=True)
    assert max(report["errors"]) <= 1e-9 and len(report["errors"]) == 10
    assert report["dead"] == [1, 2, 4, 6] and report["heals"] == [3, 2]
    assert report["rows"][1:] == [0, 0, 200, 0, 200, 0]
    first, second = report["cores"]  # assigned by rank, they would share one of two cores
    assert first != second or first == psutil.Process().cpu_affinity()
    assert "ZeroDivisionError" in report["error"] and "heal forms new trees" in report["refusal"]
