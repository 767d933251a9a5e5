"""Giving the memory of freed arrays back to the system."""

import ctypes
import gc
import platform
from functools import cache

LEAST_BYTES = 1 << 25  # below this, the page faults that follow cost more than the memory is worth


def release_freed_memory(size: int) -> None:
    """Return freed memory to the system, after work on arrays of `size` bytes in all.

    glibc often cannot fit an aligned array into the hole that one of the same size has left. Such
    holes would stay resident, and add up to several copies of a model.
    """
    if size < LEAST_BYTES:
        return
    gc.collect(0)  # JAX lets go of the NumPy arguments of finished calls only then
    if has_glibc():
        ctypes.CDLL(None).malloc_trim(0)


@cache
def has_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"
