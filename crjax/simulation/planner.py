"""The fastest exact scheme for a number of workers, found by simulating the candidates."""

import heapq
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from crjax.coding.schemes import AllReduce, CodedReduce, GradientCoding, MasterWorker, Scheme
from crjax.errors import InputError
from crjax.simulation.timing import TimeModel, mean_clock

LISTED_TREES = 10
_FINALISTS = 25


class Prediction(NamedTuple):
    scheme: Scheme
    round_seconds: float


def plan(workers: int, rows: float, model: TimeModel, least_stragglers: int) -> list[Prediction]:
    """The best trees, the best star, and the uncoded schemes if they qualify; fastest first."""
    if not 0 <= least_stragglers < workers:
        raise InputError(
            f"--min-stragglers is {least_stragglers}, and with {workers} workers it can be 0 to "
            f"{workers - 1}. Lower it, or plan for more with scheme.workers=."
        )
    # All candidates meet the same draws: a few to sift them, and many for the finalists.
    fewest = min(100, 2_000_000 // workers)  # a round of very many workers varies little
    paces = model.paces(range(int(np.clip(400_000 // workers, fewest, 4000))), workers)

    def ranked(schemes: Iterable[Scheme], rounds: int) -> list[Prediction]:
        found = (
            Prediction(s, float(mean_clock(s, rows, model).lengths(paces[:rounds]).mean()))
            for s in schemes
        )
        return heapq.nsmallest(_FINALISTS, found, key=_merit)

    def best(schemes: Iterable[Scheme], count: int) -> list[Prediction]:
        finalists = [found.scheme for found in ranked(schemes, max(2, len(paces) // 20))]
        return ranked(finalists, len(paces))[:count]

    tolerances = _tolerances(workers, max(1, least_stragglers), workers)
    found = best(_trees(workers, least_stragglers), LISTED_TREES)
    found += best((GradientCoding(workers, stragglers) for stragglers in tolerances), 1)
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
            shape = stragglers, tuple(scheme.tree.families)
            if scheme.depth > 1 and shape not in seen:
                seen.add(shape)
                yield scheme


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
