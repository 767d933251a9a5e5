"""The figure of which hosts one run has used, and when."""

from itertools import groupby

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from crjax.cli.plots.timeline import Timeline
from crjax.errors import printable
from crjax.runs.drawing import as_text

MOST_NAMED_HOSTS = 40
_COLOUR = "#2b6cb0"


def host_spans(run: Timeline) -> dict[str, list[tuple[float, float, int]]]:
    """For each host: the start, the length in seconds and the workers of each period of use."""
    spans: dict[str, list[tuple[float, float, int]]] = {}
    for hosts, group in groupby(run.lines, key=lambda line: line.get("hosts", {})):
        lines = list(group)
        start, last = lines[0]["elapsed"] - lines[0]["round_seconds"], lines[-1]
        for host, workers in hosts.items():
            spans.setdefault(host, []).append((start, last["elapsed"] - start, workers))
    return spans


def hosts(run: Timeline) -> Figure:
    """A bar for each host while it was in use, below the steps done and the number of workers."""
    spans, seconds = host_spans(run), np.array([0, *(line["elapsed"] for line in run.lines)])
    height = 1 + 0.25 * min(len(spans), MOST_NAMED_HOSTS)
    figure = Figure(figsize=(9, 3.6 + height), layout="constrained")
    steps, counts, bars = figure.subplots(3, sharex=True, height_ratios=[2, 1.2, height])
    steps.step(seconds, [run.steps[0], *(run.steps + 1)], where="post", color="0.2", linewidth=1)
    steps.set(ylabel="steps done", title=f"{run.title}\nwhich hosts were in use")
    workers = [sum(line.get("hosts", {}).values()) for line in run.lines]
    counts.stairs(workers, seconds, baseline=None, color=_COLOUR)
    counts.set(ylabel="workers", ylim=(0, 1.15 * max(workers)))
    for axes in steps, counts:
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    for row, used in enumerate(spans.values()):
        bars.broken_barh([span[:2] for span in used], (row - 0.35, 0.7), color=_COLOUR)
    names = [as_text(printable(host, 30)) for host in spans]
    every = 1 + (len(names) - 1) // MOST_NAMED_HOSTS
    bars.set_yticks(range(0, len(names), every), names[::every])
    bars.set(xlabel="seconds", xlim=(0, seconds[-1]), ylim=(len(names) - 0.5, -0.5))
    return figure
