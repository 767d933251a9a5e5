"""How Open MPI's launcher, and a single command, reach other hosts: over ssh or through Slurm."""

import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from crjax.errors import InputError
from crjax.runtime.launch.mpiexec import find_launcher, launcher_name, open_mpi_version

# No prompt can be answered, so none is shown. Host keys are checked as the user has configured it.
_SSH_OPTIONS = ("BatchMode=yes", "ConnectTimeout=10")
_PROBE_OPTIONS = ("ServerAliveInterval=3", "ServerAliveCountMax=3")
# The launcher and a daemon give each other up after so long without a sign from the other's kernel.
# That ends the job, so with `heal` it should come only after another launch has taken over.
SILENT_SECONDS, SILENT_SECONDS_WITH_HEAL, _KEEPALIVE_SECONDS = 20, 60, 4
# The variables that change how a worker computes. Open MPI passes its own on by itself.
_PASSED_ON = re.compile(
    r"(JAX|XLA|PJRT|OMP|OPENBLAS|MKL|MALLOC|MPI4PY|MPI4JAX|CRJAX)_\w+|PYTHONPATH"
)


class RemoteHosts(NamedTuple):
    """Where the workers of one launch run."""

    by_worker: Sequence[str | None]
    """Each worker's host, or None for the caller's. Under Slurm they are in Slurm's order."""
    in_slurm: bool
    silent_seconds: int
    start_seconds: float
    """How long MPI may take to start, before the workers give up."""

    def launch_command(self, folder: Path, survive_crashes: bool) -> list[str]:
        """The start of a command that runs rank 0 here and the workers there."""
        hostfile = folder / "hosts"
        hostfile.write_text("".join(f"{x or 'localhost'}\n" for x in [None, *self.by_worker]))
        command = [find_launcher(), "-n", str(1 + len(self.by_worker)), "--bind-to", "none"]
        command += ["--hostfile", str(hostfile), "--map-by", "seq:oversubscribe"]
        command += ["--with-ft", "ulfm"] * survive_crashes
        command += ["--allow-run-as-root"] * (os.geteuid() == 0)
        for name, value in self._settings().items():
            command += ["--prtemca", name, str(value)]
        for name in filter(_PASSED_ON.fullmatch, os.environ):
            command += ["-x", name]
        return command

    def environment(self, folder: Path) -> dict[str, str]:
        """The launcher's variables. Its files go into `folder`, unless srun would export that."""
        return {"SLURM_OVERLAP": "1"} if self.in_slurm else {"TMPDIR": str(folder)}

    def _settings(self) -> dict[str, object]:
        # The hostfile alone says where ranks run, since the caller may be outside an allocation.
        settings: dict[str, object] = {"ras": "^slurm,pbs", "prte_keep_fqdn_hostnames": 1}
        settings["oob_tcp_keepalive_time"] = settings["oob_tcp_keepalive_intvl"] = (
            _KEEPALIVE_SECONDS
        )
        settings["oob_tcp_keepalive_probes"] = self.silent_seconds // _KEEPALIVE_SECONDS - 1
        nodes = [*dict.fromkeys(filter(None, self.by_worker))]
        if self.in_slurm:
            arguments = [*_users_words("plm_slurm_args"), f"--nodes={len(nodes)}"]
            arguments.append(f"--nodelist={','.join(nodes)}")
            return settings | {"plm": "slurm", "plm_slurm_args": " ".join(arguments)}
        agent, *arguments = _ssh()
        settings |= {"plm": "ssh", "plm_ssh_agent": agent, "plm_ssh_args": " ".join(arguments)}
        settings["plm_ssh_num_concurrent"] = 1 + len(nodes)  # each session lasts as long as the job
        return settings | {"plm_ssh_no_tree_spawn": 1}  # so hosts need no keys for one another


def check_launcher() -> None:
    """Check that this machine's launcher can start workers on other hosts."""
    if (open_mpi_version() or 0) < 5:
        raise InputError(
            f"hosts needs Open MPI 5, but {find_launcher()} belongs to {launcher_name()}. Use Open "
            "MPI 5, or start the ranks with that launcher yourself."
        )
    if re.search(r"[^\w@%+=:,./-]", sys.prefix):
        raise InputError(
            f"This environment is in {sys.prefix!r}, and Open MPI passes that path to a remote "
            "shell without quotes. Move it to a path of letters, digits and the marks _ . and -."
        )


def ssh_command(host: str, command: Sequence[str]) -> list[str]:
    """A command that runs `command` on the host over ssh."""
    return [*_ssh(*_PROBE_OPTIONS), "--", host, shlex.join(command)]


def srun_command(host: str, command: Sequence[str]) -> list[str]:
    """A command that runs `command` on a node of this process's allocation."""
    one_task = ["--overlap", "--nodes=1", "--ntasks=1", "--ntasks-per-node=1", "--mpi=none"]
    return ["srun", *one_task, f"--nodelist={host}", *command]


def _ssh(*more_options: str) -> list[str]:
    """ssh and its options. Those that the user has given Open MPI come first, and so win."""
    options = (word for option in (*_SSH_OPTIONS, *more_options) for word in ("-o", option))
    return [*(_users_words("plm_ssh_agent") or ["ssh"]), *_users_words("plm_ssh_args"), *options]


def _users_words(setting: str) -> list[str]:
    return os.environ.get(f"PRTE_MCA_{setting}", "").split()
