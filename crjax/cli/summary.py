"""The closing summary of a run."""

import math
import statistics
from array import array
from collections import Counter
from collections.abc import Mapping
from typing import Any

from crjax.cli.slow_ranks import SlowRanks
from crjax.errors import name_ranks
from crjax.schemes import HedgedReduce, Scheme
from crjax.topology import describe_heal
from crjax.training.progress import duration

USUALLY = 0.9
HEALS_LISTED = 12


class Summary:
    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self._first: Mapping[str, Any] = {}
        self._last: dict[str, Any] = {}
        self._rounds = array("f")
        self._errors = array("d")
        self._used: Counter[int] = Counter()
        self._chances: Counter[int] = Counter()  # the steps in which a worker's parent was used
        self._parents: list[Any] = scheme.tree.parents
        self._heals: list[str] = []
        self._slow, self._rescues = SlowRanks(scheme.tree), 0

    def add(self, metrics: Mapping[str, Any]) -> None:
        self._first = self._first or metrics
        # Under `sgd`, the last steps of an interrupted run may have no loss.
        keeps_loss = "loss" in self._last and math.isnan(metrics["loss"])
        self._last |= {**metrics, "loss": self._last["loss"]} if keeps_loss else metrics
        self._rounds.append(metrics["round_seconds"])
        if heal := metrics.get("heal"):
            self._parents = self._slow.parents = heal["parents"]
            moved = f"{heal['rows_moved']:,} rows moved in {duration(heal['seconds'])}"
            self._heals.append(
                f"step {metrics['step']}: {describe_heal(heal, self._scheme)} ({moved})"
            )
        self._used.update(used := {0, *metrics["used"]})
        self._chances.update(rank for rank, parent in enumerate(self._parents) if parent in used)
        if isinstance(self._scheme, HedgedReduce):
            self._slow.add(metrics)
            self._rescues += bool(metrics["rescues"])
        if "gradient_error" in metrics:
            self._errors.append(metrics["gradient_error"])

    def rows(self, dead: list[int]) -> dict[str, str]:
        if not self._rounds:
            return {}
        rows = {"loss": f"{self._last['loss']:.5g}, from {self._first['loss']:.5g}"}
        if "validation_loss" in self._last:
            rows["validation"] = f"loss {self._last['validation_loss']:.5g}"
        if "validation_accuracy" in self._last:
            rows["validation"] += f", accuracy {self._last['validation_accuracy']:.1%}"
        if "test_accuracy" in self._last:
            rows["test accuracy"] = f"{self._last['test_accuracy']:.1%}"
        rows["round time"] = (
            f"{duration(statistics.median(self._rounds))} (median); "
            f"{len(self._rounds)} steps in {duration(self._last['elapsed'])}"
        )
        rows["gradient error"] = (
            f"{max(self._errors):.1e} (the worst of {len(self._errors)} checks against jax.grad)"
            if self._errors
            else "not checked (set verify_every)"
        )
        if isinstance(self._scheme, HedgedReduce):
            rows["slow"] = "\n".join(self._slow.lines())
            rows["rescues"] = f"in {self._rescues} of {len(self._rounds)} steps"
        else:
            rows["late"] = self._late()
        if more := len(self._heals[HEALS_LISTED:]):
            rows["healed"] = "\n".join([f"{more} earlier times", *self._heals[-HEALS_LISTED:]])
        elif self._heals:
            rows["healed"] = "\n".join(self._heals)
        return rows | ({"dead": name_ranks(dead)} if dead else {})

    def _late(self) -> str:
        """The workers that their parent nearly always did without."""
        used, chances = self._used, self._chances
        workers = [rank for rank, parent in enumerate(self._parents) if rank and parent is not None]
        late = [rank for rank in workers if used[rank] < (1 - USUALLY) * chances[rank]]
        if not late:
            return f"no worker was left out of {USUALLY:.0%} of the steps"
        unseen = [rank for rank in workers if not chances[rank]]
        below = f"; so were {name_ranks(unseen)}, which answer through them" if unseen else ""
        return f"{name_ranks(late)}: left out of {USUALLY:.0%} of the steps or more{below}"
