"""Round times of hr, cr and allreduce in several scenarios of stragglers.

mpirun --oversubscribe --bind-to none -n 21 python scenarios.py [SCHEME ...] [SCENARIO_NUMBER ...]

Computing is emulated by sleeping, as if each worker had its own machine. Without arguments, the
script also draws docs/pictures/scenarios.png.
"""

import math
import random
import sys
from pathlib import Path

from crjax.runtime.launch.under_mpirun import serve_if_worker

serve_if_worker()

import numpy as np  # noqa: E402
import optax  # noqa: E402
import psutil  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402

import crjax  # noqa: E402
from crjax.gradient.loss import pure  # noqa: E402
from crjax.simulation.delays import read_delays  # noqa: E402
from crjax.simulation.events import EventClock  # noqa: E402
from crjax.simulation.timing import TimeModel  # noqa: E402

WORKERS, ROWS, SHARE_SECONDS = 20, 1600, 0.2
SECONDS_PER_ROW = SHARE_SECONDS * WORKERS / ROWS
CHANGE = 6  # the step at which stragglers appear under hr
SETTLING = 5  # the rounds after that which are not counted, while hr adapts
SCHEMES = {
    "rar": crjax.AllReduce(WORKERS),
    "cr": crjax.CodedReduce(4, 2, 1),
    "hr": crjax.HedgedReduce(4, 2, 1),
}
PAUSING = [*range(1, 5), *random.Random(0).sample(range(5, 21), 6)]
SCENARIOS = {
    "no stragglers": {},
    "a leaf at half speed": {"ranks": [7], "slowdown": 2},
    "a parent at half speed": {"ranks": [2], "slowdown": 2},
    "a leaf 10× slower": {"ranks": [7], "slowdown": 10},
    "a leaf frozen": {"ranks": [7]},
    "a parent frozen": {"ranks": [2]},
    "a child of every parent frozen": {"ranks": [4, 5, 10, 15, 20]},
    "the round of a sudden 1 s pause": "pauses",
    "the paper's random delays": "random",
}


@pure
def loss_fn(w, batch):
    return (batch[0] @ w - batch[1]) ** 2


def script(scenario, hedged):
    """A scenario's delays, the steps to count, and the ranks to freeze. Only hr has to adapt."""
    first, events = (CHANGE + SETTLING, []) if hedged else (2, [])
    counted, change = range(first, first + (20 if hedged else 5)), CHANGE if hedged else 1
    if scenario == "random":
        shift = SECONDS_PER_ROW
        return {"name": "shifted_exponential", "shift": shift, "rate": 1 / shift}, range(2, 42), []
    if scenario == "pauses":
        gap = 10 if hedged else 2
        counted = range(first, first + gap * len(PAUSING), gap)
        moments = zip(PAUSING, counted, strict=True)
        events = [{"ranks": [rank], "steps": [at, at + 1], "pause": 1} for rank, at in moments]
    elif "slowdown" in scenario:
        events = [scenario | {"steps": [change, 1000]}]
    frozen = scenario.get("ranks", []) if not events else []
    delays = {"name": "scripted", "seconds_per_row": SECONDS_PER_ROW, "events": events}
    return delays, counted, frozen


def measured(cluster, scheme, scenario):
    """The seconds of each counted round of this scenario on real ranks."""
    hedged = isinstance(scheme, crjax.HedgedReduce)
    delays, counted, frozen = script(scenario, hedged)
    if frozen and not scheme.stragglers:
        return np.array([math.inf])
    processes = [psutil.Process(cluster.ranks[rank]["pid"]) for rank in frozen]

    def freeze(metrics, params):
        if metrics["step"] == (CHANGE - 1 if hedged else 0):
            for process in processes:
                process.suspend()

    cluster.use(scheme=scheme, delays=delays)
    try:
        result = cluster.train(start, optax.sgd(0.01), counted[-1] + 1, callback=freeze)
    finally:
        for process in processes:
            process.resume()
    return np.array([result.metrics[step]["round_seconds"] for step in counted])


def simulated(scenario):
    """The simulated mean round of hr. Messages take no time, and a freeze is an endless pause."""
    delays, counted, frozen = script(scenario, hedged=True)
    if frozen:
        delays["events"] = [{"ranks": frozen, "steps": [CHANGE, 1000], "pause": 1e6}]
    clock = EventClock(SCHEMES["hr"], ROWS, TimeModel(read_delays(delays, WORKERS), 0.0))
    return clock.round_seconds(counted[-1] + 1)[counted].mean()


def draw(table):
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes, edge = figure.subplots(), 8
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
    axes.set(xlabel="round time, relative to allreduce without stragglers", xlim=(0, edge + 0.7))
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(Path(__file__).parents[2] / "docs/pictures/scenarios.png", dpi=100)


numbers, words = np.random.default_rng(0), sys.argv[1:]
data = numbers.standard_normal((ROWS, 2000), np.float32), numbers.standard_normal(ROWS, np.float32)
start, table = np.zeros(2000, np.float32), {}
with crjax.Cluster(loss_fn, data, SCHEMES["rar"], timeout_seconds=60) as cluster:
    # The best of three, since the first rounds of a launch are slower.
    unit = min(measured(cluster, SCHEMES["rar"], {}).mean() for _ in range(3))
    print(
        f"rar without stragglers: {unit * 1000:.1f} ms. Mean (and worst) rounds relative to that:"
    )
    for scenario in [[*SCENARIOS][int(word)] for word in words if word.isdigit()] or SCENARIOS:
        row, texts = table.setdefault(scenario, {}), []
        for name in [word for word in words if word in SCHEMES] or SCHEMES:
            ratios = measured(cluster, SCHEMES[name], SCENARIOS[scenario]) / unit
            row[name] = ratios.mean()
            texts.append(f"{name} {ratios.mean():.2f} ({ratios.max():.2f})")
        texts.append(f"hr simulated {simulated(SCENARIOS[scenario]) / SHARE_SECONDS:.2f}")
        print(f"{scenario}: {', '.join(texts)}", flush=True)
if not words:
    draw(table)
