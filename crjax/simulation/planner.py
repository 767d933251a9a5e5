"""The fastest exact scheme for a number of workers, found by simulating the candidates."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crjax.errors import InputError
from crjax.schemes import (
    AllReduce,
    CodedReduce,
    GradientCoding,
    HedgedReduce,
    MasterWorker,
    Scheme,
)
from crjax.simulation.delays import Delays
from crjax.simulation.events import HedgedClock
from crjax.simulation.timing import TimeModel, mean_clock

LISTED_TREES = 10
MAX_HEDGED_WORKERS = 3000  # their state machines take about a second a round to simulate
_FINALISTS = 25


class Prediction(NamedTuple):
    scheme: Scheme
    round_seconds: float


def plan(
    workers: int, rows: float, model: TimeModel, least_stragglers: int, steps: int = 100
) -> list[Prediction]:
    """The best trees, the best star, and the uncoded schemes if they qualify; fastest first.

    Events that last only some steps count by their share of the job's `steps`.
    """
    if not 0 <= least_stragglers < workers:
        raise InputError(
            f"--min-stragglers is {least_stragglers}, and with {workers} workers it can be 0 to "
            f"{workers - 1}. Lower it, or plan for more with scheme.workers=."
        )
    # All candidates meet the same draws: a few to sift them, and many for the finalists.
    fewest = min(100, 2_000_000 // workers)  # a round of very many workers varies little
    rounds = int(np.clip(400_000 // workers, fewest, 4000))
    sifting_rounds, hedged_rounds = max(2, rounds // 20), int(np.clip(4000 // workers, 6, 200))
    if model.delays.events:  # hr learns from them, and every scheme should meet the same ones
        rounds = sifting_rounds = hedged_rounds = min(steps, max(6, 20_000 // workers))
    paces = model.seconds_per_row(range(rounds), workers)

    def ranked(schemes: Iterable[Scheme], rounds: int) -> list[Prediction]:
        found = (
            Prediction(s, float(mean_clock(s, rows, model).lengths(paces[:rounds]).mean()))
            for s in schemes
        )
        return heapq.nsmallest(_FINALISTS, found, key=_merit)

    def best(schemes: Iterable[Scheme], count: int) -> list[Prediction]:
        finalists = [found.scheme for found in ranked(schemes, sifting_rounds)]
        return ranked(finalists, len(paces))[:count]

    tolerances = _tolerances(workers, max(1, least_stragglers), workers)
    found = best(_trees(workers, least_stragglers), LISTED_TREES)
    found += best((GradientCoding(workers, stragglers) for stragglers in tolerances), 1)
    if 1 < workers <= MAX_HEDGED_WORKERS:
        for scheme in _hedged_trees(workers, max(1, least_stragglers), rows, model):
            seconds = HedgedClock(scheme, rows, model).round_seconds(hedged_rounds)
            found.append(Prediction(scheme, float(seconds.mean())))
    if least_stragglers == 0:
        found += ranked([AllReduce(workers), MasterWorker(workers)], len(paces))
    return sorted(found, key=_merit)


def _merit(prediction: Prediction) -> tuple[float, float]:
    return prediction.round_seconds, float(prediction.scheme.load)


def _trees(workers: int, least_stragglers: int) -> Iterator[Scheme]:
    seen = set()
    for fanout in _ladder(max(2, least_stragglers + 1), workers, workers):
        for stragglers in _tolerances(fanout, least_stragglers, workers):
            scheme = CodedReduce(fanout, stragglers=stragglers, workers=workers)
            shape = stragglers, tuple(scheme.tree.child_counts)
            if scheme.depth > 1 and shape not in seen:
                seen.add(shape)
                yield scheme


def _hedged_trees(workers: int, stragglers: int, rows: float, model: TimeModel) -> list[Scheme]:
    """The three depths that do best on a good day. Of equals, wide trees share a rescue best."""
    calm = replace(model, delays=Delays())
    best: dict[int, tuple[float, int, int]] = {}
    for fanout in [*_ladder(stragglers + 1, workers, workers), workers]:
        plain = CodedReduce(fanout, stragglers=0, workers=workers)
        seconds = mean_clock(plain, rows, calm).round_seconds(1)[0]
        merit = seconds, -min(plain.tree.child_counts), fanout
        best[plain.depth] = min(merit, best.get(plain.depth, merit))
    found: dict[int, Scheme] = {}
    for *_, fanout in sorted(best.values()):
        scheme = HedgedReduce(fanout, stragglers=stragglers, workers=workers)
        if len(found) < 3 and (stragglers + 1) ** scheme.depth <= max(workers // 4, stragglers + 1):
            found.setdefault(scheme.depth, scheme)  # others would hold over a quarter of the rows
    return list(found.values())


def _tolerances(children: int, least: int, workers: int) -> list[int]:
    """A ladder of values for s, and those that suit the repetition code."""
    dividing = {s for s in range(least, children) if children % (s + 1) == 0}
    return sorted(dividing.union(_ladder(least, children, workers)))


def _ladder(low: int, high: int, workers: int) -> list[int]:
    """Every number from `low` on at first, then ever fewer, up to but not including `high`."""
    growth = 1.12 if workers <= 300 else 1.4 if workers <= 2000 else 2.0
    rungs = [low]
    while rungs[-1] < high:
        rungs.append(max(rungs[-1] + 1, int(rungs[-1] * growth)))
    return rungs[:-1]
