"""The state of a run between two steps, and a step's metrics."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.pytrees import PyTree

Metrics = dict[str, Any]
"""One step's line of metrics. A callback may add values of any type."""


class TrainingState(NamedTuple):
    """All that a run needs to take its next step. A checkpoint names its leaves by these fields."""

    step: int
    """The number of the next step, which is the number of steps taken so far."""
    params: PyTree
    optimizer: PyTree
    """The optimizer's state."""
    state: PyTree = None
    """The state that the loss takes, such as a model's running statistics."""

    @property
    def nbytes(self) -> int:
        """The size of all its arrays."""
        return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(self))


def metric_value(line: Mapping[str, Any], key: str) -> float:
    """A step's metric, or NaN if that is no number. `aux/accuracy` names a part of `aux`."""
    value: Any = line
    for part in [key] if key in line else key.split("/"):
        if isinstance(value, list | tuple) and part.isdigit():
            value = value[int(part)] if int(part) < len(value) else None
        else:
            value = value.get(part) if isinstance(value, Mapping) else None
    is_scalar = isinstance(value, Real) or getattr(value, "shape", None) == ()
    return float(value) if is_scalar else np.nan
