"""crjax over TCP between network namespaces, which stand in for separate hosts."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from processes import CRJAX, REPOSITORY, manifest, metrics, run

pytestmark = pytest.mark.slow
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin", "/sbin"])
SCRIPT = REPOSITORY / "experiments" / "slow_links" / "slow_network.sh"


def namespaces_work():
    probe = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--mount-proc", "true"]
    tools = all(shutil.which(tool, path=PATH) for tool in ("unshare", "ip", "tc"))
    return tools and subprocess.run(probe, timeout=30).returncode == 0


@pytest.mark.skipif(not namespaces_work(), reason="needs iproute2, and the right to namespaces")
@pytest.mark.parametrize("name", ["cr", "hr"])
def test_a_model_in_pieces_over_rate_limited_links(tmp_path, name):
    job = [
        "data={name: synthetic, rows: 6, features: 150000}",
        "model=linear",
        "optimizer={name: sgd, learning_rate: 1e-6}",
        f"scheme={{name: {name}, fanout: 2, depth: 2}}",
        "delays={ranks: [2, 3], seconds: 0.2}",
        *f"dtype=float64 steps=8 verify_every=1 output={tmp_path}".split(),
    ]
    command = ["bash", SCRIPT, 7, "400mbit", *CRJAX, "train", "quickstart", *job]
    run(command, env={"PATH": PATH, "BURST": "64kb"})
    assert manifest(tmp_path)["status"] == "finished"
    assert max(line["gradient_error"] for line in metrics(tmp_path)) < 1e-9


@pytest.mark.skipif(not namespaces_work(), reason="needs iproute2, and the right to namespaces")
def test_a_worker_with_a_slow_link_is_named_and_left_out():
    program = REPOSITORY / "tests" / "programs" / "slow_link.py"
    command = ["bash", SCRIPT, 6, "200mbit", sys.executable, program, SCRIPT]
    output = run(command, env={"PATH": PATH, "BURST": "32kb"})
    report = json.loads(output.split("REPORT")[1].splitlines()[0])
    assert report["error"] < 1e-5 and 2 not in report["last"]["used"]
    assert [slow["rank"] for slow in report["last"]["slow"] if slow.get("link")] == [2]
