"""How long hr takes to compute new queues for 1,000 workers.

python experiments/benchmarks/replanning.py
"""

import math
import timeit
from functools import partial

import numpy as np

import crjax
from crjax.coding.balance import balance
from crjax.coding.placement import Placement

WORKERS = 1000
random = np.random.default_rng(0)
SCENARIOS = {
    "a leaf at half speed": {WORKERS: 2.0},
    "a parent frozen": None,
    "one in ten slow": {rank: random.uniform(1.3, 3) for rank in range(1, WORKERS, 10)},
    "every speed differs": {rank: random.uniform(1, 3) for rank in range(1, WORKERS + 1)},
}

for fanout, stragglers in [(4, 1), (10, 1), (32, 3)]:
    tree = crjax.HedgedReduce(fanout, stragglers=stragglers, workers=WORKERS).tree
    choices = dict(enumerate(Placement.of(tree).holders))
    for scenario, slowdowns in SCENARIOS.items():
        plan = partial(balance, choices, slowdowns or dict.fromkeys(tree.subtree(1), math.inf))
        seconds = np.median(timeit.repeat(plan, number=1, repeat=3))
        print(f"fanout {fanout}, s = {stragglers}, {scenario}: {seconds:.2f} s")
