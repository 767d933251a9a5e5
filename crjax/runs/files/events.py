"""A run's metrics as TensorBoard's event files."""

import numbers
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.proto.summary_pb2 import Summary


class Events:
    """Not the library's SummaryWriter, whose own thread leaves it hanging on a full disk."""

    def __init__(self, folder: Path, first_step: int) -> None:
        folder.mkdir(exist_ok=True)
        self._writer = EventsWriter(str(folder.absolute() / "events"), f".{time.time_ns()}")
        # TensorBoard then drops what an earlier file has from this step on.
        self._write(first_step, session_log=SessionLog(status=SessionLog.START))

    def log(self, metrics: Mapping[str, Any]) -> None:
        shown = {key: metrics[key] for key in metrics.keys() - {"step", "elapsed"}}
        values = [
            Summary.Value(tag=tag, simple_value=value)
            for tag, value in _scalars(shown | {"used": len(metrics["used"])})
        ]
        self._write(metrics["step"], summary=Summary(value=values))

    def close(self) -> None:
        self._writer.close()

    def _write(self, step: int, **content: Any) -> None:
        self._writer.write_event(Event(wall_time=time.time(), step=step, **content))
        self._writer.flush()


def _scalars(tree: Any, tag: str = "") -> Iterator[tuple[str, float]]:
    if isinstance(tree, numbers.Real):
        yield tag, float(tree)
    elif isinstance(tree, Mapping | tuple):
        for key, item in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
            yield from _scalars(item, f"{tag}/{key}" if tag else str(key))
