"""Simulated round times on the network of slow_links.py, for its 84 workers and up to 10,000.

python experiments/slow_links/scaling.py  (writes docs/pictures/scaling.png)
"""

from pathlib import Path

from matplotlib.figure import Figure

import crjax

NETWORK, ROWS_PER_WORKER = {"message_seconds": 0.0208, "latency_seconds": 0.0002}, 91
NO_DELAYS = crjax.TimeModel(network=NETWORK)
PAPER_DELAYS = crjax.TimeModel({"name": "shifted_exponential", "shift": 5e-5, "rate": 2e4}, NETWORK)
SCHEMES = [
    crjax.CodedReduce(4, 3, 1),
    crjax.CodedReduce(4, 3, 1, "cyclic"),
    crjax.GradientCoding(84, 21, "cyclic"),
    crjax.MasterWorker(84),
    crjax.AllReduce(84),
    crjax.IgnoreStragglers(84, 21),
]


def seconds(scheme, model):
    return crjax.round_times(scheme, ROWS_PER_WORKER * scheme.workers, model, 300).mean()


print("84 workers: seconds a round, without and with stragglers")
for scheme in SCHEMES:
    print(f"  {scheme}: {seconds(scheme, NO_DELAYS):.3f}, {seconds(scheme, PAPER_DELAYS):.3f}")

sizes, curves = [12, 30, 84, 300, 1000, 3000, 10_000], {"cr": [], "gc": [], "umw": [], "rar": []}
for workers in sizes:
    found = crjax.plan(workers, ROWS_PER_WORKER * workers, PAPER_DELAYS, min_stragglers=1)
    for name in ("cr", "gc"):
        curves[name].append(min(p.round_seconds for p in found if p.scheme.name == name))
    for scheme in crjax.MasterWorker(workers), crjax.AllReduce(workers):
        curves[scheme.name].append(seconds(scheme, PAPER_DELAYS))
    print(workers, {name: round(float(curve[-1]), 2) for name, curve in curves.items()})

figure = Figure(figsize=(6, 3.8), layout="constrained")
axes = figure.subplots()
for name, curve in curves.items():
    axes.loglog(sizes, curve, "o-", label=name)
axes.set(xlabel="workers", ylabel="seconds a round", title="Simulated: 10 Mbit/s, with stragglers")
axes.grid(alpha=0.3)
axes.legend()
figure.savefig(Path(__file__).parents[2] / "docs/pictures/scaling.png", dpi=100)
