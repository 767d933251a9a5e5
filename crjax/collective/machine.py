"""What the launcher says about this process, and its share of the machine. No heavy imports."""

import ctypes
import gc
import glob
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

# Open MPI's, then Hydra's (MPICH, Intel MPI), then srun's.
_RANK = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")
_SIZE = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_LOCAL_RANK = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID")
_LOCAL_SIZE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_NTASKS_PER_NODE")
_PR_SET_PDEATHSIG = 1


class Seat(NamedTuple):
    rank: int
    size: int


def seat() -> Seat | None:
    """This process's place in a job that a launcher started, or None if it runs alone."""
    for rank, size in zip(_RANK, _SIZE, strict=True):
        if rank in os.environ and size in os.environ:
            place = Seat(int(os.environ[rank]), int(os.environ[size]))
            # A single task of srun is an interactive shell or a notebook, not an MPI job.
            return None if place.size == 1 and rank != _RANK[0] else place
    return None


def tolerates_deaths() -> bool:
    """Whether Open MPI's launcher was told `--with-ft ulfm`."""
    return os.environ.get("OMPI_MCA_mpi_ft_enable", "").lower() in ("1", "true")  # noqa: SIM112


def all_share_memory() -> bool:
    """Whether all ranks are on this host, and Open MPI was not told to use the network anyway."""
    place, listed = seat(), os.environ.get("OMPI_MCA_btl", "sm")  # noqa: SIM112
    allowed = bool({"sm", "vader"} & set(listed.lstrip("^").split(","))) != listed.startswith("^")
    return place is None or (allowed and _first(_LOCAL_SIZE, 1) == place.size)


def crowding() -> float:
    """This host's ranks per core."""
    return _first(_LOCAL_SIZE, 1) / (os.cpu_count() or 1)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def take_share() -> None:
    """Limit this rank to its share of the host's threads and GPUs. Users' own settings win."""
    neighbours = _first(_LOCAL_SIZE, 1)
    threads = max(1, min(cores(), (os.cpu_count() or 1) // neighbours))
    for name in ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, str(threads))
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = len(glob.glob("/dev/nvidia[0-9]*")) if visible is None else len(visible.split(","))
    if gpus and visible != "" and (jax := sys.modules.get("jax")):
        jax.config.update("jax_cuda_visible_devices", str(_first(_LOCAL_RANK, 0) % gpus))
    elif gpus and visible != "":
        os.environ.setdefault("JAX_CUDA_VISIBLE_DEVICES", str(_first(_LOCAL_RANK, 0) % gpus))
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # ranks may share a GPU


def take_core() -> None:
    """Deal crowded ranks out over the cores, unless the launcher has bound them.

    The kernel takes a rank that waits in MPI for a busy one, and so may give it a core to itself
    while two ranks that compute share another.
    """
    if sys.platform == "linux" and all_share_memory() and crowding() > 1:
        allowed = sorted(os.sched_getaffinity(0))
        if len(allowed) == os.cpu_count():
            os.sched_setaffinity(0, [allowed[_first(_LOCAL_RANK, 0) % len(allowed)]])


@contextmanager
def importing() -> Iterator[None]:
    """Imports make many objects and no garbage, so collecting among them is wasted time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def die_with_launcher() -> None:
    """Have the kernel end this rank if its launcher is killed, even while the rank is frozen."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))


def _first(names: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), default)
