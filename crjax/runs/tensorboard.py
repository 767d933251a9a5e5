"""A run's metrics as TensorBoard's event files."""

import numbers
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.proto.summary_pb2 import HistogramProto, Summary

MOST_SCALARS = 32  # a longer array becomes a histogram
_BUCKETS = 30
_RANK_LISTS = ("used", "rescues", "slow")  # only their lengths make sense as curves


class EventWriter:
    """Writes each step's metrics to a new event file.

    It does not use tensorboardX's SummaryWriter, whose own thread makes it hang on a full disk.
    """

    def __init__(self, folder: Path, first_step: int) -> None:
        folder.mkdir(exist_ok=True)
        self._writer = EventsWriter(str(folder.absolute() / "events"), f".{time.time_ns()}")
        # TensorBoard then drops what an earlier file has from this step on.
        self._write(first_step, session_log=SessionLog(status=SessionLog.START))

    def log(self, metrics: Mapping[str, Any]) -> None:
        hidden = "step", "elapsed", "placement"
        shown = {key: value for key, value in metrics.items() if key not in hidden}
        shown |= {key: len(shown[key]) for key in _RANK_LISTS if isinstance(shown.get(key), list)}
        heal = shown.get("heal")
        if isinstance(heal, Mapping):
            shown["heal"] = {**heal, "dead": len(heal["dead"]), "parents": None}
        self._write(metrics["step"], summary=Summary(value=list(_values(shown))))

    def close(self) -> None:
        self._writer.close()

    def _write(self, step: int, **content: Any) -> None:
        self._writer.write_event(Event(wall_time=time.time(), step=step, **content))
        self._writer.flush()


def _values(tree: Any, tag: str = "") -> Iterator[Summary.Value]:
    """A scalar for each number, under its path, and a histogram for each long array."""
    if isinstance(tree, numbers.Real):
        yield Summary.Value(tag=tag, simple_value=float(tree))
    elif isinstance(tree, list) and (entries := _long_array(tree)) is not None:
        finite = entries[np.isfinite(entries)]
        if len(finite):
            yield Summary.Value(tag=tag, histo=_histogram(finite))
    elif isinstance(tree, Mapping | tuple | list):
        for key, item in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
            yield from _values(item, f"{tag}/{key}" if tag else str(key))


def _long_array(items: list[Any]) -> np.ndarray | None:
    """The entries of these nested lists, if they form an array with too many for a scalar each."""
    try:
        entries = np.asarray(items, float).ravel()
    except (TypeError, ValueError):
        return None
    return entries if len(entries) > MOST_SCALARS else None


def _histogram(entries: np.ndarray) -> HistogramProto:
    # Not `np.histogram`, which refuses a range that is too narrow for so many buckets.
    limits = np.unique(np.linspace(entries.min(), entries.max(), _BUCKETS + 1)[1:])
    return HistogramProto(
        min=entries.min(),
        max=entries.max(),
        num=len(entries),
        sum=entries.sum(),
        sum_squares=entries @ entries,
        bucket_limit=limits.tolist(),
        bucket=np.bincount(np.searchsorted(limits, entries), minlength=len(limits)).tolist(),
    )
