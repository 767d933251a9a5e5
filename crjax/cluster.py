"""Exact gradients from real ranks."""

import dataclasses
import numbers
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

from crjax.buffers import Pool
from crjax.coding.schemes import Scheme
from crjax.collective.job import Job, Stepper, blocks
from crjax.collective.link import Plan
from crjax.collective.ranks import Ranks, log, serve_if_worker
from crjax.collective.transports import choose_transport
from crjax.delays import Delays, read_delays
from crjax.errors import InputError, WorkerError
from crjax.gradient.layout import PyTree
from crjax.gradient.reducer import Reducer


class Cluster(Reducer):
    """MPI ranks that hold the data and compute the exact gradient of the mean loss."""

    _timed = False

    def __init__(
        self,
        loss_fn: Callable[..., Any],
        data: PyTree,
        scheme: Scheme,
        *,
        seed: int = 0,
        delays: Mapping[str, Any] | None = None,
        transport: str = "auto",
        timeout_seconds: float = 600.0,
    ) -> None:
        serve_if_worker()
        super().__init__(loss_fn, data, scheme, seed=seed)
        if not isinstance(timeout_seconds, numbers.Real) or not timeout_seconds > 0:
            raise InputError(f"timeout_seconds is {timeout_seconds!r}. Use a number above 0.")
        self.transport: str = choose_transport(transport)
        self._delays: Delays = read_delays(delays, scheme.workers)
        self._places: dict[int, tuple[str, int]] = {}
        self._shipped: object = None  # the shards that the workers hold
        self._stepper: Stepper | None = None
        self._ranks: Ranks | None = Ranks(scheme.workers, timeout_seconds)

    def value_and_grad(self, params: PyTree, step: int = 0) -> tuple[Any, PyTree]:
        """The mean loss and its gradient."""
        model = self._flatten(params)
        total = self._sums.take()
        with self._talking() as ranks:
            self.used = tuple(ranks.reduce(model, step, total))
        return self._means(total)

    def use(
        self,
        loss_fn: Callable[..., Any] | None = None,
        data: PyTree = None,
        scheme: Scheme | None = None,
    ) -> None:
        """Give the running ranks another loss, other data or another scheme of the same size."""
        if isinstance(scheme, Scheme) and scheme.workers != self.scheme.workers:
            raise InputError(
                f"{scheme} has {scheme.workers} workers, and this cluster {self.scheme.workers}. "
                "Start a new cluster for it."
            )
        self._configure(
            self._loss_fn if loss_fn is None else loss_fn,
            data,
            self.scheme if scheme is None else scheme,
        )

    @property
    def ranks(self) -> list[dict[str, Any]]:
        """For each rank: its number, parent, host, process id and number of rows."""
        if not self._places:
            with self._talking() as ranks:
                self._places = ranks.await_start(ranks.root.places)
        return self._describe_ranks(self._places)

    def close(self) -> None:
        """End the ranks. Leaving the `with` block does so too."""
        if self._ranks:
            self._ranks.close()
        self._ranks = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @contextmanager
    def _stepping(
        self, update: Callable[..., Any], state: PyTree, last_step: int
    ) -> Iterator[None]:
        if not self.scheme.allreduce:
            yield
            return
        self._stepper, self._signature = Stepper(update, state, self._row_count, last_step), None
        try:
            yield
        finally:
            self._stepper = self._signature = None

    def _install(self) -> None:
        objective, stepper = self.objective, self._stepper
        sizes = objective.model.size, objective.message.size
        plan = dataclasses.replace(
            Plan.make(self.scheme.tree, objective.dtype, *sizes),
            allreduce=self.scheme.allreduce,
            last_step=stepper.last_step if stepper else None,
        )
        options = {"transport": self.transport, "delays": self._delays, "seed": self._seed}
        job = Job.make(objective, stepper, plan=plan, timed=self._timed, **options)
        self._sums = Pool(objective.message.size, objective.dtype)
        with self._talking() as ranks:
            self._places = ranks.await_start(ranks.root.places)
            ranks.await_start(ranks.root.stop)
            log.info("Handing out the shards and compiling")
            if self._shipped is not self._shards:
                self._shipped = None
                for rank, shard in self._shards.items():
                    for block in blocks(self._data, shard):
                        parcel = pickle.dumps(block, protocol=5)
                        ranks.await_start(ranks.root.shipped)
                        ranks.root.ship([rank], parcel)
                self._shipped = self._shards
            ranks.root.start(plan, pickle.dumps(job))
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
