"""In a cluster of two test hosts, of which node2 has other modules and files than the caller."""

import importlib
import json
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import optax

import crjax

SCHEME, HOSTS = crjax.MasterWorker(2), ["node1", "node2"]
report = {}


@contextmanager
def replaced(path, replacement, host="node2"):
    """Each host has a mount namespace of its own, so no other sees the change."""
    subprocess.run(["ssh", "-n", host, "mount", "--bind", replacement, path], check=True)
    yield
    subprocess.run(["ssh", "-n", host, "umount", "--lazy", path], check=True)


with tempfile.TemporaryDirectory(dir="/run") as name:
    code, older, empty, data, copy = (Path(name, x) for x in ("code", "old", "no", "data", "copy"))
    for folder in code, older, empty, data, copy:
        folder.mkdir()
    (code / "own_model.py").write_text("def loss_fn(w, x): return (w - x) ** 2")
    (older / "own_model.py").write_text("def loss_fn(w, x): return (w - 2 * x) ** 2")
    sys.path.insert(0, str(code))
    loss_fn = importlib.import_module("own_model").loss_fn
    with (
        replaced(code, empty, "node1"),
        replaced(code, older),
        crjax.Cluster(loss_fn, np.arange(40.0), SCHEME, hosts=HOSTS) as cluster,
    ):
        report["gradients"] = [float(cluster.value_and_grad(0.0)[1]) for _ in range(5)]
        report["trained"] = float(cluster.train(0.0, optax.sgd(0.5), 2).params)
        for index, shard in enumerate(np.arange(40.0).reshape(4, 10)):
            for folder in data, copy:
                np.save(folder / f"x-{index}.npy", shard)
        with replaced(data, copy):
            cluster.use(lambda w, x: w * x, crjax.Source(data))
            report["equal copies"] = float(cluster.value_and_grad(1.0)[1])
            np.save(copy / "x-1.npy", np.arange(10.0, 20.0) - 7.2)
            cluster.use(data=crjax.Source(data))
            try:
                report["stale"] = float(cluster.value_and_grad(1.0)[1])
            except crjax.InputError as error:
                report["stale"] = str(error)
print("REPORT", json.dumps(report))
