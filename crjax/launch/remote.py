"""How Open MPI's launcher, and a single command, reach other hosts: over ssh or through Slurm."""

import os
import re
import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self

from crjax.errors import InputError, log
from crjax.host import gpus
from crjax.launch import mpiexec
from crjax.launch.host_list import Slots
from crjax.launch.report import Report, report
from crjax.runtime.fault_policy import FaultPolicy

# No prompt can be answered, so none is shown, and a terminal would echo what is piped to it. Host
# keys are checked as the user has configured it.
_SSH_OPTIONS = ("BatchMode=yes", "RequestTTY=no", "ConnectTimeout=10")
_PROBE_OPTIONS = ("ServerAliveInterval=3", "ServerAliveCountMax=3")
# The launcher and a daemon give each other up after so long without a sign from the other's kernel.
# That ends the job, so in a run that heals it should come only after another launch has taken over.
SILENT_SECONDS, SILENT_SECONDS_IF_HEALING, _KEEPALIVE_SECONDS = 20, 60, 4
# The variables that change how a worker computes. Open MPI passes its own on by itself.
_PASSED_ON = re.compile(
    r"(JAX|XLA|PJRT|OMP|OPENBLAS|MKL|MALLOC|MPI4PY|MPI4JAX|CRJAX)_\w+|PYTHONPATH"
)
# The variables from which srun would give a task less than all that the job has on its node.
_PER_TASK = re.compile(r"(SLURM|SRUN)_(\w+_PER_TASK|NTASKS_PER_GPU|(CPU|GPU|TRES)_BIND\w*|EXACT)")


class RemoteHosts(NamedTuple):
    """Where the workers of one launch run, if some are on other machines than the caller."""

    by_worker: Sequence[str | None]
    """Each worker's host, or None for the caller's. Under Slurm they are in Slurm's order."""
    addresses: Sequence[str]
    """Those of the interfaces that MPI is to use, or none to leave the choice to MPI."""
    slurm_tasks: Slots | None
    """Inside a Slurm allocation: how many tasks it has on each node."""
    start_seconds: float
    """How long MPI may take to start, before the workers give up."""
    has_fabric: bool
    """Whether some host has a network for remote memory access."""

    @classmethod
    def of(
        cls,
        hosts: Sequence[str],
        reports: Mapping[str, Report],
        slurm_tasks: Slots | None,
        seconds: float,
    ) -> Self | None:
        """For workers on these hosts. It is None if all of them are the caller's machine."""
        own = report()
        others = {x: reports[x] for x in hosts if reports[x]["machine"] != own["machine"]}
        if not others:
            return None
        _warn_of_idle_gpus(others)
        by_worker = [host if host in others else None for host in hosts]
        has_fabric = any(x["has_fabric"] for x in (own, *others.values()))
        return cls(by_worker, _addresses_to_use(own, others), slurm_tasks, seconds, has_fabric)

    def launch_command(self, folder: Path, policy: FaultPolicy) -> list[str]:
        """The start of a command that runs rank 0 here and the workers there."""
        hostfile = folder / "hosts"
        hostfile.write_text("".join(f"{x or 'localhost'}\n" for x in [None, *self.by_worker]))
        command = mpiexec.open_mpi_command(1 + len(self.by_worker), policy.survives_deaths)
        command += ["--hostfile", str(hostfile), "--map-by", "seq:oversubscribe"]
        silent_seconds = SILENT_SECONDS_IF_HEALING if policy.heals else SILENT_SECONDS
        for name, value in self._settings(silent_seconds).items():
            command += ["--prtemca", name, str(value)]
        # Open MPI's OFI component sleeps for a second at the start if it finds no such network.
        if not (self.has_fabric or mpiexec.is_configured("btl")):
            command += ["--mca", "btl", "^ofi"]
        for name in filter(_PASSED_ON.fullmatch, os.environ):
            command += ["-x", name]
        return command

    def environment(self, folder: Path) -> dict[str, str]:
        """The launcher's variables. Its files go into `folder`, unless srun would export that."""
        return slurm_environment() if self.slurm_tasks else {**os.environ, "TMPDIR": str(folder)}

    def _settings(self, silent_seconds: int) -> dict[str, object]:
        settings: dict[str, object] = {
            "prte_keep_fqdn_hostnames": 1,
            "oob_tcp_keepalive_time": _KEEPALIVE_SECONDS,
            "oob_tcp_keepalive_intvl": _KEEPALIVE_SECONDS,
            "oob_tcp_keepalive_probes": silent_seconds // _KEEPALIVE_SECONDS - 1,
        }
        nodes = [*dict.fromkeys(filter(None, self.by_worker))]
        if self.slurm_tasks:
            tasks = [self.slurm_tasks[node] for node in nodes]
            arguments = [*_users_words("plm_slurm_args"), "--wait=0"]
            arguments += [f"--nodes={len(nodes)}", f"--nodelist={','.join(nodes)}"]
            arguments += [f"--ntasks={sum(tasks)}", f"--ntasks-per-node={max(tasks)}"]
            arguments += [sys.executable, "-P", "-m", "crjax.launch.first_task"]
            return settings | {"plm": "slurm", "plm_slurm_args": " ".join(arguments)}
        agent, *arguments = _ssh()
        settings |= {"plm": "ssh", "plm_ssh_agent": agent, "plm_ssh_args": " ".join(arguments)}
        settings["plm_ssh_num_concurrent"] = 1 + len(nodes)  # each session lasts as long as the job
        return settings | {"plm_ssh_no_tree_spawn": 1}  # so hosts need no keys for one another


def check_launcher() -> None:
    """Check that this machine's launcher can start workers on other hosts."""
    if not mpiexec.is_open_mpi():
        raise InputError(
            f"hosts needs Open MPI 5, but {mpiexec.describe_launcher()}. Use Open MPI 5, or start "
            "the ranks with that launcher yourself."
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
    one_task = ["--nodes=1", "--ntasks=1", "--ntasks-per-node=1", "--mpi=none"]
    return ["srun", *one_task, f"--nodelist={host}", *command]


def slurm_environment() -> dict[str, str]:
    """The variables for an srun in which one task on each node starts all the workers there."""
    kept = {name: value for name, value in os.environ.items() if not _PER_TASK.fullmatch(name)}
    # After `sbatch --export=NONE`, srun would pass on no variable either, not even PATH.
    return kept | {"SLURM_OVERLAP": "1", "SLURM_EXPORT_ENV": "ALL", "SRUN_EXPORT_ENV": "ALL"}


def _warn_of_idle_gpus(others: Mapping[str, Report]) -> None:
    """A variable that the user has set for a head node reaches the workers too."""
    setting = gpus.cpu_setting()
    idle = [host for host, theirs in others.items() if setting and theirs["has_gpus"]]
    if idle:
        log.warning(
            "The workers get %s from this program, and so leave the GPUs of %s unused. Unset it "
            'to use them. jax.config.update("jax_platforms", "cpu") affects only this program.',
            setting,
            ", ".join(idle),
        )


def _addresses_to_use(own: Report, others: Mapping[str, Report]) -> list[str]:
    """Both ends of the routes from the hosts to the caller, if there are other addresses too.

    Open MPI would use every interface, and hang on one that leads nowhere, such as Docker's bridge.
    """
    used = set()
    for host, theirs in others.items():
        if not theirs["routes"]:
            log.warning(
                "The host %s could not connect to this machine at any of its addresses (%s). If "
                "the workers do not start, look for a firewall.",
                host,
                ", ".join(own["interfaces"]),
            )
            return []
        used |= {address for route in theirs["routes"] for address in route}
    present = {address for x in (own, *others.values()) for address in x["interfaces"]}
    if present <= used or mpiexec.is_configured("btl_tcp_if_include", "btl_tcp_if_exclude"):
        return []
    return sorted(used)


def _ssh(*more_options: str) -> list[str]:
    """ssh and its options. Those that the user has given Open MPI come first, and so win."""
    options = (word for option in (*_SSH_OPTIONS, *more_options) for word in ("-o", option))
    return [*(_users_words("plm_ssh_agent") or ["ssh"]), *_users_words("plm_ssh_args"), *options]


def _users_words(setting: str) -> list[str]:
    return os.environ.get(f"PRTE_MCA_{setting}", "").split()
