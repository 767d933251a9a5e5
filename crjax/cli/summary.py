"""The closing summary of a run."""

import statistics
from array import array
from collections import Counter
from collections.abc import Mapping
from typing import Any

from crjax.cli.slow_ranks import SlowRanks
from crjax.coding.schemes import Scheme
from crjax.errors import name_ranks
from crjax.runs.progress import duration

USUALLY = 0.9


class Summary:
    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self._first: Mapping[str, Any] = {}
        self._last: dict[str, Any] = {}
        self._rounds = array("f")
        self._errors = array("d")
        self._used: Counter[int] = Counter()
        self._slow, self._rescues = SlowRanks(scheme.tree), 0

    def add(self, metrics: Mapping[str, Any]) -> None:
        self._first = self._first or metrics
        self._last |= metrics
        self._rounds.append(metrics["round_seconds"])
        self._used.update([0, *metrics["used"]])
        if self._scheme.hedged:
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
        if self._scheme.hedged:
            rows["slow"] = "\n".join(self._slow.lines())
            rows["rescues"] = f"in {self._rescues} of {len(self._rounds)} steps"
        else:
            rows["late"] = self._late()
        return rows | ({"dead": name_ranks(dead)} if dead else {})

    def _late(self) -> str:
        """The workers that their parent nearly always did without."""
        tree, used = self._scheme.tree, self._used
        workers = range(1, tree.workers + 1)
        late = [rank for rank in workers if used[rank] < (1 - USUALLY) * used[tree.parents[rank]]]
        if not late:
            return f"no worker was left out of {USUALLY:.0%} of the steps"
        unseen = [rank for rank in workers if not used[tree.parents[rank]]]
        below = f"; so were {name_ranks(unseen)}, which answer through them" if unseen else ""
        return f"{name_ranks(late)}: left out of {USUALLY:.0%} of the steps or more{below}"
