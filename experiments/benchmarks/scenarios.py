"""hr, cr and allreduce on good and bad days. Computing is a sleep, as if each had its own machine.

mpirun --oversubscribe --bind-to none -n 21 python scenarios.py [SCHEME ...] [DAY'S NUMBER ...]

Run whole, it draws docs/pictures/scenarios.png.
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

WORKERS, ROWS, GOOD_SECONDS = 20, 1600, 0.2
PACE = GOOD_SECONDS * WORKERS / ROWS
CHANGE, SETTLING = 6, 5  # the step at which a day begins, and the rounds that are then not counted
SCHEMES = {
    "rar": crjax.AllReduce(WORKERS),
    "cr": crjax.CodedReduce(4, 2, 1),
    "hr": crjax.HedgedReduce(4, 2, 1),
}
PAUSING = [*range(1, 5), *random.Random(0).sample(range(5, 21), 6)]
DAYS = {
    "good": {},
    "a leaf at half speed": {"ranks": [7], "slowdown": 2},
    "a parent at half speed": {"ranks": [2], "slowdown": 2},
    "a leaf 10× slow": {"ranks": [7], "slowdown": 10},
    "a leaf frozen": {"ranks": [7]},
    "a parent frozen": {"ranks": [2]},
    "a child of every parent frozen": {"ranks": [4, 5, 10, 15, 20]},
    "the round of a sudden 1 s pause": "pauses",
    "the paper's random pace": "random",
}


@pure
def loss_fn(w, batch):
    return (batch[0] @ w - batch[1]) ** 2


def script(day, hedged):
    """A day's delays, the steps that count, and the ranks to freeze. Only hr needs to settle."""
    first, events = (CHANGE + SETTLING, []) if hedged else (2, [])
    counted, change = range(first, first + (20 if hedged else 5)), CHANGE if hedged else 1
    if day == "random":
        return {"name": "shifted_exponential", "shift": PACE, "rate": 1 / PACE}, range(2, 42), []
    if day == "pauses":
        gap = 10 if hedged else 2
        counted = range(first, first + gap * len(PAUSING), gap)
        moments = zip(PAUSING, counted, strict=True)
        events = [{"ranks": [rank], "steps": [at, at + 1], "pause": 1} for rank, at in moments]
    elif "slowdown" in day:
        events = [day | {"steps": [change, 1000]}]
    frozen = day.get("ranks", []) if not events else []
    return {"name": "scripted", "seconds_per_row": PACE, "events": events}, counted, frozen


def measured(cluster, scheme, day):
    delays, counted, frozen = script(day, isinstance(scheme, crjax.HedgedReduce))
    if frozen and not scheme.stragglers:
        return np.array([math.inf])
    processes = [psutil.Process(cluster.ranks[rank]["pid"]) for rank in frozen]

    def freeze(metrics, params):
        for process in (
            processes
            if metrics["step"] == (CHANGE - 1) * isinstance(scheme, crjax.HedgedReduce)
            else ()
        ):
            process.suspend()

    cluster.use(scheme=scheme, delays=delays)
    try:
        result = cluster.train(start, optax.sgd(0.01), counted[-1] + 1, callback=freeze)
    finally:
        for process in processes:
            process.resume()
    return np.array([result.metrics[step]["round_seconds"] for step in counted])


def simulated(day):
    """As `crjax simulate` has it with free messages, where a freeze is an endless pause."""
    delays, counted, frozen = script(day, hedged=True)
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
        places, widths = np.arange(len(table)) + offset, np.minimum(ratios, edge)
        bars = axes.barh(places, widths, 0.26, color=colour, label=label)
        texts = [f"{ratio:.2f}" if ratio < math.inf else "never" for ratio in ratios]
        axes.bar_label(bars, texts, padding=3, fontsize=8)
    axes.set_yticks(range(len(table)), list(table))
    axes.set(xlabel="round time, over allreduce's on a good day", xlim=(0, edge + 0.7))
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
    print(f"rar's good day: {unit * 1000:.1f} ms. Means over that, and the worst round:")
    for day in [[*DAYS][int(word)] for word in words if word.isdigit()] or DAYS:
        row, texts = table.setdefault(day, {}), []
        for name in [word for word in words if word in SCHEMES] or SCHEMES:
            ratios = measured(cluster, SCHEMES[name], DAYS[day]) / unit
            row[name] = ratios.mean()
            texts.append(f"{name} {ratios.mean():.2f} ({ratios.max():.2f})")
        texts.append(f"hr simulated {simulated(DAYS[day]) / GOOD_SECONDS:.2f}")
        print(f"{day}: {', '.join(texts)}", flush=True)
if not words:
    draw(table)
