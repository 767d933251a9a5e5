"""A kernel that the root compiles once for all the workers on its own machine.

The workers then need not import the model's libraries, trace or compile, which saves a third of
their start-up time.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.tree_util import PyTreeDef

from crjax.errors import UnusableKernel
from crjax.gradient import one_thread
from crjax.gradient.kernel import Kernel, KernelShapes
from crjax.gradient.layout import Array, Leaves, PyTree


class Precompiled(NamedTuple):
    """A kernel as serialized executables, one for each length of a chunk."""

    executables: dict[int, tuple[bytes, PyTreeDef, PyTreeDef]]
    shapes: KernelShapes

    def load(self, frozen: Sequence[Array]) -> Kernel:
        """Load the kernel on a worker. Loading or running it may raise `UnusableKernel`."""
        device = one_thread.device() if self.shapes.binned else jax.local_devices()[0]
        try:
            loaded = {
                length: deserialize_and_load(*executable, device.client, [device])
                for length, executable in self.executables.items()
            }
        except Exception as error:
            raise UnusableKernel(f"It cannot be loaded: {error}") from error

        def function(
            leaves: Leaves, step: int, batch: Leaves, ids: Array, weights: Array
        ) -> Leaves:
            try:
                return loaded[len(ids)](leaves, step, batch, ids, weights)
            except Exception as error:  # XLA finds a missing function only when it is called
                raise UnusableKernel(f"It does not run: {error}") from error

        return Kernel(function, self.shapes, frozen)


def begin_compiling(
    kernel: Kernel, data: PyTree, most_threads: int | None = None
) -> Callable[[], Precompiled] | None:
    """Start to compile the kernel in background threads.

    Returns:
        A function that waits for the result, or None if no other process could run that result.
    """
    settings = jax.config.values
    if settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]:
        return None  # an executable from the cache is serialized without its machine code
    threads, compiling = ThreadPoolExecutor(most_threads), {}
    for length in [*kernel.lengths, *kernel.last_group_lengths]:
        lowered = kernel.lower(kernel.example(data, length))
        # Callbacks, and libraries that have to be loaded first, are all custom calls.
        module = lowered.compiler_ir()
        assert module is not None
        if "custom_call" in module.operation.get_asm(large_elements_limit=8):
            return None
        compiling[length] = threads.submit(lowered.compile)
    threads.shutdown(wait=False)

    def result() -> Precompiled:
        compiled = {length: future.result() for length, future in compiling.items()}
        try:
            return Precompiled({n: serialize(x) for n, x in compiled.items()}, kernel.shapes)
        except Exception as error:
            raise UnusableKernel(f"It cannot be serialized: {error}") from error

    return result
