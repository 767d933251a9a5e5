"""Finds out whether a host can run workers, by the way that the launcher will take."""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from crjax.errors import printable
from crjax.host.awake_clock import AwakeClock
from crjax.launch import report
from crjax.launch.host_list import names_this_host
from crjax.launch.remote import slurm_environment, srun_command, ssh_command

PROBE_SECONDS = 30.0  # ssh gives up sooner by itself, but srun and a slow file system may not
_MARK = "crjax-"  # a login script may print lines of its own
_PROGRAM = """
import json
print("\\n{mark}versions", json.dumps(versions()), flush=True)
print("{mark}unreadable", json.dumps(unreadable({paths!a})), flush=True)
print("{mark}report", json.dumps(report({addresses!a}, {port})))
"""


class Answer(NamedTuple):
    """The outcome of a probe."""

    report: "report.Report | None" = None
    """That of a host which can run workers."""
    problem: str | None = None
    """Otherwise what went wrong, in sentences that name the host."""
    is_set_up_error: bool = False
    """Whether the user has to mend something. If not, a later probe may succeed."""


class Probe:
    """One check of one host, in a subprocess. `paths` gives the files that its workers read."""

    def __init__(self, host: str, paths: Callable[[], Sequence[str]], in_slurm: bool) -> None:
        self._host, self._clock = host, AwakeClock()
        self._answer = Answer(report.report()) if names_this_host(host) else None
        if self._answer is None:
            self._start(paths(), in_slurm)

    def answer(self) -> Answer | None:
        """The outcome, or None while the probe goes on."""
        if self._answer is None:
            if (status := self._process.poll()) is not None:
                self._answer = self._judge(status, self._finish())
            elif self._clock.seconds() > PROBE_SECONDS:
                self.cancel()
        return self._answer

    def cancel(self) -> None:
        """End the probe, if it is still going on."""
        if self._answer is None:
            self._process.kill()
            self._process.wait()
            self._answer = self._failure(f"did not finish in {PROBE_SECONDS:.0f} s", self._finish())

    def _start(self, paths: Sequence[str], in_slurm: bool) -> None:
        # The launcher passes PYTHONPATH on, and crjax may be found only through it.
        command = ["env", f"PYTHONPATH={os.environ.get('PYTHONPATH', '')}", sys.executable]
        command = (srun_command if in_slurm else ssh_command)(self._host, [*command, "-P", "-"])
        self._program, self._opened = command[0], ExitStack()
        self._output = self._opened.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        # The kernel completes the host's connections. None is ever accepted or read.
        port = self._opened.enter_context(socket.create_server(("", 0))).getsockname()[1]
        call = _PROGRAM.format(
            mark=_MARK, paths=[*paths], addresses=[*report.interfaces()], port=port
        )
        with tempfile.TemporaryFile() as text:
            text.write(Path(report.__file__).read_bytes() + call.encode())
            text.seek(0)
            try:
                self._process = subprocess.Popen(
                    command,
                    stdin=text,
                    stdout=self._output,
                    stderr=subprocess.STDOUT,
                    env=slurm_environment() if in_slurm else None,
                )
            except OSError as error:
                self._opened.close()
                self._answer = self._set_up_error(
                    f"cannot be reached, since {self._program} does not run here "
                    f"({error.strerror}). Install it."
                )

    def _finish(self) -> str:
        """Close the port and the file, and return what the subprocess has printed."""
        with self._opened:
            self._output.seek(0)
            return self._output.read().decode(errors="replace")

    def _judge(self, status: int, output: str) -> Answer:
        said: dict[str, Any] = {}
        for key, text in re.findall(rf"^{_MARK}(\w+) (.*)", output, re.MULTILINE):
            with suppress(ValueError):  # the host was lost in the middle of it
                said[key] = json.loads(text)
        if difference := self._compare(said):
            return self._set_up_error(difference)
        if "report" in said:
            return self._check_hostname(said["report"])
        if cause := self._known_cause(status, output):
            return self._set_up_error(cause)
        return self._failure(f"ended with the status {status}", output)

    def _compare(self, said: dict[str, Any]) -> str | None:
        """How the host's software or data differs from the caller's, if it has said so."""
        theirs = said.get("versions", own_versions())
        for name, version in own_versions().items():
            if theirs.get(name) != version:
                has = f"{name} {printable(theirs[name])}" if name in theirs else f"no {name}"
                return (
                    f"has {has}, and this program has {name} {version}. Install the same there, "
                    f"for {shlex.quote(sys.executable)}."
                )
        if paths := said.get("unreadable"):
            return (
                f"cannot read {printable(paths[0], 200)}, which is part of the data. Copy the data "
                "to the same path there, or put it on a shared disk."
            )
        return None

    def _check_hostname(self, theirs: "report.Report") -> Answer:
        own = report.report()
        if theirs["hostname"] == own["hostname"] and theirs["machine"] != own["machine"]:
            return self._set_up_error(
                f"is another machine than this one, but calls itself {own['hostname']} too, and "
                "Open MPI tells machines apart by that name. Give each machine its own hostname."
            )
        return Answer(theirs)

    def _known_cause(self, status: int, output: str) -> str | None:
        python = shlex.quote(sys.executable)
        if "Could not resolve hostname" in output:
            return "has a name that does not resolve. Correct it, or use the host's address."
        if "Host key verification failed" in output:
            return (
                "has a host key that ssh does not know, or that has changed. "
                f"Run `ssh {self._host}`, and check the key."
            )
        if "Permission denied (" in output or "Too many authentication failures" in output:
            return (
                f"does not let ssh in without a password. Run `ssh-copy-id {self._host}`, and "
                "`ssh-add` if your key has a passphrase."
            )
        if status in (126, 127):
            return (
                f"has no Python at {python} ({_last_lines(output)}). Install this environment at "
                "the same path there, or put it on a shared disk."
            )
        if "Traceback" in output or "Unknown option" in output or "Fatal Python" in output:
            return (
                f"has another Python at {python}, or a broken one ({_last_lines(output)}). "
                "Install this environment there."
            )
        return None

    def _set_up_error(self, text: str) -> Answer:
        return Answer(problem=f"The host {self._host} {text}", is_set_up_error=True)

    def _failure(self, outcome: str, output: str) -> Answer:
        printed = f"printed: {_last_lines(output)}" if output.strip() else "printed nothing."
        text = (
            f"The check of the host {self._host} failed. {self._program} {outcome}, and {printed}"
        )
        return Answer(problem=text)


@cache
def own_versions() -> dict[str, str]:
    """This program's versions. They are read once, since its files may change while it runs."""
    return report.versions()


def _last_lines(output: str) -> str:
    return printable(" / ".join(output.strip().splitlines()[-2:]), 300)
