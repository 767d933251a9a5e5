"""The choice of a GPU for each rank."""

import glob
import os
import sys

_JAX_OPTION = "jax_cuda_visible_devices"


def take_gpu(local_rank: int) -> None:
    """Give this rank one of the visible GPUs, in turn. It works only before JAX has computed."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # ranks may share a GPU
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        gpus = [name for name in visible.split(",") if name]
    else:
        gpus = [str(index) for index in range(len(glob.glob("/dev/nvidia[0-9]*")))]
    if len(gpus) < 2:
        return
    index = local_rank % len(gpus)
    if (jax := sys.modules.get("jax")) is None:
        os.environ["CUDA_VISIBLE_DEVICES"] = gpus[index]  # JAX's own option has no variable
    elif jax.config.read(_JAX_OPTION) == "all":
        # A script may have started CUDA, which reads its variable only once.
        jax.config.update(_JAX_OPTION, str(index))
