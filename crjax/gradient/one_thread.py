"""A CPU device with one thread, since XLA's rounding depends on how many it has.

JAX's own device fixes its threads when it starts, which may be long before crjax is imported.
"""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import jax
import numpy as np
from jaxlib import xla_client

from crjax.errors import InputError

_THREADS = "PJRT_NPROC"


@cache
def device() -> Any:
    if (backend := jax.default_backend()) != "cpu":
        raise InputError(
            f"reproducible needs CPUs, and JAX runs on a {backend}, whose sums may differ from "
            "run to run. Set JAX_PLATFORMS=cpu, or leave reproducible out."
        )
    before, os.environ[_THREADS] = os.environ.get(_THREADS), "1"
    try:
        client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
        return client.devices()[0]
    finally:
        del os.environ[_THREADS]
        os.environ.update({} if before is None else {_THREADS: before})


def on_one_thread(wanted: bool = True) -> AbstractContextManager[Any]:
    return jax.default_device(device()) if wanted else nullcontext()


def unpinned(tree: Any) -> Any:
    """An array that is committed to a device would draw a computation there."""

    def free(leaf: Any) -> Any:
        if not (isinstance(leaf, jax.Array) and leaf.committed):
            return leaf
        if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.numpy.asarray(np.asarray(leaf))
        data: Any = np.asarray(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))

    return jax.tree.map(free, tree)
