"""Which ranks were slow, when, and by how much: from the metrics of a HedgedReduce run."""

import heapq
import statistics
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from crjax.coding.tree import Tree
from crjax.protocol.speed_estimator import WINDOW

LISTED = 8


@dataclass(order=True)
class _Episode:
    steps: int
    since: int
    rank: int
    silent: bool
    parent: bool = False  # of children that were silent too
    slowdowns: set[float] = field(default_factory=set, compare=False)


class SlowRanks:
    def __init__(self, tree: Tree) -> None:
        self.parents: list[Any] = tree.parents
        self._step = 0
        self._open: dict[tuple[int, bool], _Episode] = {}
        self._longest: list[_Episode] = []
        self._ended = 0

    def add(self, metrics: Mapping[str, Any]) -> None:
        self._step, earlier, self._open = metrics["step"], self._open, {}
        silent = {found["rank"] for found in metrics["slow"] if found["slowdown"] is None}
        parents_of_silent = {self.parents[rank] for rank in silent}
        for found in metrics["slow"]:
            rank, since = found["rank"], found["since"]
            if self.parents[rank] in silent:
                continue  # it answers through that parent
            key = rank, rank in silent
            episode = self._open[key] = earlier.pop(key, _Episode(0, since, *key))
            episode.parent |= rank in parents_of_silent
            episode.steps = self._step + 1 - episode.since
            episode.slowdowns.add(round(found["slowdown"] or 0, 2))
        for episode in earlier.values():
            episode.steps -= 0 if episode.silent else WINDOW // 2  # the rounds that cleared it
            slow = self._open.get((episode.rank, False))
            if episode.steps > 0 and not (slow and slow.since == episode.since):
                self._longest = heapq.nlargest(LISTED, [*self._longest, episode])
                self._ended += 1

    def lines(self) -> list[str]:
        """The longest episodes, in the order in which they began."""
        episodes = heapq.nlargest(LISTED, [*self._longest, *self._open.values()])
        lines = [self._describe(x) for x in sorted(episodes, key=lambda x: (x.since, x.rank))]
        if more := self._ended + len(self._open) - len(lines):
            lines.append(f"and {more} shorter episodes, which `crjax plot` shows")
        return lines or ["no rank stayed slow"]

    def _describe(self, episode: _Episode) -> str:
        end = episode.since + episode.steps
        when = f"from step {episode.since}" + (f" to {end}" if end <= self._step else "")
        if episode.silent:
            below = " (nor those below it)" if episode.parent else ""
            return f"rank {episode.rank} did not answer{below} {when}"
        share = 1 / statistics.median(episode.slowdowns)
        part = f"{share:.0%}" if share >= 0.01 else "under 1%"
        speed = "half speed" if abs(share - 0.5) < 0.025 else f"{part} of the usual speed"
        return f"rank {episode.rank} ran at {speed} {when}"
