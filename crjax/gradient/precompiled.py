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
    executable: tuple[Any, Any, Any]
    rows: int
    layouts: list[Layout]

    @classmethod
    def of(cls, kernel: Kernel, data: PyTree) -> "Precompiled":
        first = np.arange(1)
        compiled = kernel.compile(next(kernel.chunks(data, first, first, first)))
        layouts = [copy.copy(kernel.model), copy.copy(kernel.message)]
        for layout in layouts:
            layout.structure = None  # unpickling it would import Flax
        return cls(serialize(compiled), kernel.rows, layouts)

    def load(self) -> Kernel:
        function = deserialize_and_load(*self.executable, execution_devices=jax.local_devices()[:1])
        return Kernel(function, self.rows, *self.layouts)
