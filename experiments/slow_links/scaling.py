"""Simulated round times on the network of slow_links.py, for its 84 workers and up to 10,000.

python experiments/slow_links/scaling.py  (writes docs/pictures/scaling.png)
"""

from pathlib import Path

from matplotlib.figure import Figure

import crjax
from crjax.cli.compare import five_schemes
from crjax.simulation.delays import Delays
from crjax.simulation.planner import plan
from crjax.simulation.timing import TimeModel, mean_clock

MESSAGE, LATENCY, ROWS_PER_WORKER = 0.0208, 0.0002, 91
NO_DELAYS = TimeModel(Delays(), MESSAGE, LATENCY)
PAPER_DELAYS = TimeModel(Delays(shift=5e-5, rate=2e4), MESSAGE, LATENCY)


def seconds(scheme, model):
    return mean_clock(scheme, ROWS_PER_WORKER * scheme.workers, model).round_seconds(300).mean()


print("84 workers: seconds a round, without and with stragglers")
for scheme in [crjax.CodedReduce(4, 3, 1), *five_schemes(crjax.CodedReduce(4, 3, 1, "cyclic"))]:
    print(f"  {scheme}: {seconds(scheme, NO_DELAYS):.3f}, {seconds(scheme, PAPER_DELAYS):.3f}")

sizes, curves = [12, 30, 84, 300, 1000, 3000, 10_000], {"cr": [], "gc": [], "umw": [], "rar": []}
for workers in sizes:
    found = plan(workers, ROWS_PER_WORKER * workers, PAPER_DELAYS, least_stragglers=1)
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
