"""The summary that is printed at the end of a run."""

import heapq
import math
import statistics
from array import array
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from crjax.errors import name_ranks
from crjax.protocol.hedged.speed_estimator import WINDOW
from crjax.runtime.launch.host_list import name_hosts
from crjax.schemes import HedgedReduce, Scheme
from crjax.topology import describe_heal
from crjax.training.progress import duration

_LATE_SHARE = 0.9  # a worker is called late if it is left out of this share of the steps
_CHANGES_LISTED = 12
_EPISODES_LISTED = 8


class Summary:
    """Collects a run's metrics step by step, and describes the run in a few lines."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self._first: Mapping[str, Any] = {}
        self._last: dict[str, Any] = {}
        self._rounds = array("f")
        self._errors, self._decoding_errors = array("d"), array("d")
        self._used: Counter[int] = Counter()
        self._parent_used: Counter[int] = Counter()  # steps in which the rank's parent was used
        self._parents: Sequence[int | None] = scheme.tree.parents
        self._heals: list[str] = []
        self._hosts: list[str] = []
        self._slow, self._rescues = _SlowRanks(), 0

    def add(self, metrics: Mapping[str, Any]) -> None:
        self._first = self._first or metrics
        if (hosts := metrics.get("hosts")) and hosts != self._last.get("hosts"):
            self._hosts.append(f"from step {metrics['step']}: {name_hosts(hosts)}")
        # Under `sgd`, the last steps of an interrupted run may have no loss.
        keeps_loss = "loss" in self._last and math.isnan(metrics["loss"])
        self._last |= {**metrics, "loss": self._last["loss"]} if keeps_loss else metrics
        self._rounds.append(metrics["round_seconds"])
        if heal := metrics.get("heal"):
            self._parents = heal["parents"]
            moved = f"{heal['rows_moved']:,} rows moved in {duration(heal['seconds'])}"
            self._heals.append(
                f"step {metrics['step']}: {describe_heal(heal, self._scheme)} ({moved})"
            )
        if ranks := metrics.get("placement"):
            self._parents = [rank["parent"] for rank in ranks]
        self._used.update(used := {0, *metrics["used"]})
        self._parent_used.update(
            rank for rank, parent in enumerate(self._parents) if parent in used
        )
        if isinstance(self._scheme, HedgedReduce):
            self._slow.add(metrics)
            self._rescues += bool(metrics["rescues"])
        if "gradient_error" in metrics:
            self._errors.append(metrics["gradient_error"])
        if not self._scheme.exact:
            self._decoding_errors.append(metrics["decoding_error"])

    def rows(self, dead: list[int]) -> dict[str, str]:
        """The summary's lines by their names. `dead` lists the ranks that have died."""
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
        if errors := self._decoding_errors:
            rows["gradients"] = (
                f"not exact; the decoding error was {statistics.fmean(errors):.3g} on average, "
                f"and {max(errors):.3g} at worst"
            )
        if isinstance(self._scheme, HedgedReduce):
            rows["slow"] = "\n".join(self._slow.lines())
            rows["rescues"] = f"in {self._rescues} of {len(self._rounds)} steps"
        else:
            rows["late"] = self._late()
        for name, changes in ("hosts", self._hosts), ("healed", self._heals):
            earlier = len(changes) - _CHANGES_LISTED
            if lines := [f"{earlier} earlier times"] * (earlier > 0) + changes[-_CHANGES_LISTED:]:
                rows[name] = "\n".join(lines)
        return rows | ({"dead": name_ranks(dead)} if dead else {})

    def _late(self) -> str:
        """Names the workers whose parents nearly always finished without them."""
        used, parent_used = self._used, self._parent_used
        workers = [rank for rank, parent in enumerate(self._parents) if rank and parent is not None]
        late = [rank for rank in workers if used[rank] < (1 - _LATE_SHARE) * parent_used[rank]]
        if not late:
            return f"no worker was left out of {_LATE_SHARE:.0%} of the steps"
        unseen = [rank for rank in workers if not parent_used[rank]]
        below = f"; so were {name_ranks(unseen)}, which answer through them" if unseen else ""
        return f"{name_ranks(late)}: left out of {_LATE_SHARE:.0%} of the steps or more{below}"


@dataclass(order=True)
class _Episode:
    """Consecutive steps in which one rank was slow, or silent. Episodes sort by their length."""

    steps: int
    since: int
    rank: int
    cause: str  # "computing", "link" or "silence"
    slowdowns: Counter[float] = field(default_factory=Counter, compare=False)


class _SlowRanks:
    """Collects which ranks were slow, when and by how much, from a HedgedReduce run's metrics."""

    def __init__(self) -> None:
        self._step = 0
        self._open: dict[tuple[int, str], _Episode] = {}  # by rank and cause
        self._longest: list[_Episode] = []
        self._ended = 0

    def add(self, metrics: Mapping[str, Any]) -> None:
        """Extends the episodes that continue in this step, and closes the others."""
        self._step, earlier, self._open = metrics["step"], self._open, {}
        for found in metrics["slow"]:
            cause = "link" if found.get("link") else "computing" if found["slowdown"] else "silence"
            key = found["rank"], cause
            new = _Episode(steps=0, since=found["since"], rank=found["rank"], cause=cause)
            episode = self._open[key] = earlier.pop(key, new)
            episode.steps = self._step + 1 - episode.since
            episode.slowdowns[round(found["slowdown"] or 0, 2)] += 1
        for episode in earlier.values():
            # A rank stops counting as slow only half a window after it has recovered.
            episode.steps -= WINDOW // 2 if episode.cause == "computing" else 0
            slow = self._open.get((episode.rank, "computing"))
            if episode.steps > 0 and not (slow and slow.since == episode.since):
                self._longest = heapq.nlargest(_EPISODES_LISTED, [*self._longest, episode])
                self._ended += 1

    def lines(self) -> list[str]:
        """The longest episodes, in the order in which they began."""
        episodes = heapq.nlargest(_EPISODES_LISTED, [*self._longest, *self._open.values()])
        lines = [self._describe(x) for x in sorted(episodes, key=lambda x: (x.since, x.rank))]
        if more := self._ended + len(self._open) - len(lines):
            lines.append(f"and {more} shorter episodes, which `crjax plot` shows")
        return lines or ["no rank stayed slow"]

    def _describe(self, episode: _Episode) -> str:
        end = episode.since + episode.steps
        when = f"from step {episode.since}" + (f" to {end}" if end <= self._step else "")
        if episode.cause == "silence":
            return f"rank {episode.rank} did not answer {when}"
        share = 1 / statistics.median(episode.slowdowns.elements())
        part = f"{share:.0%}" if share >= 0.01 else "under 1%"
        speed = "half speed" if abs(share - 0.5) < 0.025 else f"{part} of the usual speed"
        if episode.cause == "link":
            return f"rank {episode.rank} was left out {when}, since its link ran at {speed}"
        return f"rank {episode.rank} ran at {speed} {when}"
