"""Round times of hr, cr and allreduce in several scenarios of stragglers.

mpirun --oversubscribe --bind-to none -n 21 python scenarios.py [TRACE.csv] [NAME ...] [NUMBER ...]

The loss itself spends the time (slow_machines.py), and ranks are frozen with SIGSTOP. Names and
numbers choose among the schemes and the scenarios. draw_scenarios.py draws the output.
"""

import math
import sys
import threading
import time
from dataclasses import dataclass, field

from open_mpi_algorithms import use_algorithm

from crjax.launch.under_mpirun import serve_if_worker

ALGORITHM = use_algorithm("basic_linear")  # the fastest here, by allreduce_algorithms.py
serve_if_worker()

import numpy as np  # noqa: E402
import optax  # noqa: E402
import psutil  # noqa: E402
from slow_machines import read_trace, spend_time  # noqa: E402

import crjax  # noqa: E402
from crjax.simulation.delays import DelayEvent, Delays  # noqa: E402
from crjax.simulation.events import EventClock  # noqa: E402
from crjax.simulation.timing import TimeModel  # noqa: E402

WORKERS, ROWS, FEATURES, SHARE_SECONDS, PAUSE_SECONDS = 20, 3200, 500, 0.5, 2.0
ROW_SECONDS = SHARE_SECONDS * WORKERS / ROWS
FIRST, ROUNDS = 3, 30  # stragglers appear in the first step that is counted
SCHEMES = {
    "rar": crjax.AllReduce(WORKERS),
    "cr": crjax.CodedReduce(4, 2, 1),
    "hr": crjax.HedgedReduce(4, 2, 1),
}
numbers, words = np.random.default_rng(0), sys.argv[1:]


@dataclass
class Scenario:
    """The slowdowns by round and worker, the frozen ranks, and those that pause in turn."""

    slowdowns: np.ndarray = field(default_factory=lambda: np.ones((ROUNDS, WORKERS)))
    frozen: tuple[int, ...] = ()
    pausing: tuple[int, ...] = ()

    def row_seconds(self):
        return ROW_SECONDS * np.concatenate([np.ones((FIRST, WORKERS)), self.slowdowns])

    def pause(self, nth):
        """The rank of the nth pause, and its moment. The moments are spread over a round."""
        return self.pausing[nth], SHARE_SECONDS * (nth + 0.5) / len(self.pausing)

    def counted(self, scheme):
        """The steps that count. Only hr adapts, so the others need few if nothing varies."""
        if self.pausing:
            gap = {"hr": 6, "cr": 2, "rar": 1}[scheme.name]
            return range(FIRST, FIRST + gap * len(self.pausing), gap)
        if (self.slowdowns != self.slowdowns[0]).any():
            return range(FIRST, FIRST + (ROUNDS // 3 if scheme.name == "cr" else ROUNDS))
        return range(FIRST, FIRST + (15 if scheme.name == "hr" else 2))


def slow(ranks, slowdown):
    """A scenario in which the rank `ranks[i]`, or `ranks` itself, is slow in round i."""
    scenario = Scenario()
    scenario.slowdowns[np.arange(ROUNDS), np.subtract(ranks, 1)] = slowdown
    return scenario


def scenarios():
    shape = ROUNDS, WORKERS
    found = {
        "no stragglers": Scenario(),
        "a leaf at half speed": slow(7, 2),
        "a parent at half speed": slow(2, 2),
        "a leaf 10× slower": slow(7, 10),
        "a parent 10× slower": slow(2, 10),
        "another worker 3× slower in each round": slow(numbers.integers(1, 21, ROUNDS), 3),
        "a leaf frozen": Scenario(frozen=(7,)),
        "a parent frozen": Scenario(frozen=(2,)),
        "the round of a sudden 2 s pause": Scenario(pausing=(1, 9, 2, 14, 3, 20, 4, 6)),
        "a child of every parent frozen": Scenario(frozen=(4, 5, 10, 15, 20)),
        "log-normal noise, σ = 0.2": Scenario(numbers.lognormal(0, 0.2, shape)),
        "the paper's 1 + Exp(1)": Scenario(1 + numbers.exponential(1, shape)),
    }
    for path in (word for word in words if word.endswith(".csv")):
        found["a trace of cloud workers"] = Scenario(read_trace(path, WORKERS)[:ROUNDS])
    return found


def loss_fn(w, batch, frozen, step):
    spend_time(frozen, step, batch[1])
    return (batch[0] @ w - batch[1]) ** 2


def measured(cluster, scheme, scenario):
    """The seconds of each counted round of this scenario on real ranks."""
    if scenario.frozen and not scheme.stragglers:
        return np.array([math.inf])
    counted, timers = scenario.counted(scheme), []
    processes = {rank: psutil.Process(x["pid"]) for rank, x in enumerate(cluster.ranks)}

    def disturb(metrics, params):
        if (step := metrics["step"] + 1) == FIRST:
            for rank in scenario.frozen:
                processes[rank].suspend()
        if scenario.pausing and step in counted:
            rank, moment = scenario.pause(counted.index(step))
            process = processes[rank]
            timers.append(threading.Timer(moment, process.suspend))
            timers.append(threading.Timer(moment + PAUSE_SECONDS, process.resume))
            for timer in timers[-2:]:
                timer.start()

    cluster.use(scheme=scheme, frozen=scenario.row_seconds())
    try:
        result = cluster.train(start, optax.sgd(0.01), counted[-1] + 1, callback=disturb)
    finally:
        for timer in timers:
            timer.join()
        for rank in scenario.frozen:
            processes[rank].resume()
    if scheme.name == "cr":  # a call that was not waited for would hold up the next scenario
        longest = scenario.slowdowns.max() * SHARE_SECONDS * WORKERS * scheme.load
        time.sleep(longest + PAUSE_SECONDS * bool(scenario.pausing))
    return np.array([result.metrics[step]["round_seconds"] for step in counted])


def simulated(scenario):
    """The simulated mean round of hr."""
    counted, table = scenario.counted(SCHEMES["hr"]), scenario.row_seconds()

    class Scripted(TimeModel):
        def seconds_per_row(self, steps, workers):
            return np.pad(table[np.mod(steps, len(table))], [(0, 0), (1, 0)])

    frozen = DelayEvent(frozenset(scenario.frozen), range(FIRST, 1000), pause=1e6)
    clock = EventClock(SCHEMES["hr"], ROWS, Scripted(Delays((frozen,)), {"message_seconds": 0}))
    seconds = []
    for step in range(counted[-1] + 1):
        if scenario.pausing and step in counted:
            rank, moment = scenario.pause(counted.index(step))
            clock.pause(rank, clock.now + moment, PAUSE_SECONDS)
        seconds.append(clock.play(step)[0])
    return np.mean([seconds[step] for step in counted])


cases, start = scenarios(), np.zeros(FEATURES, np.float32)
data = tuple(numbers.standard_normal(shape, np.float32) for shape in [(ROWS, FEATURES), ROWS])
chosen_cases = [[*cases][int(word)] for word in words if word.isdigit()]
chosen_schemes = [word for word in words if word in SCHEMES]
options = {"frozen": Scenario().row_seconds(), "timeout_seconds": 120}
with crjax.Cluster(loss_fn, data, SCHEMES["rar"], **options) as cluster:
    # The best of three, since the first rounds of a launch are slower.
    unit = min(measured(cluster, SCHEMES["rar"], Scenario()).mean() for _ in range(3))
    print(f"rar with {ALGORITHM}: {unit * 1000:.1f} ms. Mean (and worst) rounds over that:")
    for name in chosen_schemes or SCHEMES:
        for case in chosen_cases or cases:
            ratios = measured(cluster, SCHEMES[name], cases[case]) / unit
            text = f"{name}, {case}: {ratios.mean():.2f} ({ratios.max():.2f})"
            if name == "hr":
                text += f", simulated {simulated(cases[case]) / SHARE_SECONDS:.2f}"
            print(text, flush=True)
