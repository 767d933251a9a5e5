"""In a cluster of two test hosts: the error that each wrong set-up gives."""

import json
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from host_scenarios import CLUSTER

import crjax

PACKAGE, STATE = Path(crjax.__file__).parent, Path("/run/cluster")
report = {}


def attempt(name, hosts=("node1", "node2"), data=None, **options):
    data = np.ones(4) if data is None else data
    try:
        scheme = crjax.CodedReduce(2, 1)
        crjax.Cluster(lambda w, x: w * x, data, scheme, hosts=list(hosts), **options).close()
    except crjax.InputError as error:
        report[name] = str(error)


def on_node2(*command):
    subprocess.run(["ssh", "-n", "node2", *map(str, command)], check=True)


@contextmanager
def hidden_on_node2(path, replacement=None):
    """Node2 has a mount namespace of its own, so no other host sees the change."""
    on_node2("mount", *(["--bind", replacement] if replacement else ["-t", "tmpfs", "none"]), path)
    yield
    on_node2("umount", path)


@contextmanager
def emptied(path):
    content = path.read_bytes()
    path.write_bytes(b"")
    yield
    path.write_bytes(content)


attempt("name", ["node1", "nowhere"], heal=True)
attempt("slots", ["node1"])
attempt("twice", ["node1", "10.78.0.1"])
for name, hostname in ("clone of the caller", "head"), ("clone of a host", "node1"):
    on_node2("hostname", hostname)
    attempt(name)
on_node2("hostname", "node2")
with emptied(STATE / "node2.keys"):
    attempt("password", heal=True)
with emptied(STATE / "known_hosts"):
    attempt("host key")
with hidden_on_node2(Path(sys.executable).parent):
    attempt("no python")
with hidden_on_node2(PACKAGE):
    attempt("no crjax")
with hidden_on_node2(PACKAGE / "errors.py", PACKAGE / "schemes.py"):
    attempt("other crjax")
with tempfile.TemporaryDirectory(dir="/run") as folder:
    np.save(Path(folder, "x.npy"), np.ones(4))
    with hidden_on_node2(folder):
        attempt("data", data=crjax.Source(folder), heal=True)
subprocess.run([CLUSTER, "kill", "node2"], check=True)
attempt("down")
print("REPORT", json.dumps(report))
