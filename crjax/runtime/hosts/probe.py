"""Finds out whether a host answers and can run workers, by the way that the launcher will take."""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from crjax.errors import printable
from crjax.host.awake_clock import AwakeClock
from crjax.runtime.hosts import report
from crjax.runtime.launch.remote import srun_command, ssh_command

PROBE_SECONDS = 30.0  # ssh gives up sooner by itself, but srun and a slow file system may not
_MARK = "crjax-report "  # a login script may print lines of its own


class Answer(NamedTuple):
    """The outcome of a probe."""

    hostname: str | None = None
    """What the host calls itself, if it can run workers."""
    problem: str | None = None
    """Otherwise the cause and the fix, in sentences that name the host."""
    is_set_up_error: bool = False
    """Whether the user has to mend something. If not, the host is down and may come back."""


class Probe:
    """One check of one host, in a subprocess. `paths` are the files that its workers will read."""

    def __init__(self, host: str, paths: Sequence[str], in_slurm: bool) -> None:
        self._host, self._clock = host, AwakeClock()
        self._answer: Answer | None = None
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        # The launcher passes PYTHONPATH on, and crjax may be found only through it.
        command = ["env", f"PYTHONPATH={os.environ.get('PYTHONPATH', '')}", sys.executable]
        command += ["-P", "-"]
        if not _is_this_host(host):
            command = srun_command(host, command) if in_slurm else ssh_command(host, command)
        call = f"import json; print('\\n{_MARK}' + json.dumps(report({[*paths]!a})))"
        with tempfile.TemporaryFile() as program:
            program.write(f"{Path(report.__file__).read_text()}\n{call}\n".encode())
            program.seek(0)
            try:
                self._process = subprocess.Popen(
                    command, stdin=program, stdout=self._output, stderr=subprocess.STDOUT
                )
            except OSError as error:
                self._output.close()
                self._answer = self._set_up_error(
                    f"cannot be reached, since {command[0]} does not run here ({error.strerror}). "
                    "Install it."
                )

    def answer(self) -> Answer | None:
        """The outcome, or None while the probe goes on."""
        if self._answer is None:
            if (status := self._process.poll()) is not None:
                self._output.seek(0)
                self._answer = self._judge(status, self._output.read().decode(errors="replace"))
                self._output.close()
            elif self._clock.seconds() > PROBE_SECONDS:
                self.cancel()
        return self._answer

    def cancel(self) -> None:
        """End the probe, if it is still going on."""
        if self._answer is None:
            self._process.kill()
            self._process.wait()
            self._output.close()
            self._answer = self._no_answer(f"nothing came in {PROBE_SECONDS:.0f} s")

    def _judge(self, status: int, output: str) -> Answer:
        for line in re.findall(f"^{_MARK}(.*)", output, re.MULTILINE):
            with suppress(ValueError):  # the host was lost in the middle of it
                return self._compare(json.loads(line))
        last_line = printable((output.strip().splitlines() or [f"status {status}"])[-1], 200)
        login = f"`ssh {self._host}`"
        if "Could not resolve hostname" in output:
            return self._set_up_error(
                "has a name that does not resolve. Correct it, or use the host's address."
            )
        if "Host key verification failed" in output:
            return self._set_up_error(
                f"has a host key that ssh does not know, or that has changed. Run {login}, and "
                "check the key."
            )
        if "Permission denied (" in output or "Too many authentication failures" in output:
            return self._set_up_error(
                f"does not let ssh in without a password. Run `ssh-copy-id {self._host}`, and "
                "`ssh-add` if your key has a passphrase."
            )
        if status in (126, 127):
            return self._set_up_error(
                f"has no Python at {shlex.quote(sys.executable)}. Install this environment at the "
                "same path there, or put it on a shared disk."
            )
        if "Traceback" in output or "Unknown option" in output or "Fatal Python" in output:
            return self._set_up_error(
                f"has another Python at {shlex.quote(sys.executable)}, or a broken one "
                f"({last_line}). Install this environment there."
            )
        return self._no_answer(last_line)

    def _compare(self, theirs: report.Report) -> Answer:
        for name, version in own_versions().items():
            if (found := theirs["versions"].get(name)) != version:
                has = f"{name} {printable(found)}" if found else f"no {name}"
                return self._set_up_error(
                    f"has {has}, and this program has {name} {version}. Install the same there, "
                    f"for {shlex.quote(sys.executable)}."
                )
        for path in theirs["missing_paths"][:1]:
            return self._set_up_error(
                f"cannot read {printable(path, 200)}, which is part of the data. Copy the data to "
                "the same path there, or put it on a shared disk."
            )
        return Answer(theirs["hostname"])

    def _set_up_error(self, text: str) -> Answer:
        return Answer(problem=f"The host {self._host} {text}", is_set_up_error=True)

    def _no_answer(self, cause: str) -> Answer:
        return Answer(problem=f"The host {self._host} does not answer ({cause}).")


@cache
def own_versions() -> dict[str, str]:
    """This program's versions. They are read once, since its files may change while it runs."""
    return report.report([])["versions"]


def _is_this_host(host: str) -> bool:
    own = socket.gethostname()
    return host in ("localhost", "127.0.0.1", own, own.partition(".")[0])
