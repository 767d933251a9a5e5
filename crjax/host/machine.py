"""This process's rank according to its launcher, and its share of the machine."""

import ctypes
import gc
import os
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from crjax.host import cores

# Launchers, by the variable that holds the rank. Hydra is MPICH's and Intel MPI's.
OPEN_MPI, HYDRA, SRUN = "OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID"
_SIZE = {OPEN_MPI: "OMPI_COMM_WORLD_SIZE", HYDRA: "PMI_SIZE", SRUN: "SLURM_STEP_NUM_TASKS"}
_LOCAL_RANK = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID")
_LOCAL_SIZE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")
_PR_SET_PDEATHSIG = 1


class RankAndSize(NamedTuple):
    """A process's rank in a set of processes, and the size of that set."""

    rank: int
    size: int


def launcher() -> str | None:
    """The launcher that started this process (`OPEN_MPI`, `HYDRA` or `SRUN`), or None."""
    for rank, size in _SIZE.items():
        if rank in os.environ and size in os.environ:
            # A single task of srun is an interactive shell or a notebook, not an MPI job.
            return None if int(os.environ[size]) == 1 and rank != OPEN_MPI else rank
    return None


def world_rank() -> RankAndSize | None:
    """This process's rank in a job that a launcher started, or None if it runs alone."""
    rank = launcher()
    return RankAndSize(int(os.environ[rank]), int(os.environ[_SIZE[rank]])) if rank else None


def host_rank() -> RankAndSize:
    """This process's rank among those of its host."""
    if not launcher():
        return RankAndSize(0, 1)
    return RankAndSize(_env_int(_LOCAL_RANK), _env_int(_LOCAL_SIZE) or _slurm_tasks_here())


def ulfm_enabled() -> bool:
    """Whether Open MPI's launcher was given `--with-ft ulfm`, to let the job survive a death."""
    return os.environ.get("OMPI_MCA_mpi_ft_enable", "").lower() in ("1", "true")  # noqa: SIM112


def all_share_memory() -> bool:
    """Whether all ranks are on this host, and Open MPI was not told to use the network anyway."""
    world, listed = world_rank(), os.environ.get("OMPI_MCA_btl", "sm")  # noqa: SIM112
    allowed = bool({"sm", "vader"} & set(listed.lstrip("^").split(","))) != listed.startswith("^")
    return world is None or (allowed and host_rank().size == world.size)


def usable_cores() -> int:
    """How many cores this host's ranks can keep busy between them."""
    count = len(_launchers_cores())
    if not _env_int(_LOCAL_SIZE) and launcher():  # srun's daemon may have more than it gave the job
        count = min(count, _env_int(("SLURM_CPUS_ON_NODE",)) or count)
    return cores.within_quota(count)


def ranks_per_core() -> float:
    """This host's ranks per core."""
    return host_rank().size / usable_cores()


def workers_per_core() -> float:
    """This host's ranks per core, without the root if all ranks are here."""
    world, ranks = world_rank(), host_rank().size
    return (ranks - (world is not None and world.size == ranks)) / usable_cores()


def limit_threads() -> None:
    """Limit this rank to its share of the host's threads. Users' own settings win."""
    threads = max(1, min(len(cores.own()), usable_cores() // host_rank().size))
    for name in ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, str(threads))


def bind_to_core(number: int) -> None:
    """Bind this rank to the core with this number, modulo their count, if cores are scarce.

    It does nothing if the launcher has bound the ranks, or if each can have a core. The kernel sees
    a rank that waits in MPI as busy, and so may give it a core to itself while two ranks that
    compute share another.
    """
    if available := _cores_to_bind():
        cores.bind(available[number % len(available)])


def idle_cores_warning() -> str | None:
    """What to tell the user, if the launcher's binding leaves most of the job's cores idle."""
    ranks, each, given = host_rank().size, len(cores.own()), usable_cores()
    if 2 * ranks * each >= given:
        return None
    cpus = "1 CPU" if each == 1 else f"{each} CPUs"
    return (
        f"The launcher has bound each rank to {cpus}, so this host's ranks "
        f"can use only {ranks * each} of its {given}. Add `--bind-to none` to mpirun, or "
        f"`--cpus-per-task={given // ranks}` to srun."
    )


@contextmanager
def gc_paused() -> Iterator[None]:
    """Pause garbage collection during large imports, which make many objects and no garbage."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def die_with_launcher(by: signal.Signals = signal.SIGKILL) -> None:
    """Have the kernel signal this rank when its launcher ends. SIGKILL also ends a frozen rank."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(by))


def unlink_shared_memory() -> None:
    """Remove MPICH's files in /dev/shm, for a job that will not reach MPI_Finalize.

    The ranks keep the memory, since they have mapped it.
    """
    with suppress(OSError):
        maps = Path("/proc/self/maps").read_text(errors="replace")
        for name in set(re.findall(r" (/dev/shm/mpich_\w+)$", maps, re.MULTILINE)):
            Path(name).unlink(missing_ok=True)


def slurm_counts(text: str) -> list[int]:
    """A number for each node. Slurm lists them as "4(x2),3" for 4, 4 and 3."""
    listed = re.findall(r"(\d+)(?:\(x(\d+)\))?", text)
    return [int(count) for count, nodes in listed for _ in range(int(nodes or 1))]


@cache
def _cores_to_bind() -> list[int]:
    """The cores among which `bind_to_core` chooses, or none if it should not bind.

    It is cached, since a rank that has bound itself looks like one that the launcher has bound.
    """
    mine = cores.own()
    unbound = sys.platform == "linux" and mine == _launchers_cores()
    return sorted(mine) if unbound and all_share_memory() and host_rank().size > len(mine) else []


def _launchers_cores() -> set[int]:
    return cores.of_launcher(rank) if (rank := launcher()) else cores.own()


def _slurm_tasks_here() -> int:
    """The number of srun's tasks on this host."""
    tasks = slurm_counts(os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    node = _env_int(("SLURM_NODEID",))
    return tasks[node] if node < len(tasks) else _env_int(("SLURM_NTASKS_PER_NODE",)) or 1


def _env_int(names: tuple[str, ...]) -> int:
    """The value of the first of these environment variables that holds a number, or else 0."""
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), 0)
