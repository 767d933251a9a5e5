"""Draws docs/pictures/scenarios.png from the output of scenarios.py.

python draw_scenarios.py < rounds.txt
"""

import math
import re
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def draw(table):
    figure = Figure(figsize=(8, 6.5), layout="constrained")
    axes, edge = figure.subplots(), 10
    styles = {
        "rar": ("allreduce", "0.6"),
        "cr": ("CodedReduce", "C1"),
        "hr": ("HedgedReduce", "C0"),
    }
    for offset, (name, (label, colour)) in zip((-0.28, 0, 0.28), styles.items(), strict=True):
        ratios = [row[name] for row in table.values()]
        positions, widths = np.arange(len(table)) + offset, np.minimum(ratios, edge)
        bars = axes.barh(positions, widths, 0.26, color=colour, label=label)
        texts = [f"{ratio:.2f}" if ratio < math.inf else "never" for ratio in ratios]
        axes.bar_label(bars, texts, padding=3, fontsize=8)
    axes.set_yticks(range(len(table)), list(table))
    axes.set(xlabel="round time, relative to allreduce without stragglers", xlim=(0, edge + 1))
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(Path(__file__).parents[2] / "docs/pictures/scenarios.png", dpi=100)


found = {}
for name, case, ratio in re.findall(
    r"^(rar|cr|hr), (.*): (\S+) \(", sys.stdin.read(), re.MULTILINE
):
    found.setdefault(case, {})[name] = float(ratio)
draw(found)
