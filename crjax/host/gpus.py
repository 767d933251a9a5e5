"""How processes share a host's NVIDIA GPUs: which ones a rank uses, and how much of their memory.

JAX fixes both when it starts, which is at its first computation and not at its import.
"""

import glob
import os
import sys

from crjax.errors import log

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_MEMORY_SETTINGS = (
    _PREALLOCATE,
    "XLA_PYTHON_CLIENT_ALLOCATOR",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
)
# CUDA_VISIBLE_DEVICES would not do: CUDA reads it only once, and MPI may have started CUDA.
_VISIBLE = "jax_cuda_visible_devices"

_taken = "all"  # the value of that option, unless the user has set it
_has_preallocated = False


def avoid_preallocation() -> None:
    """Have JAX take a GPU's memory only as it needs it, unless the user has said otherwise."""
    global _has_preallocated
    if _has_jax_started() and not any(name in os.environ for name in _MEMORY_SETTINGS):
        _has_preallocated = sys.modules["jax"].default_backend() == "gpu"
    os.environ.setdefault(_PREALLOCATE, "false")


def warn_if_preallocated() -> None:
    """Tell the user if `avoid_preallocation` came too late."""
    if _has_preallocated:
        log.warning(
            "JAX computed before crjax was imported, so this process has reserved most of its "
            "GPU's memory, which a worker on that GPU will lack. Import crjax first, or set "
            "%s=false, and start Python again.",
            _PREALLOCATE,
        )


def cpu_setting() -> str | None:
    """The variable, with its value, that keeps JAX on CPUs in the processes which inherit it."""
    for name in "JAX_PLATFORMS", "JAX_PLATFORM_NAME":
        if os.environ.get(name, "").split(",")[0] == "cpu":  # the first is the default
            return f"{name}={os.environ[name]}"
    return None


def take_gpus(local_rank: int, count: int = 1) -> None:
    """Give this rank `count` of the visible GPUs, in turn, or all of them if there are fewer.

    Call it after JAX has been imported. Until JAX starts, the latest call decides which GPUs it
    will see. Afterwards, a call can only make the first of them the default device.
    """
    global _taken
    jax = sys.modules["jax"]
    if jax.config.read(_VISIBLE) != _taken:
        return
    if not _has_jax_started():
        if (total := _count_visible()) > 1:
            _taken = ",".join(map(str, _share(total, local_rank, count)))
            jax.config.update(_VISIBLE, _taken)
    elif jax.default_backend() == "gpu" and jax.config.jax_default_device is None:
        devices = jax.local_devices()
        jax.config.update("jax_default_device", devices[_share(len(devices), local_rank, count)[0]])


def ranks_per_gpu(local_ranks: int, count: int) -> int:
    """The most of a host's ranks to which `take_gpus` gives the same `count` GPUs."""
    return -(-local_ranks // max(1, _count_visible() // count))


def _share(total: int, local_rank: int, count: int) -> range:
    """The indices of a rank's GPUs. Two ranks have either the same ones or none in common."""
    if total < count:
        return range(total)
    first = local_rank % (total // count) * count
    return range(first, first + count)


def _count_visible() -> int:
    if "CUDA_VISIBLE_DEVICES" not in os.environ:
        return len(glob.glob("/dev/nvidia[0-9]*"))
    return len([name for name in os.environ["CUDA_VISIBLE_DEVICES"].split(",") if name])


def _has_jax_started() -> bool:
    # Every public way to ask would start it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bridge is not None and bridge.backends_are_initialized()
