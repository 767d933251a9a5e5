"""Which GPUs a rank takes, and their memory, going by what JAX would hand its CUDA plugin."""

import json
import os
import sys
from types import SimpleNamespace

import jax
import pytest
from jax._src import xla_bridge
from jax._src.xla_bridge import _options_from_jax_configs
from processes import CRJAX, run

from crjax.host import gpus

OPTION, PREALLOCATE = "jax_cuda_visible_devices", "XLA_PYTHON_CLIENT_PREALLOCATE"
# JAX loads it when it starts, as it does its CUDA plugin, which reads these same options.
PLUGIN = """
import json, os, pathlib
from jax._src.xla_bridge import _options_from_jax_configs
from jaxlib.xla_client import generate_pjrt_gpu_plugin_options

def initialize():
    options = generate_pjrt_gpu_plugin_options() | _options_from_jax_configs("cuda")
    file = pathlib.Path(os.environ.get("OMPI_COMM_WORLD_RANK", "caller") + ".json")
    file.write_text(json.dumps([options.get("visible_devices"), options.get("preallocate")]))
"""
CLUSTER = """
import crjax, jax, numpy as np
{before}
with crjax.Cluster(lambda w, x: w * x, np.ones(4), crjax.AllReduce(2)) as cluster:
    cluster.value_and_grad(1.0)
"""
COLLECTIVE = """
import crjax, jax, numpy as np
with crjax.Collective(crjax.MasterWorker(2), np.ones(4)) as tree:
    for _ in tree.steps(1):
        tree.reduce(jax.jit(lambda _, batch, weights: weights @ batch), None)
"""
COMMAND = [*CRJAX, "train", "quickstart", "scheme={name: rar, workers: 2}"]
COMMAND += ["delays=null", "steps=1"]


@pytest.fixture
def host(monkeypatch):
    """Four GPUs, and a JAX that has not started."""
    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": "4,GPU-a,7,2"})
    monkeypatch.setattr(xla_bridge, "backends_are_initialized", lambda: False)
    monkeypatch.setattr(gpus, "_taken", "all")
    monkeypatch.setattr(gpus, "_has_preallocated", False)
    yield
    jax.config.update(OPTION, "all")


@pytest.fixture
def started(host, monkeypatch):
    """A JAX that has started on four GPUs. Returns the options that are set afterwards."""
    updates = {}
    config = SimpleNamespace(read=jax.config.read, update=updates.__setitem__)
    config.jax_default_device = None
    mock = SimpleNamespace(config=config, default_backend=lambda: "gpu")
    mock.local_devices = lambda: [f"cuda:{index}" for index in range(4)]
    monkeypatch.setattr(gpus, "sys", SimpleNamespace(modules=sys.modules | {"jax": mock}))
    monkeypatch.setattr(xla_bridge, "backends_are_initialized", lambda: True)
    return updates


def visible(local_rank, count=1):
    gpus.take_gpus(local_rank, count)
    return _options_from_jax_configs("cuda").get("visible_devices")


@pytest.mark.parametrize(
    ("count", "expected"),
    [
        (1, [[1], [2], [3], [0]]),
        (2, [[2, 3], [0, 1]] * 2),
        (3, [[0, 1, 2]] * 4),
        (8, [[0, 1, 2, 3]] * 4),
    ],
)
def test_a_second_call_gives_a_rank_as_many_gpus_as_it_asks_for(host, count, expected):
    for rank, own in enumerate(expected, start=1):
        assert visible(rank) == [rank % 4] and visible(rank, count) == own
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "4,GPU-a,7,2"


def test_without_the_variable_all_the_hosts_gpus_count(host, monkeypatch):
    os.environ.clear()
    monkeypatch.setattr("glob.glob", lambda _: ["/dev/nvidia0", "/dev/nvidia1"])
    assert visible(3) == [1]


def test_the_users_choice_in_jax_wins(host):
    visible(1)
    jax.config.update(OPTION, "2")
    assert visible(1, count=2) == [2]


@pytest.mark.parametrize("listed", ["", "3"])
def test_the_users_choice_in_cuda_wins(host, listed):
    os.environ["CUDA_VISIBLE_DEVICES"] = listed
    assert visible(1) is None


def test_once_jax_has_started_a_rank_computes_on_its_own_gpu_all_the_same(started):
    gpus.take_gpus(6)
    assert started == {"jax_default_device": "cuda:2"}


@pytest.mark.parametrize("setting", [{}, {PREALLOCATE: "true"}, {"XLA_CLIENT_MEM_FRACTION": ".1"}])
def test_memory_that_jax_has_reserved_unasked_gets_a_warning(started, caplog, setting):
    os.environ.update(setting)
    gpus.avoid_preallocation()
    gpus.warn_if_preallocated()
    assert ("Import crjax first" in caplog.text) == (not setting)
    assert os.environ.items() >= setting.items()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "ranks"),
    [
        ([sys.executable, "-c", CLUSTER.format(before="jax.numpy.zeros(1)")], None),
        ([sys.executable, "-c", CLUSTER.format(before="")], 3),
        ([sys.executable, "-c", COLLECTIVE], 3),
        (COMMAND, None),
        (COMMAND, 3),
    ],
    ids=["script", "script under mpirun", "collective", "command", "command under mpirun"],
)
def test_real_ranks_take_a_gpu_each_and_nobody_preallocates(tmp_path, monkeypatch, command, ranks):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "recorder.py").write_text(PLUGIN)
    monkeypatch.delenv(PREALLOCATE, raising=False)
    env = {"CUDA_VISIBLE_DEVICES": "4,GPU-a,7", "PYTHONPATH": str(tmp_path)}
    run(command, ranks=ranks, cwd=tmp_path, env=env)
    found = {file.stem: json.loads(file.read_text()) for file in tmp_path.glob("*.json")}
    expected = {str(rank): [[rank], False] for rank in range(3)}
    if not ranks:
        del expected["0"]  # the relay does without JAX
        expected["caller"] = [None, False]
    assert found == expected
