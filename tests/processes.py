"""Runs programs on real ranks, with a deadline and a check that no process is left behind."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path

import psutil

from crjax.launch.mpiexec import launch_command

DEADLINE = 240
REPOSITORY = Path(__file__).parents[1]
PROGRAMS = REPOSITORY / "tests" / "programs"
CRJAX = [sys.executable, "-m", "crjax"]
AS_FOR_USERS = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0", "XLA_FLAGS": ""}  # see conftest.py

# A shell starts a background job with SIGINT ignored. Children would inherit that, and their Python
# would raise no KeyboardInterrupt. An empty handler ignores it too, and is not inherited.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, lambda *_: None)


class Process:
    """A running command and all its descendants, which an environment variable identifies.

    With `ranks`, the command runs under the launcher. Leaving the `with` block kills what is left.
    """

    def __init__(self, command, cwd=None, ranks=None, env=(), ulfm=False):
        self._mark = uuid.uuid4().hex
        self._output = tempfile.TemporaryFile("a+")  # noqa: SIM115
        self.popen = subprocess.Popen(
            [*(launch_command(ranks, ulfm) if ranks else []), *map(str, command)],
            cwd=cwd,
            env={
                **os.environ,
                "PYTHONPATH": str(PROGRAMS.parent),
                **(AS_FOR_USERS if "crjax" in command else {}),
                **dict(env),
                "CRJAX_TEST_MARK": self._mark,
            },
            stdin=subprocess.DEVNULL,
            stdout=self._output,
            stderr=subprocess.STDOUT,
        )

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in self.alive():
            with suppress(psutil.Error):
                process.kill()
        self.popen.wait()

    @property
    def output(self):
        """What the processes have written to stdout and stderr so far."""
        self._output.seek(0)
        return self._output.read()

    def alive(self):
        """The command's processes that are still running."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("CRJAX_TEST_MARK") == self._mark:
                    found.append(process)
        return found

    def until(self, condition, seconds=DEADLINE):
        """Wait until `condition()` is true, and return its value. Fails if the command ends."""
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            assert time.monotonic() < deadline, f"Timed out.\n{self.output}"
            assert self.popen.poll() is None or condition(), f"Ended early.\n{self.output}"
            time.sleep(0.05)
        return result

    def finish(self, status=0, seconds=DEADLINE):
        """Wait for the exit, check that no process is left, and return the output.

        The exit status must be `status`, unless that is None.
        """
        self.until(lambda: self.popen.poll() is not None, seconds)
        assert status in (None, self._status()), f"{self.popen.returncode}\n{self.output}"
        deadline = time.monotonic() + 10
        while left := self.alive():
            assert time.monotonic() < deadline, f"These outlived the run: {left}"
            time.sleep(0.1)
        return self.output

    def _status(self):
        """The job's status, even if Open MPI's launcher crashed as it ended a connecting rank."""
        reported = re.search(r"Exit code: +(\d+).*PMIX_ERR_UNREACH", self.output, re.DOTALL)
        return int(reported[1]) if reported and self.popen.returncode < 0 else self.popen.returncode


class Training(Process):
    """A running `crjax train` that writes to `folder`."""

    def __init__(self, config, folder, *overrides, **options):
        super().__init__([*CRJAX, "train", config, f"output={folder}", *overrides], **options)
        self.folder = folder

    def await_steps(self, steps=10):
        """Wait until the run has logged this many more steps."""
        target = len(metrics(self.folder)) + steps
        self.until(lambda: len(metrics(self.folder)) >= target)

    def signal(self, number, *ranks):
        """Send a signal to these ranks."""
        for rank in ranks:
            os.kill(manifest(self.folder)["ranks"][rank]["pid"], number)


def run(command, status=0, **options):
    """Run a command to its end, check its exit status, and return its output."""
    with Process(command, **options) as process:
        return process.finish(status)


def run_program(name, *arguments, **options):
    """Run a program of tests/programs, and return the JSON that it prints after "REPORT"."""
    output = run([sys.executable, PROGRAMS / name, *arguments], **options)
    return json.loads(output.split("REPORT ")[1].splitlines()[0])


def metrics(folder):
    """The complete lines of a run folder's metrics.jsonl."""
    path = Path(folder) / "metrics.jsonl"
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def manifest(folder):
    """The contents of a run folder's manifest.json."""
    return json.loads((Path(folder) / "manifest.json").read_text())


def checkpoint_steps(folder):
    """The steps at which a run folder has a complete checkpoint."""
    names = (path.name.removesuffix(".npz") for path in folder.glob("checkpoints/*"))
    return sorted(int(name) for name in names if name.isdigit())
