"""The paper's two theorems against crjax's allocation and simulator.

python experiments/paper/theorems.py  (writes docs/pictures/theorem2.png)
"""

import math
from fractions import Fraction
from pathlib import Path

from matplotlib.figure import Figure

import crjax

ROWS, SHIFT, RATE, MESSAGE, ALPHA, DEPTH = 49_920, 5e-5, 2e4, 0.05, 1 / 4, 2

print("Theorem 1: the largest shard of 49,920 rows, and the bound")
for fanout, depth, stragglers in [(3, 2, 1), (4, 3, 1), (12, 2, 1), (12, 2, 3), (12, 2, 5)]:
    bound = ROWS / sum(Fraction(fanout, stragglers + 1) ** layer for layer in range(1, depth + 1))
    largest = max(map(len, crjax.CodedReduce(fanout, depth, stragglers).allocate(ROWS).values()))
    print(f"  n={fanout} L={depth} s={stragglers}: {largest} rows, bound {float(bound):.1f}")

print("Theorem 2: seconds a round, and the bounds without their o() terms")
delays = {"name": "shifted_exponential", "shift": SHIFT, "rate": RATE}
model = crjax.TimeModel(delays, {"message_seconds": MESSAGE})
fanouts, curves = [4, 8, 12, 20, 32, 48, 72, 100], []
for fanout in fanouts:
    scheme = crjax.CodedReduce(fanout, DEPTH, int(ALPHA * fanout), "cyclic")
    computing = float(scheme.load) * ROWS * (math.log(1 / ALPHA) / RATE + SHIFT)
    lower = computing + (fanout * (1 - ALPHA) + DEPTH - 1) * MESSAGE
    upper = computing + fanout * DEPTH * MESSAGE
    simulated = crjax.round_times(scheme, ROWS, model, 500).mean()
    curves.append((upper, simulated, lower))
    print(f"  n={fanout}: {simulated:.3f}, bounds {lower:.3f} and {upper:.3f}")

figure = Figure(figsize=(6, 3.8), layout="constrained")
axes = figure.subplots()
styles = {"upper bound": "--", "simulated": "o-", "lower bound": ":"}
for (label, style), curve in zip(styles.items(), zip(*curves, strict=True), strict=True):
    axes.plot(fanouts, curve, style, label=label)
axes.set(xlabel="fanout n", ylabel="seconds a round", title="Theorem 2, with L = 2 and α = 1/4")
axes.legend()
figure.savefig(Path(__file__).parents[2] / "docs/pictures/theorem2.png", dpi=100)
