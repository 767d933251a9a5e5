"""Simulated round times of every config in configs/paper/, at full size. Needs no data.

python experiments/paper/paper_timing.py
"""

import time

import crjax
from crjax.cli.compare import five_schemes
from crjax.cli.config.loading import load_config, shipped_configs
from crjax.cli.config.schemes import build_scheme, time_model
from crjax.simulation.planner import plan
from crjax.simulation.timing import mean_clock

ROUNDS = 2500


def mean_round(scheme, config):
    clock = mean_clock(scheme, config.data.rows, time_model(config, scheme.workers))
    return clock.round_seconds(ROUNDS).mean()


print("config: cr's round; each baseline's round over it; and over cr's with the default code")
configs = {name: load_config(path) for name, path in shipped_configs().items() if "paper/" in name}
for name, config in configs.items():
    tree, *baselines = five_schemes(build_scheme(config))
    ours = mean_round(tree, config)
    ratios = " ".join(f"{s.name} {mean_round(s, config) / ours:.2f}" for s in baselines)
    default = mean_round(crjax.CodedReduce(tree.fanout, tree.depth, tree.stragglers), config)
    print(f"{name:22} {ours:.3f} s  {ratios}  auto is {ours / default:.2f}x faster")

config = configs["paper/cifar10"]
for least in (0, 1, 5):
    began = time.perf_counter()
    best, seconds = plan(156, config.data.rows, time_model(config, 156), least)[0]
    print(f"plan, s >= {least}: {best}, {seconds:.3f} s, in {time.perf_counter() - began:.1f} s")

began = time.perf_counter()
large = crjax.CodedReduce(fanout=10, stragglers=1, workers=10_000)
mean_clock(large, config.data.rows, time_model(config, 10_000)).round_seconds(1000)
print(f"10,000 workers x 1,000 rounds took {time.perf_counter() - began:.1f} s")
