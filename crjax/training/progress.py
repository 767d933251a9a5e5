"""How far a run is: a live bar on a terminal or in a notebook, and plain lines in a log."""

import sys
import time
from collections.abc import Mapping
from typing import Any

from tqdm import tqdm

from crjax.host import machine

LINE_SECONDS = 10.0
_MEASURES = {
    "validation_loss": "validation {:.5g}",
    "validation_accuracy": "({:.1%})",
    "test_accuracy": "accuracy {:.1%}",
}


def is_watched() -> bool:
    if (
        machine.world_rank()
    ):  # mpirun gives its ranks a terminal even when its own output goes to a file
        return False
    return type(sys.stdout).__module__.startswith("ipykernel") or sys.stdout.isatty()


class Progress:
    """If `fleeting`, it leaves nothing behind: no lines, and no bar once it is closed."""

    def __init__(self, steps: int, fleeting: bool = False) -> None:
        self.steps, self._live, self._fleeting = steps, is_watched(), fleeting
        self._bar: tqdm[Any] | None = None
        self._latest: dict[str, Any] = {}
        self._last_line = time.monotonic()

    def step(self, metrics: Mapping[str, Any]) -> None:
        self._latest = (self._latest if self._live else {}) | dict(metrics)
        number = metrics["step"]
        if self._live:
            if self._bar is None:  # plain text, which a notebook shows without any widget
                form: Any = {"unit": "step", "file": sys.stdout, "leave": not self._fleeting}
                self._bar = tqdm(initial=number, total=self.steps, **form)
            self._bar.total = self.steps  # a callback may have changed it
            self._bar.set_description_str(self._describe(), refresh=False)
            self._bar.update()
            return
        due = number % max(1, self.steps // 10) == 0 or number == self.steps - 1
        if not self._fleeting and (due or time.monotonic() - self._last_line > LINE_SECONDS):
            self._last_line = time.monotonic()
            print(f"step {number:>{len(str(self.steps))}}  {self._describe()}", flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _describe(self) -> str:
        latest = self._latest
        parts = [f"epoch {latest['epoch']}"] if "epoch" in latest else []
        parts += [f"loss {latest['loss']:.5g}", f"round {duration(latest['round_seconds'])}"]
        parts += [form.format(latest[key]) for key, form in _MEASURES.items() if key in latest]
        return "  ".join(parts)


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.1f} ms" if seconds < 1 else f"{seconds:,.2f} s"
