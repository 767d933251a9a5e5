"""The summary that is printed at the end of a run."""

import heapq
import math
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from crjax.errors import name_ranks
from crjax.launch.host_list import name_hosts
from crjax.protocol.hedged.speed_estimator import WINDOW
from crjax.runs.state import Metrics
from crjax.schemes import HedgedReduce, Scheme
from crjax.topology import describe_heal
from crjax.training.progress import duration

_LATE_SHARE = 0.9  # a worker is called late if it is left out of this share of the steps
_CHANGES_LISTED = 12
_EPISODES_LISTED = 8


def summarize(scheme: Scheme, lines: Sequence[Metrics], dead: Sequence[int] = ()) -> dict[str, str]:
    """The summary's rows by their names, from each step's metrics and the ranks that have died."""
    if not lines:
        return {}
    rows = _results(lines)
    if not scheme.exact:
        errors = [line["decoding_error"] for line in lines]
        rows["gradients"] = (
            f"not exact; the decoding error was {statistics.fmean(errors):.3g} on average, "
            f"and {max(errors):.3g} at worst"
        )
    if isinstance(scheme, HedgedReduce):
        rows["slow"] = _slow(lines)
        rows["rescues"] = f"in {sum(bool(x['rescues']) for x in lines)} of {len(lines)} steps"
    else:
        rows["late"] = _late(scheme, lines)
    for name, changes in ("hosts", _host_changes(lines)), ("healed", _heals(scheme, lines)):
        if len(changes) > _CHANGES_LISTED:
            changes[:-_CHANGES_LISTED] = [f"{len(changes) - _CHANGES_LISTED} earlier times"]
        if changes:
            rows[name] = "\n".join(changes)
    if dead:
        rows["dead"] = name_ranks(dead)
    return rows


def _results(lines: Sequence[Metrics]) -> dict[str, str]:
    """The rows that every scheme has."""
    last = {key: value for line in lines for key, value in line.items()}
    # Under `sgd`, the last steps of an interrupted run may have no loss.
    loss = next((x["loss"] for x in reversed(lines) if not math.isnan(x["loss"])), math.nan)
    rows = {"loss": f"{loss:.5g}, from {lines[0]['loss']:.5g}"}
    if "validation_loss" in last:
        rows["validation"] = f"loss {last['validation_loss']:.5g}"
    if "validation_accuracy" in last:
        rows["validation"] += f", accuracy {last['validation_accuracy']:.1%}"
    if "test_accuracy" in last:
        rows["test accuracy"] = f"{last['test_accuracy']:.1%}"
    rows["round time"] = (
        f"{duration(statistics.median(line['round_seconds'] for line in lines))} (median); "
        f"{len(lines)} steps in {duration(last['elapsed'])}"
    )
    errors = [line["gradient_error"] for line in lines if "gradient_error" in line]
    rows["gradient error"] = (
        f"{max(errors):.1e} (the worst of {len(errors)} checks against jax.grad)"
        if errors
        else "not checked (set verify_every)"
    )
    return rows


def _host_changes(lines: Sequence[Metrics]) -> list[str]:
    changes, hosts = [], None
    for line in lines:
        if line.get("hosts") and line["hosts"] != hosts:
            hosts = line["hosts"]
            changes.append(f"from step {line['step']}: {name_hosts(hosts)}")
    return changes


def _heals(scheme: Scheme, lines: Sequence[Metrics]) -> list[str]:
    heals = {line["step"]: line["heal"] for line in lines if line.get("heal")}
    return [
        f"step {step}: {describe_heal(heal, scheme)} "
        f"({heal['rows_moved']:,} rows moved in {duration(heal['seconds'])})"
        for step, heal in heals.items()
    ]


def _late(scheme: Scheme, lines: Sequence[Metrics]) -> str:
    """Names the workers whose parents nearly always finished without them."""
    used, parent_used = Counter[int](), Counter[int]()  # the numbers of such steps, by rank
    parents: Sequence[int | None] = scheme.tree.parents
    for line in lines:
        if line.get("placement"):
            parents = [rank["parent"] for rank in line["placement"]]
        elif line.get("heal"):
            parents = line["heal"]["parents"]
        ranks = {0, *line["used"]}
        used.update(ranks)
        parent_used.update(rank for rank, parent in enumerate(parents) if parent in ranks)
    workers = [rank for rank, parent in enumerate(parents) if rank and parent is not None]
    late = [rank for rank in workers if used[rank] < (1 - _LATE_SHARE) * parent_used[rank]]
    if not late:
        return f"no worker was left out of {_LATE_SHARE:.0%} of the steps"
    unseen = [rank for rank in workers if not parent_used[rank]]
    below = f"; so were {name_ranks(unseen)}, which answer through them" if unseen else ""
    return f"{name_ranks(late)}: left out of {_LATE_SHARE:.0%} of the steps or more{below}"


@dataclass
class _Episode:
    """The steps from `since` until `end`, in which one rank was slow, or silent."""

    rank: int
    cause: str  # "computing", "link" or "silence"
    since: int
    end: int | None = None  # if it lasted to the end of the run
    slowdowns: list[float] = field(default_factory=list)

    def __str__(self) -> str:
        when = f"from step {self.since}" + ("" if self.end is None else f" to {self.end}")
        if self.cause == "silence":
            return f"rank {self.rank} did not answer {when}"
        share = 1 / statistics.median(self.slowdowns)
        part = f"{share:.0%}" if share >= 0.01 else "under 1%"
        speed = "half speed" if abs(share - 0.5) < 0.025 else f"{part} of the usual speed"
        if self.cause == "link":
            return f"rank {self.rank} was left out {when}, since its link ran at {speed}"
        return f"rank {self.rank} ran at {speed} {when}"


def _slow(lines: Sequence[Metrics]) -> str:
    """Names the longest episodes of a HedgedReduce run, in the order in which they began."""
    episodes, steps = _episodes(lines), lines[-1]["step"] + 1
    longest = heapq.nlargest(_EPISODES_LISTED, episodes, key=lambda x: (x.end or steps) - x.since)
    texts = [str(episode) for episode in sorted(longest, key=lambda x: (x.since, x.rank))]
    if len(episodes) > len(longest):
        texts.append(
            f"and {len(episodes) - len(longest)} shorter episodes, which `crjax plot` shows"
        )
    return "\n".join(texts) or "no rank stayed slow"


def _episodes(lines: Sequence[Metrics]) -> list[_Episode]:
    ended: list[_Episode] = []
    current: dict[tuple[int, str], _Episode] = {}  # by rank and cause
    for line in lines:
        earlier, current = current, {}
        for found in line["slow"]:
            cause = "link" if found.get("link") else "computing" if found["slowdown"] else "silence"
            key = found["rank"], cause
            current[key] = earlier.pop(key, _Episode(*key, since=found["since"]))
            current[key].slowdowns.append(found["slowdown"])
        for episode in earlier.values():
            # A rank stops counting as slow only half a window after it has recovered.
            episode.end = line["step"] - (WINDOW // 2 if episode.cause == "computing" else 0)
            slow = current.get((episode.rank, "computing"))
            if episode.end > episode.since and not (slow and slow.since == episode.since):
                ended.append(episode)
    return [*ended, *current.values()]
