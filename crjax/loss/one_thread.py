"""A CPU device with one thread, on which `reproducible` runs compute.

XLA's rounding depends on its number of threads. JAX's own device fixes that number when it starts,
which may be long before crjax is imported, so this is a second device. JAX has no public way to
make one, so a test checks that the function and the variable used here still give a single thread.
"""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import jax
import numpy as np
from jaxlib import xla_client

from crjax.errors import InputError
from crjax.pytrees import PyTree

_THREADS_VARIABLE = "PJRT_NPROC"


@cache
def device() -> jax.Device:
    """The device, which is created at the first call."""
    backend = jax.default_backend()
    if backend != "cpu":
        raise InputError(
            f"reproducible needs CPUs, and JAX runs on a {backend}, whose sums may differ from "
            "run to run. Set JAX_PLATFORMS=cpu, or leave reproducible out."
        )
    before = os.environ.get(_THREADS_VARIABLE)
    os.environ[_THREADS_VARIABLE] = "1"
    try:
        client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
        return client.devices()[0]
    finally:
        if before is None:
            del os.environ[_THREADS_VARIABLE]
        else:
            os.environ[_THREADS_VARIABLE] = before


def on_one_thread(wanted: bool = True) -> AbstractContextManager[object]:
    """A context in which that device is the default, if `wanted`."""
    return jax.default_device(device()) if wanted else nullcontext()


def uncommitted(tree: PyTree) -> PyTree:
    """The tree with no array committed to a device, where JAX would run all that uses the array."""

    def uncommit(leaf: object) -> object:
        if not (isinstance(leaf, jax.Array) and leaf.committed):
            return leaf
        if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.numpy.asarray(np.asarray(leaf))
        data = jax.numpy.asarray(np.asarray(jax.random.key_data(leaf)))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))

    return jax.tree.map(uncommit, tree)
