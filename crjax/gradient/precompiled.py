"""A kernel that the root compiles once for all the workers on its own machine.

They then neither import the model's libraries, nor trace, nor compile: a third of their start-up.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from crjax.bits import one_thread
from crjax.gradient.kernel import Kernel, Shapes
from crjax.gradient.layout import PyTree


class Precompiled(NamedTuple):
    executables: dict[int, tuple[Any, Any, Any]]  # by the length of a chunk
    shapes: Shapes

    def load(self, frozen: Sequence[Any]) -> Kernel:
        device = one_thread.device() if self.shapes.binned else jax.local_devices()[0]
        loaded = {
            length: deserialize_and_load(*executable, device.client, [device])
            for length, executable in self.executables.items()
        }

        def function(leaves: Any, step: Any, batch: Any, ids: Any, weights: Any) -> Any:
            return loaded[len(ids)](leaves, step, batch, ids, weights)

        return Kernel(function, self.shapes, frozen)


def begin_compiling(
    kernel: Kernel, data: PyTree, most_threads: int | None = None
) -> Callable[[], Precompiled] | None:
    """Returns the call that waits for the result, or None if no other process could run that."""
    threads, compiling = ThreadPoolExecutor(most_threads), {}
    for length in [*kernel.lengths, *kernel.shorts]:
        lowered = kernel.lower(kernel.example(data, length))
        # Callbacks, and libraries that have to be loaded first, are all custom calls.
        if "custom_call" in lowered.compiler_ir().operation.get_asm(large_elements_limit=8):
            return None
        compiling[length] = threads.submit(lowered.compile)
    threads.shutdown(wait=False)
    return lambda: Precompiled(
        {length: serialize(future.result()) for length, future in compiling.items()}, kernel.shapes
    )
