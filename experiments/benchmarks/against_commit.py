"""The time to the first step and of a round, over those of another commit, in alternating runs.

python experiments/benchmarks/against_commit.py COMMIT [TURNS [CASE ...]]

The cases are `quickstart` and `lora`, which downloads distilgpt2. Both commits run with the
packages of this environment.
"""

import compileall
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from statistics import median

REPOSITORY = Path(__file__).parents[2]
LORA_STEPS = "16"


def step_times(checkout, arguments, folder):
    """The seconds after the start of a Python command at which it printed each of its steps."""
    env = {**os.environ, "PYTHONPATH": str(checkout), "PYTHONUNBUFFERED": "1"}
    began = time.monotonic()
    with subprocess.Popen(
        [sys.executable, *arguments], cwd=folder, env=env, stdout=subprocess.PIPE, text=True
    ) as process:
        times = [time.monotonic() - began for line in process.stdout if re.match(r"step +\d", line)]
    assert process.returncode == 0 and times, f"{arguments} failed in {checkout}"
    return times


def quickstart(checkout, folder):
    config = checkout / "configs" / "quickstart.yaml"
    times = step_times(checkout, ["-m", "crjax", "train", config, "output=run"], folder)
    lines = (folder / "run" / "metrics.jsonl").read_text().splitlines()
    return times[0], median(json.loads(line)["round_seconds"] for line in lines)


def lora(checkout, folder):
    script, text = checkout / "experiments/examples/lora.py", REPOSITORY / "docs/concepts.md"
    times = step_times(checkout, [script, text, LORA_STEPS], folder)
    # The mean, so that the checks between the rounds count too.
    return times[0], sum(b - a for a, b in pairwise(times)) / (len(times) - 1)


def compare(case, other, turns):
    results = {REPOSITORY: [], other: []}
    for turn in range(turns + 1):
        for checkout in [*results][:: 1 if turn % 2 else -1]:
            with tempfile.TemporaryDirectory() as folder:
                found = case(checkout, Path(folder))
            if turn:  # the first only fills the caches
                results[checkout].append(found)
    for index, name in enumerate(["first step", "round"]):
        ours, theirs = ([found[index] for found in runs] for runs in results.values())
        ratios = sorted(a / b for a, b in zip(ours, theirs, strict=True))
        print(
            f"{case.__name__}, {name}: {median(ours):.4g} s against {median(theirs):.4g} s, "
            f"median ratio {median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})",
            flush=True,
        )


if __name__ == "__main__":
    commit, turns = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 9
    with tempfile.TemporaryDirectory() as other:
        subprocess.run(["git", "clone", "--quiet", REPOSITORY, other], check=True)
        subprocess.run(["git", "checkout", "--quiet", commit], cwd=other, check=True)
        for checkout in REPOSITORY, Path(other):
            compileall.compile_dir(checkout / "crjax", quiet=1)
        for case in quickstart, lora:
            if case.__name__ in (sys.argv[3:] or [case.__name__]):
                compare(case, Path(other), turns)
