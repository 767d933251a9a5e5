"""Predicting a scheme's round times, and finding the fastest exact scheme for some workers."""

import heapq
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import count
from typing import NamedTuple

import numpy as np

from crjax.coding.scheme_arguments import check_workers
from crjax.errors import InputError, TooManyStragglers, whole_number
from crjax.protocol.allreduce import AllReduceNodes
from crjax.protocol.coded import CodedNodes
from crjax.schemes import AllReduce, CodedReduce, GradientCoding, HedgedReduce, MasterWorker, Scheme
from crjax.simulation.events import EventClock
from crjax.simulation.timing import LONGEST_SECONDS, TOO_LONG, FormulaClock, TimeModel

LISTED_TREES = 10
MAX_HEDGED_WORKERS = 3000  # their state machines take about a second a round to simulate
MOST_HEDGED_DEPTH = 3
_FINALISTS = 25


class Prediction(NamedTuple):
    """A scheme, and the mean length of its simulated rounds."""

    scheme: Scheme
    round_seconds: float


def round_times(scheme: Scheme, rows: int, model: TimeModel, steps: int = 100) -> np.ndarray:
    """The seconds that each of the first `steps` rounds takes. It needs no data and no loss.

    Args:
        rows: the rows in a step.

    Examples:
        >>> import crjax
        >>> delays = {"name": "trace", "seconds_per_row": 1.0, "slowdowns": [[1, 3], [2, 1]]}
        >>> model = crjax.TimeModel(delays, network={"message_seconds": 0})
        >>> crjax.round_times(crjax.AllReduce(2), 4, model, steps=3).tolist()
        [6.0, 4.0, 6.0]
    """
    rows, steps = whole_number("rows", rows, least=1), whole_number("steps", steps, least=1)
    model.delays.for_workers(scheme.workers)
    has_formula = type(scheme.nodes) in (CodedNodes, AllReduceNodes) and not scheme.has_custom_code
    return (FormulaClock if has_formula else EventClock)(scheme, rows, model).round_seconds(steps)


@np.errstate(over="ignore")
def plan(
    workers: int, rows: int, model: TimeModel, min_stragglers: int = 0, steps: int = 100
) -> list[Prediction]:
    """The best trees, the best star, and the uncoded schemes if they qualify; fastest first.

    Args:
        rows: the rows in a step.
        min_stragglers: the fewest stragglers that a scheme must tolerate.
        steps: the job's length. Events that last only some steps count by their share of it.

    Examples:
        >>> import crjax
        >>> model = crjax.TimeModel({"name": "scripted", "seconds_per_row": 1e-3})
        >>> best, round_seconds = crjax.plan(4, 1000, model, min_stragglers=1, steps=5)[0]
        >>> best
        HedgedReduce(fanout=4, depth=1, stragglers=1)
    """
    workers, rows = check_workers(workers), whole_number("rows", rows, least=1)
    steps = whole_number("steps", steps, least=1)
    model.delays.for_workers(workers)
    if whole_number("min_stragglers", min_stragglers, least=0) >= workers:
        raise InputError(
            f"min_stragglers is {min_stragglers}, and with {workers} workers it can be 0 to "
            f"{workers - 1}. Lower it, or plan for more workers."
        )
    # All candidates get the same random delays: a few rounds to screen them, and many for the best.
    fewest = min(100, 2_000_000 // workers)  # a round of very many workers varies little
    rounds = int(np.clip(400_000 // workers, fewest, 4000))
    screening_rounds, hedged_rounds = max(2, rounds // 20), int(np.clip(4000 // workers, 6, 200))
    if model.delays.is_scripted:  # hr learns from them, and every scheme should get the same ones
        rounds = screening_rounds = hedged_rounds = min(steps, max(6, 20_000 // workers))
    seconds_per_row = model.seconds_per_row(range(rounds), workers)

    def ranked(schemes: Iterable[Scheme], rounds: int) -> list[Prediction]:
        found = (
            Prediction(
                s, float(FormulaClock(s, rows, model).lengths([seconds_per_row[:rounds]]).mean())
            )
            for s in schemes
        )
        return heapq.nsmallest(_FINALISTS, found, key=_sort_key)

    def best(schemes: Iterable[Scheme], listed: int) -> list[Prediction]:
        finalists = [found.scheme for found in ranked(schemes, screening_rounds)]
        return ranked(finalists, len(seconds_per_row))[:listed]

    tolerances = _tolerances(workers, max(1, min_stragglers), workers)
    found = best(_trees(workers, min_stragglers), LISTED_TREES)
    found += best((GradientCoding(workers, stragglers) for stragglers in tolerances), 1)
    if 1 < workers <= MAX_HEDGED_WORKERS:
        for scheme in _hedged_trees(workers, max(1, min_stragglers)):
            with suppress(TooManyStragglers, InputError):
                seconds = round_times(scheme, rows, model, hedged_rounds)
                found.append(Prediction(scheme, float(seconds.mean())))
    if min_stragglers == 0:
        found += ranked([AllReduce(workers), MasterWorker(workers)], len(seconds_per_row))
    found = [x for x in found if x.round_seconds <= LONGEST_SECONDS]
    if found:
        return sorted(found, key=_sort_key)
    if any(model.silent_ranks(step, workers) for step in range(rounds)):
        raise InputError("No scheme can do without the workers that never answer in the trace.")
    raise InputError(f"No scheme ends its rounds in time: {TOO_LONG}")


def _sort_key(prediction: Prediction) -> tuple[float, float]:
    return prediction.round_seconds, float(prediction.scheme.load)


def _trees(workers: int, min_stragglers: int) -> Iterator[Scheme]:
    """The CodedReduce trees to try, each of more than one layer."""
    seen = set()
    for fanout in _geometric_range(max(2, min_stragglers + 1), workers, workers):
        for stragglers in _tolerances(fanout, min_stragglers, workers):
            scheme = CodedReduce(fanout, stragglers=stragglers, workers=workers)
            shape = stragglers, tuple(scheme.tree.child_counts)
            if scheme.depth > 1 and shape not in seen:
                seen.add(shape)
                yield scheme


def _hedged_trees(workers: int, stragglers: int) -> list[Scheme]:
    """The HedgedReduce trees to try. A deeper one has more copies, and so shares work better."""
    found: dict[int, Scheme] = {}
    for depth in range(1, MOST_HEDGED_DEPTH + 1):
        fanout = next(n for n in count(stragglers + 1) if _tree_workers(n, depth) >= workers)
        scheme = HedgedReduce(fanout, stragglers=stragglers, workers=workers)
        if (stragglers + 1) ** scheme.depth <= max(workers // 4, stragglers + 1):
            found.setdefault(scheme.depth, scheme)  # others would hold over a quarter of the rows
    return list(found.values())


def _tree_workers(fanout: int, depth: int) -> int:
    return sum(fanout**layer for layer in range(1, depth + 1))


def _tolerances(children: int, least: int, workers: int) -> list[int]:
    """The numbers of stragglers to try: a geometric range, and those that suit repetition."""
    dividing = {s for s in range(least, children) if children % (s + 1) == 0}
    return sorted(dividing.union(_geometric_range(least, children, workers)))


def _geometric_range(low: int, high: int, workers: int) -> list[int]:
    """Whole numbers from `low` to below `high`, with gaps that grow faster for more workers."""
    growth = 1.12 if workers <= 300 else 1.4 if workers <= 2000 else 2.0
    values = [low]
    while values[-1] < high:
        values.append(max(values[-1] + 1, int(values[-1] * growth)))
    return values[:-1]
