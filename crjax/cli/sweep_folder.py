"""The folder of a sweep: its runs, its record of them, and its table of results."""

import fcntl
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from crjax.cli.config.grid import Combination
from crjax.cli.sweep_table import Target, results_text, summary
from crjax.errors import InputError, RunError
from crjax.runs import older_folders
from crjax.runs.folder import write_atomically
from crjax.runs.stored_run import StoredRun, holds_run

FORMAT = 1


class SweepFolder:
    """An open sweep folder, which is locked against other sweeps.

    With a `target`, its table also tells when each run has reached that.
    """

    def __init__(self, path: Path, target: Target | None = None) -> None:
        self.path, self.target = path, target
        self.runs: dict[str, Combination] = {}
        """By the names of their folders: those that have begun, and those that `add` has added."""
        self._errors: dict[str, str] = {}
        self._results: dict[str, dict[str, Any]] = {}
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(path, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"Cannot write to {path}: {error.strerror}. Use output=.") from None
        try:
            self._take_lock()
            self._read_record()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        os.close(self._lock)

    def add(self, grid: Sequence[Combination]) -> list[str]:
        """Add these runs, and return their names. One that the folder has keeps its name."""
        earlier, names = dict(self.runs), []
        swept = {key for run in earlier.values() for key in run.swept}
        for combination in grid:
            same = (name for name, run in earlier.items() if combination.is_same(run))
            combination = combination.also_sweeping(swept)
            names.append(next(same, combination.name))
            self.runs[names[-1]] = combination
        return names

    def stored_runs(self) -> list[StoredRun]:
        """The runs that have begun."""
        return [StoredRun(self.path / name) for name in self.runs if holds_run(self.path / name)]

    def record(self, name: str, error: str) -> None:
        """Record why a run has failed, or with "" that it has begun."""
        self._errors[name] = " ".join(error.split())
        self._results.pop(name, None)
        self._write_record()

    def result(self, name: str) -> dict[str, Any]:
        """A run's row of the table."""
        if name not in self._results:
            result: dict[str, Any] = {"status": "not run", "error": self._errors.get(name, "")}
            if holds_run(self.path / name):
                result |= summary(StoredRun(self.path / name), self.target)
            if result["error"]:
                result["status"] = "failed"
            self._results[name] = result
        return self._results[name]

    def write_results(self) -> None:
        self._write_record()  # which tells that results.csv is the sweep's
        results = {name: self.result(name) for name in self.runs}
        self._write("results.csv", results_text(self.runs, results, self.target))

    def _take_lock(self) -> None:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"Another sweep is using {self.path}. Stop it, or use output=."
            ) from None
        except OSError:
            pass  # each run warns that its folder cannot be locked

    def _read_record(self) -> None:
        file = self.path / "sweep.json"
        if not file.exists():
            for name in "results.csv", "manifest.json":
                if (self.path / name).exists():
                    raise InputError(f"{self.path} has a {name} that is no sweep's. Use output=.")
            return
        try:
            record = json.loads(file.read_bytes())
            if record["format"] != FORMAT:
                raise InputError(f"{file} is from a later crjax. Upgrade to read it.")
            for name, entry in record["runs"].items():
                if holds_run(self.path / name):
                    swept = entry.get("swept", older_folders.swept_values(name))
                    self.runs[name] = Combination(dict(swept), list(entry.get("overrides", ())))
                    self._errors[name] = entry["error"]
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{file} cannot be read. Restore it, or use output=.") from None

    def _write_record(self) -> None:
        runs = {
            x: run._asdict() | {"error": self._errors.get(x, "")} for x, run in self.runs.items()
        }
        self._write("sweep.json", json.dumps({"format": FORMAT, "runs": runs}, indent=1))

    def _write(self, name: str, text: str) -> None:
        try:
            write_atomically(self.path / name, text.encode(errors="replace"))
        except OSError as error:
            raise RunError(f"Cannot write {self.path / name}: {error.strerror}.") from None
