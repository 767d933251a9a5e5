"""What the user sees of a run: a live bar on a terminal, plain lines in a log."""

import logging
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any, Self

from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TextColumn,
    TimeElapsedColumn,
)
from rich.table import Table

from crjax.coding.schemes import Scheme
from crjax.errors import log
from crjax.host import machine

LINE_SECONDS = 10.0


class Display(logging.Handler):
    """While open, it also shows what the library logs."""

    def __init__(self, steps: int) -> None:
        super().__init__()
        self._steps = steps
        self._latest: dict[str, Any] = {}
        self._last_line = time.monotonic()
        self._bar = Progress(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=20),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            console=Console(markup=False, highlight=False, emoji=False),
            transient=True,
            refresh_per_second=4,
            # mpirun gives its ranks a terminal even when its own output goes to a file.
            disable=not sys.stdout.isatty() or machine.seat() is not None,
        )
        self._task = self._bar.add_task("", total=None)

    def __enter__(self) -> Self:
        log.addHandler(self)
        log.setLevel(logging.INFO)
        log.propagate = False  # orbax gives the root logger a handler of its own
        self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if not self._bar.disable:
            self._bar.stop()
        log.removeHandler(self)
        log.propagate = True

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            print(f"warning: {record.getMessage()}", file=sys.stderr, flush=True)
        else:
            self.status(record.getMessage())

    def status(self, text: str) -> None:
        if self._bar.disable:
            print(text, flush=True)
        self._bar.update(self._task, description=text)

    def step(self, metrics: Mapping[str, Any]) -> None:
        self._latest = (self._latest if not self._bar.disable else {}) | dict(metrics)
        number = metrics["step"]
        text = f"loss {metrics['loss']:.5g}  round {duration(metrics['round_seconds'])}"
        if "test_accuracy" in self._latest:
            text += f"  accuracy {self._latest['test_accuracy']:.1%}"
        due = number % max(1, self._steps // 10) == 0 or number == self._steps - 1
        if not self._bar.disable:
            self._bar.update(self._task, description=text, completed=number + 1, total=self._steps)
        elif due or time.monotonic() - self._last_line > LINE_SECONDS:
            self._last_line = time.monotonic()
            print(f"step {number:>{len(str(self._steps))}}  {text}", flush=True)


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.1f} ms" if seconds < 1 else f"{seconds:,.2f} s"


def print_rows(rows: Mapping[str, str]) -> None:
    for name, text in rows.items():
        print(f"{name:<15}", text.replace("\n", "\n" + " " * 16), flush=True)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    for index, name in enumerate(header):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    width = None if sys.stdout.isatty() else 200
    Console(markup=False, highlight=False, emoji=False, width=width).print(table)


def describe_scheme(scheme: Scheme) -> str:
    block = scheme.to_config()
    details = [f"{key}={block[key]}" for key in ("fanout", "stragglers") if key in block]
    if "fanout" in block:
        details.insert(1, f"depth={scheme.tree.depth}")
    return " ".join([scheme.name, *details])
