"""Exact gradients from real ranks."""

import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

from crjax.buffers import Pool
from crjax.coding.schemes import Scheme
from crjax.collective.job import Job, blocks
from crjax.collective.link import Plan
from crjax.collective.ranks import Ranks, log, serve_if_worker
from crjax.collective.transports import choose_transport
from crjax.delays import read_delays
from crjax.errors import InputError, WorkerError
from crjax.gradient.layout import PyTree
from crjax.gradient.reducer import Reducer


class Cluster(Reducer):
    """MPI ranks that hold the data and compute the exact gradient of the mean loss."""

    def __init__(
        self,
        loss_fn: Callable[..., Any],
        data: PyTree,
        scheme: Scheme,
        *,
        delays: Mapping[str, Any] | None = None,
        transport: str = "auto",
        timeout_seconds: float = 600.0,
    ) -> None:
        serve_if_worker()
        super().__init__(loss_fn, data, scheme)
        self.transport = choose_transport(transport)
        self._delays = read_delays(delays, scheme.workers)
        self._places: dict[int, tuple[str, int]] = {}
        self._shipped = False
        self._ranks: Ranks | None = Ranks(scheme.workers, timeout_seconds)

    def value_and_grad(self, params: PyTree, step: int = 0) -> tuple[Any, PyTree]:
        """The mean loss and its gradient."""
        model = self._flatten(params)
        total = self._sums.take()
        with self._talking() as ranks:
            self.used = tuple(ranks.reduce(model, step, total))
        return self._means(total)

    @property
    def ranks(self) -> list[dict[str, Any]]:
        """For each rank: its number, parent, host, process id and number of rows."""
        if not self._places:
            with self._talking() as ranks:
                self._places = ranks.await_start(ranks.root.places)
        return [
            {
                "rank": rank,
                "parent": self.scheme.parent(rank),
                "host": host,
                "pid": pid,
                "rows": len(self._shards.get(rank, ())),
            }
            for rank, (host, pid) in sorted(self._places.items())
        ]

    def close(self) -> None:
        """End the ranks. Leaving the `with` block does so too."""
        if self._ranks:
            self._ranks.close()
        self._ranks = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _install(self) -> None:
        objective = self.objective
        plan = Plan.make(
            self.scheme.tree, objective.dtype, objective.model.size, objective.message.size
        )
        job = pickle.dumps(Job.make(plan, self.transport, self._delays, objective))
        self._sums = Pool(objective.message.size, objective.dtype)
        with self._talking() as ranks:
            self._places = ranks.await_start(ranks.root.places)
            ranks.await_start(ranks.root.stop)
            log.info("Handing out the shards and compiling")
            for rank, shard in self._shards.items() if not self._shipped else ():
                for block in blocks(self._data, shard):
                    parcel = pickle.dumps(block, protocol=5)
                    ranks.await_start(ranks.root.shipped)
                    ranks.root.ship([rank], parcel)
            self._shipped = True
            ranks.root.start(plan, job)
            ranks.await_start(ranks.root.ready)

    @contextmanager
    def _talking(self) -> Iterator[Ranks]:
        """A conversation with the ranks. If it breaks off, they cannot be trusted, and end."""
        if self._ranks is None:
            raise InputError("This cluster is closed. Start a new one.")
        try:
            yield self._ranks
        except WorkerError:
            self._signature = None  # the ranks are sound, and the next call gives them a new job
            raise
        except BaseException:
            self.close()
            raise
