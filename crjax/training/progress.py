"""Showing a run's progress: a bar on a terminal or in a notebook, and plain lines in a log."""

import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, Never

from tqdm import tqdm

from crjax.errors import name_ranks
from crjax.host import machine

LINE_SECONDS = 10.0
_FORMATS = {
    "validation_loss": "validation {:.5g}",
    "validation_accuracy": "({:.1%})",
    "test_accuracy": "accuracy {:.1%}",
}


def is_interactive() -> bool:
    """Whether the output goes to a terminal or a notebook."""
    # mpirun gives its ranks a terminal even when its own output goes to a file.
    if machine.world_rank():
        return False
    return type(sys.stdout).__module__.startswith("ipykernel") or sys.stdout.isatty()


class Progress:
    """Displays the steps' metrics."""

    def __init__(self) -> None:
        self._interactive = is_interactive()
        self._bar: tqdm[Never] | None = None
        self._latest: dict[str, Any] = {}
        self._last_line_time = time.monotonic()

    def show(self, metrics: Mapping[str, Any], total_steps: int) -> None:
        """Advance the bar by one step, or print a line if one is due."""
        self._latest = (self._latest if self._interactive else {}) | dict(metrics)
        step = metrics["step"]
        if self._interactive:
            if self._bar is None:  # plain text, which a notebook shows without any widget
                self._bar = tqdm(
                    initial=step,
                    total=total_steps,
                    unit="step",
                    file=sys.stdout,
                )
            self._bar.total = total_steps  # a callback may have changed it
            self._bar.set_description_str(self._describe(), refresh=False)
            self._bar.update()
            return
        due = step % max(1, total_steps // 10) == 0 or step == total_steps - 1
        if due or time.monotonic() - self._last_line_time > LINE_SECONDS:
            self._last_line_time = time.monotonic()
            print(f"step {step:>{len(str(total_steps))}}  {self._describe()}", flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _describe(self) -> str:
        latest = self._latest
        parts = [f"epoch {latest['epoch']}"] if "epoch" in latest else []
        parts += [f"loss {latest['loss']:.5g}", f"round {duration(latest['round_seconds'])}"]
        parts += [form.format(latest[key]) for key, form in _FORMATS.items() if key in latest]
        return "  ".join(parts)


def describe_devices(ranks: Iterable[Mapping[str, Any]]) -> str:
    """Which workers have which devices, as in "cuda:0 on rank 1; cpu:0 on ranks 2, 3"."""
    by_devices = defaultdict(list)
    for rank in ranks:
        if rank["devices"]:
            by_devices[", ".join(rank["devices"])].append(rank["rank"])
    return "; ".join(f"{names} on {name_ranks(found)}" for names, found in by_devices.items())


def duration(seconds: float) -> str:
    """A time for display, in milliseconds or seconds."""
    return f"{seconds * 1000:.1f} ms" if seconds < 1 else f"{seconds:,.2f} s"
