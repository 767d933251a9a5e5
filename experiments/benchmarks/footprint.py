"""Start-up time and a worker's memory, compared with bare ranks and as the data grows.

python experiments/benchmarks/footprint.py [start] [growth]
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from timing import BARE_RANK, spread

from crjax.launch.mpiexec import launch_command


def bare():
    """Seconds until every rank has run its function, and one rank's resident bytes."""
    command, began = [*launch_command(13), sys.executable, "-c", BARE_RANK], time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as job:
        memory = int(job.stdout.readline())
        return time.perf_counter() - began, memory


def ours(launcher, overrides=()):
    """The seconds to the first step, the largest worker's resident bytes, and the round time."""
    with tempfile.TemporaryDirectory() as folder:
        command = [*launcher, sys.executable, "-m", "crjax", "train", "quickstart", *overrides]
        metrics, began = Path(folder, "metrics.jsonl"), time.perf_counter()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([*command, "steps=1e9", f"output={folder}"], **quiet) as job:
            for steps in (1, 50):
                while not metrics.exists() or metrics.read_text().count("\n") < steps:
                    assert job.poll() is None, "the run failed"
                    time.sleep(0.05)
                if steps == 1:
                    seconds = time.perf_counter() - began
            workers = json.loads(Path(folder, "manifest.json").read_text())["ranks"][1:]
            memory = max(psutil.Process(rank["pid"]).memory_info().rss for rank in workers)
            job.terminate()
        rounds = [
            json.loads(line)["round_seconds"] for line in metrics.read_text().split("\n")[:50]
        ]
        return seconds, memory, np.median(rounds)


if "start" in sys.argv or not sys.argv[1:]:
    samples = np.array([[bare(), ours([])[:2], ours(launch_command(13))[:2]] for _ in range(5)])
    seconds, memory = np.median(samples[:, 0], axis=0)
    print(f"13 bare ranks: {seconds:.1f} s, {memory / 1e6:.0f} MB each")
    for name, ratios in ("self-started", samples[:, 1]), ("under mpirun", samples[:, 2]):
        start, memory = (ratios / samples[:, 0]).T
        print(f"quickstart, {name}: start {spread(start)}, a worker's memory {spread(memory)}")

if "growth" in sys.argv or not sys.argv[1:]:
    job = ["model=linear", "scheme={name: umw, workers: 2}", "delays=null", "verify_every=0"]
    results = []
    for rows in (6000, 60_000):
        data = f"data={{name: synthetic, rows: {rows}, features: 5000}}"
        results.append(ours([], [*job, data]))
        _, memory, seconds = results[-1]
        shard = rows / 2 * 5001 * 4
        print(
            f"{rows} rows: round {seconds * 1000:.1f} ms; a worker has {memory / 1e6:.0f} MB, "
            f"{(memory - shard) / 1e6:.0f} MB beyond its shard"
        )
    start, memory, seconds = np.divide(results[1], results[0])
    print(f"10x the rows: start {start:.1f}x, memory {memory:.1f}x, round {seconds:.1f}x")
