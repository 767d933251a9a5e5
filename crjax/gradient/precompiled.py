"""A kernel that the root compiles once for all the workers on its own machine.

They then neither import the model's libraries, nor trace, nor compile: a third of their start-up.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from crjax.gradient.kernel import Kernel, Shapes
from crjax.gradient.layout import PyTree


class Precompiled(NamedTuple):
    executables: dict[int, tuple[Any, Any, Any]]  # by the length of a chunk
    shapes: Shapes

    @classmethod
    def of(cls, kernel: Kernel, data: PyTree) -> "Precompiled":
        lengths = filter(None, [*kernel.lengths, kernel.short])
        compiled = {length: kernel.compile(kernel.example(data, length)) for length in lengths}
        return cls({length: serialize(code) for length, code in compiled.items()}, kernel.shapes)

    def load(self, frozen: Sequence[Any]) -> Kernel:
        loaded = {
            length: deserialize_and_load(*executable, execution_devices=jax.local_devices()[:1])
            for length, executable in self.executables.items()
        }

        def function(leaves: Any, step: Any, batch: Any, ids: Any, weights: Any) -> Any:
            return loaded[len(ids)](leaves, step, batch, ids, weights)

        return Kernel(function, self.shapes, frozen)
