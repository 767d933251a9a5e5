"""Plays every scenario of tests/host_scenarios.py, each in a new cluster of test hosts.

python hosts.py [cr|hr] [SCENARIO ...]
"""

import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))

from host_scenarios import SCENARIOS, missing, play

if reason := missing(slurm=True):
    sys.exit(f"The cluster {reason}.")
scheme, *names = sys.argv[1:] or ["hr"]
failures = 0
for name in names or SCENARIOS:
    began, outcome = time.monotonic(), "passed"
    with tempfile.TemporaryDirectory() as folder:
        try:
            play(name, scheme, folder)
        except AssertionError as error:
            failures, outcome = failures + 1, f"FAILED\n{error}\n"
    print(f"{name}, {scheme}, {time.monotonic() - began:.0f} s: {outcome}", flush=True)
sys.exit(failures > 0)
