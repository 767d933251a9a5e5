"""Running programs on real ranks, with a deadline and a check that none is left."""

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

from crjax.runtime.launch.mpiexec import launch_command

DEADLINE = 240
REPOSITORY = Path(__file__).parents[1]
PROGRAMS = REPOSITORY / "tests" / "programs"
CRJAX = [sys.executable, "-m", "crjax"]

# A shell starts a background job with SIGINT ignored. Children would inherit that, and their Python
# would raise no KeyboardInterrupt. A handler that does nothing is as deaf, and is not inherited.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, lambda *_: None)


class Process:
    """A command and all its descendants, which a mark in their environment identifies."""

    def __init__(self, command, cwd=None, ranks=None, env=(), ulfm=False):
        self._mark = uuid.uuid4().hex
        self._output = tempfile.TemporaryFile("a+")  # noqa: SIM115
        self.popen = subprocess.Popen(
            [*(launch_command(ranks, ulfm) if ranks else []), *map(str, command)],
            cwd=cwd,
            env={
                **os.environ,
                "PYTHONPATH": str(PROGRAMS.parent),
                "JAX_DISABLE_MOST_OPTIMIZATIONS": str(int("crjax" not in command)),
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
        self._output.seek(0)
        return self._output.read()

    def alive(self):
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("CRJAX_TEST_MARK") == self._mark:
                    found.append(process)
        return found

    def until(self, condition, seconds=DEADLINE):
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            assert time.monotonic() < deadline, f"Timed out.\n{self.output}"
            assert self.popen.poll() is None or condition(), f"Ended early.\n{self.output}"
            time.sleep(0.05)
        return result

    def finish(self, status=0, seconds=DEADLINE):
        self.until(lambda: self.popen.poll() is not None, seconds)
        assert status in (None, self._status()), f"{self.popen.returncode}\n{self.output}"
        deadline = time.monotonic() + 10
        while left := self.alive():
            assert time.monotonic() < deadline, f"These outlived the run: {left}"
            time.sleep(0.1)
        return self.output

    def _status(self):
        """Open MPI's launcher may crash as it ends a rank that is just connecting to it."""
        reported = re.search(r"Exit code: +(\d+).*PMIX_ERR_UNREACH", self.output, re.DOTALL)
        return int(reported[1]) if reported and self.popen.returncode < 0 else self.popen.returncode


class Training(Process):
    def __init__(self, config, folder, *overrides, **options):
        super().__init__([*CRJAX, "train", config, f"output={folder}", *overrides], **options)
        self.folder = folder

    def go_on(self, steps=10):
        target = len(metrics(self.folder)) + steps
        self.until(lambda: len(metrics(self.folder)) >= target)

    def signal(self, number, *ranks):
        for rank in ranks:
            os.kill(manifest(self.folder)["ranks"][rank]["pid"], number)


def run(command, status=0, **options):
    with Process(command, **options) as process:
        return process.finish(status)


def run_program(name, *arguments, **options):
    """What a program of tests/programs reports, as JSON on a line of its own."""
    output = run([sys.executable, PROGRAMS / name, *arguments], **options)
    return json.loads(output.split("REPORT ")[1].splitlines()[0])


def metrics(folder):
    path = Path(folder) / "metrics.jsonl"
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def manifest(folder):
    return json.loads((Path(folder) / "manifest.json").read_text())


def checkpoint_steps(folder):
    names = (path.name.removesuffix(".npz") for path in folder.glob("checkpoints/*"))
    return sorted(int(name) for name in names if name.isdigit())
