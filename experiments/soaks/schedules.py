"""The tests' seeded schedules of messages, freezes and deaths for hr, 200,000 of them.

python experiments/soaks/schedules.py

A wrong sum or a deadlock ends it with an AssertionError.
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from network import disturbed_run

SCHEDULES, BATCH = 200_000, 2000


def batch(first):
    return sum((disturbed_run("hr", seed) for seed in range(first, first + BATCH)), Counter())


if __name__ == "__main__":
    seen = Counter()
    with ProcessPoolExecutor() as pool:
        for more in pool.map(batch, range(0, SCHEDULES, BATCH)):
            seen += more
            print(f"{seen['covered'] + seen['waited']:,} schedules", flush=True)
    print(dict(seen))
