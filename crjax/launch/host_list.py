"""The `hosts` option: a list, a hostfile or a Slurm allocation, read as each host's slots."""

import json
import os
import re
import socket
import subprocess
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from crjax.errors import InputError, printable
from crjax.host.machine import slurm_counts

HostsOption = Sequence[str] | str | os.PathLike[str]
Slots = dict[str, int]
"""By host: how many workers it may run, or does run."""

MOST_SLOTS = 100_000
MOST_FILE_BYTES = 1 << 20
MOST_NAMED_HOSTS = 12
# A name reaches the command lines of ssh and srun, so it cannot be an option or hold shell syntax.
_NAME = re.compile(r"(?!\d+$)[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}")
_COUNT = re.compile(r"[0-9]{1,9}")
_LINE_ADVICE = "Write one host to a line, as in `alpha slots=4`."


@dataclass(frozen=True)
class HostList:
    """The hosts on which a cluster may start workers."""

    slots: Slots
    hostfile: Path | None = None
    """Where they were read from, if that was a file."""
    in_slurm: bool = False
    """Whether they are the nodes of this process's Slurm allocation, in Slurm's order."""

    @property
    def is_local(self) -> bool:
        """Whether they are the caller's machine alone, and stay so."""
        return self.hostfile is None and all(map(names_this_host, self.slots))


def names_this_host(name: str) -> bool:
    """Whether this name means the caller's machine. A probe finds out about any other."""
    own = socket.gethostname()
    return name in ("localhost", "127.0.0.1", own, own.partition(".")[0])


def read_hosts(hosts: HostsOption) -> HostList:
    """Check the `hosts` option, and read what it names."""
    if isinstance(hosts, str) and hosts == "slurm":
        return HostList(_slurm_slots(), in_slurm=True)
    if isinstance(hosts, str | os.PathLike):
        path = Path(os.path.expanduser(hosts)).absolute()
        if not os.path.exists(path):
            raise InputError(
                f"hosts is {printable(hosts, 200)!r}, and there is no such file. Give the path of "
                "a hostfile, a list such as [alpha:4, beta:4], or slurm."
            )
        return HostList(read_hostfile(path), hostfile=path)
    if not isinstance(hosts, list | tuple) or not hosts:
        raise InputError(
            f"hosts is {hosts!r:.60}. Give a list such as [alpha:4, beta:4], the path of a "
            "hostfile, or slurm."
        )
    return HostList(_added_up(_list_entry(entry, "hosts") for entry in hosts))


def read_hostfile(path: Path) -> Slots:
    """The hosts of a file with lines such as `alpha slots=4`, `alpha:4` or `alpha`."""
    if not os.path.isfile(path):  # opening a pipe could wait for ever
        raise InputError(f"The hostfile {path} is missing, or is not a regular file.")
    try:
        with path.open("rb") as file:
            content = file.read(MOST_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the hostfile {path}: {error.strerror}.") from None
    if len(content) > MOST_FILE_BYTES:
        raise InputError(f"{path} has over 1 MB, too much for a hostfile. {_LINE_ADVICE}")
    text = content.decode(json.detect_encoding(content), "replace")  # a comment may hold any bytes
    lines = (line.partition("#")[0].strip() for line in re.split(r"\r\n|[\r\n]", text))
    numbered = [(number, line) for number, line in enumerate(lines, start=1) if line]
    if not numbered:
        raise InputError(f"The hostfile {path} lists no host. {_LINE_ADVICE}")
    return _added_up(_file_entry(line, f"Line {number} of {path}") for number, line in numbered)


def share_out(slots: Slots, workers: int) -> Slots:
    """How many of at most `workers` each host runs. They are spread as evenly as slots allow."""
    taken, left = dict.fromkeys(slots, 0), min(workers, sum(slots.values()))
    while left:
        free = [host for host in slots if taken[host] < slots[host]]
        for host in free[:left]:
            taken[host] += 1
        left -= len(free[:left])
    return {host: count for host, count in taken.items() if count}


def name_hosts(slots: Slots) -> str:
    """Hosts as a message names them, such as "alpha:4, beta:2"."""
    named = [f"{host}:{count}" for host, count in slots.items()]
    more = len(named) - MOST_NAMED_HOSTS
    return ", ".join(named[:MOST_NAMED_HOSTS]) + (f" and {more:,} more" if more > 0 else "")


def _list_entry(entry: object, where: str) -> tuple[str, int]:
    if not isinstance(entry, str):
        raise InputError(f"{where} has {entry!r:.60}. Write each host as text, as in alpha:4.")
    name, colon, count = entry.strip().partition(":")
    return _checked_name(name, where), _checked_count(count, name, where) if colon else 1


def _file_entry(line: str, where: str) -> tuple[str, int]:
    host, *settings = "=".join(part.strip() for part in line.split("=")).split()
    name, count = _list_entry(host, where)
    counts = {"slots": count} if ":" in host else {}
    for setting in settings:
        key, equals, value = setting.lower().replace("-", "_").partition("=")
        if key not in ("slots", "max_slots") or key in counts or not equals:
            raise InputError(f"{where} has {printable(setting)!r}. {_LINE_ADVICE}")
        counts[key] = _checked_count(value, name, where)
    return name, min(counts.values(), default=1)


def _checked_name(name: str, where: str) -> str:
    if not _NAME.fullmatch(name):
        hint = " Put a user name or a port in ~/.ssh/config." if "@" in name else ""
        raise InputError(
            f"{where} has {printable(name)!r}, which is no host name. Use a name or an IPv4 "
            f"address, of letters, digits, dots, hyphens and underscores.{hint}"
        )
    return name


def _checked_count(text: str, name: str, where: str) -> int:
    if not _COUNT.fullmatch(text) or not 1 <= int(text) <= MOST_SLOTS:
        raise InputError(
            f"{where} gives {name} {printable(text)!r} slots. Use a whole number from 1 to "
            f"{MOST_SLOTS:,}."
        )
    return int(text)


def _added_up(entries: Iterable[tuple[str, int]]) -> Slots:
    """A host that is named again gets more slots, as in the node files of schedulers."""
    slots: Slots = {}
    for name, count in entries:
        slots[name] = slots.get(name, 0) + count
    return slots


def _slurm_slots() -> Slots:
    """Each node of this process's allocation, with a slot for each of its tasks."""
    nodes = os.environ.get("SLURM_JOB_NODELIST")
    if not nodes:
        raise InputError(
            "hosts is slurm, but this program is not in a Slurm allocation. Start it with sbatch "
            "or salloc, or list the hosts."
        )
    command = ["scontrol", "show", "hostnames"]  # it expands the variable
    try:
        answer = subprocess.run(command, capture_output=True, text=True, check=True, timeout=30)
    except (OSError, subprocess.SubprocessError) as error:
        raise InputError(
            f"`{' '.join(command)}` cannot list the allocation's nodes ({error}). Put Slurm's "
            "commands on PATH."
        ) from None
    names = [_checked_name(name, "SLURM_JOB_NODELIST") for name in answer.stdout.split()]
    tasks = slurm_counts(os.environ.get("SLURM_TASKS_PER_NODE", ""))
    if len(tasks) != len(names):
        raise InputError(
            f"SLURM_TASKS_PER_NODE describes {len(tasks)} of the allocation's {len(names)} nodes. "
            "Start this program from the batch script or the shell of salloc, and not with srun."
        )
    return dict(zip(names, tasks, strict=True))
