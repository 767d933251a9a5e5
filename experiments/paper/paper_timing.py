"""Simulated round times of every config in configs/paper/, at full size. Needs no data.

python experiments/paper/paper_timing.py
"""

import time
from pathlib import Path

from ruamel.yaml import YAML

import crjax

ROUNDS = 2500
CONFIGS = Path(__file__).parents[2] / "configs" / "paper"


def read(path):
    """A config's tree, its number of rows and its time model."""
    config = YAML(typ="safe").load(path)
    del config["scheme"]["name"]
    model = crjax.TimeModel(config["delays"], config["network"])
    return crjax.CodedReduce(**config["scheme"]), config["data"]["rows"], model


def baselines(tree):
    """The other schemes, with as many workers and the same share of stragglers."""
    workers, stragglers = tree.workers, tree.workers * tree.stragglers // tree.fanout
    return [
        crjax.GradientCoding(workers, stragglers, "cyclic"),
        crjax.MasterWorker(workers),
        crjax.AllReduce(workers),
        crjax.IgnoreStragglers(workers, stragglers),
    ]


print("config: cr's round; each baseline's round over it; and over cr's with the default code")
for path in sorted(CONFIGS.glob("*.yaml")):
    tree, rows, model = read(path)
    default = crjax.CodedReduce(tree.fanout, tree.depth, tree.stragglers)
    schemes = [tree, default, *baselines(tree)]
    ours, auto, *others = (crjax.round_times(x, rows, model, ROUNDS).mean() for x in schemes)
    ratios = " ".join(f"{x.name} {y / ours:.2f}" for x, y in zip(schemes[2:], others, strict=True))
    print(f"{path.stem:16} {ours:.3f} s  {ratios}  auto is {ours / auto:.2f}x faster")

_, rows, model = read(CONFIGS / "cifar10.yaml")
for least in (0, 1, 5):
    began = time.perf_counter()
    best, seconds = crjax.plan(156, rows, model, min_stragglers=least)[0]
    print(f"plan, s >= {least}: {best}, {seconds:.3f} s, in {time.perf_counter() - began:.1f} s")

began = time.perf_counter()
crjax.round_times(crjax.CodedReduce(fanout=10, stragglers=1, workers=10_000), rows, model, 1000)
print(f"10,000 workers x 1,000 rounds took {time.perf_counter() - began:.1f} s")
