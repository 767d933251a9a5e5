"""Real gradients in one process, from the workers that a virtual clock says were in time."""

import os
import socket
from collections.abc import Iterable
from typing import Any

import numpy as np

from crjax.gradient.layout import PyTree
from crjax.gradient.one_process import OneProcess
from crjax.simulation.timing import Clock, TimeModel


class VirtualCluster(OneProcess):
    transport = "simulated"

    def __init__(self, *arguments: Any, model: TimeModel, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._model, self._seconds = model, 0.0
        rows = np.array([0, *map(len, self._shards.values())])
        self._clock = Clock(self.scheme, rows * self._sampler.size / self._sampler.rows, model)

    def _reduce(
        self, params: PyTree, step: int, stepper: Any = None, missing: Iterable[int] = ()
    ) -> np.ndarray:
        (seconds,), (late,) = self._clock.play(self._model.paces([step], self.scheme.workers))
        self._seconds += float(seconds)
        return super()._reduce(params, step, None, [*missing, *np.flatnonzero(late).tolist()])

    @property
    def ranks(self) -> list[dict[str, Any]]:
        here = socket.gethostname(), os.getpid()
        return self._describe_ranks(dict.fromkeys(range(self.scheme.workers + 1), here))

    def _now(self) -> float:
        return self._seconds
