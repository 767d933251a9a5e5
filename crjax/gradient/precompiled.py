"""A kernel that the root compiles once for all the workers on its own machine.

They then neither import the model's libraries, nor trace, nor compile: a third of their start-up.
"""

import copy
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from crjax.gradient.kernel import Kernel
from crjax.gradient.layout import Layout, PyTree


class Precompiled(NamedTuple):
    executables: dict[int, tuple[Any, Any, Any]]  # by the length of a chunk
    layouts: list[Layout]

    @classmethod
    def of(cls, kernel: Kernel, data: PyTree) -> "Precompiled":
        first = np.arange(1)
        chunks = (next(kernel.chunks(data, first, first, first, [n])) for n in kernel.lengths)
        layouts = [copy.copy(kernel.model), copy.copy(kernel.message)]
        for layout in layouts:
            layout.structure = None  # unpickling it would import Flax
        return cls({len(chunk.ids): serialize(kernel.compile(chunk)) for chunk in chunks}, layouts)

    def load(self) -> Kernel:
        loaded = {
            length: deserialize_and_load(*executable, execution_devices=jax.local_devices()[:1])
            for length, executable in self.executables.items()
        }

        def function(leaves: Any, step: Any, batch: Any, ids: Any, weights: Any) -> Any:
            return loaded[len(ids)](leaves, step, batch, ids, weights)

        return Kernel(function, list(loaded), *self.layouts)
