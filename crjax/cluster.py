"""Exact gradients from real ranks."""

import dataclasses
import numbers
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from crjax.buffers import Pool
from crjax.checks.agreement import UNSURE, Objection, Witness
from crjax.coding.schemes import Scheme
from crjax.collective import machine
from crjax.collective.job import Code, Job, blocks
from crjax.collective.link import Plan
from crjax.collective.ranks import Ranks, check_ranks, log, serve_if_worker
from crjax.collective.transports import choose_transport
from crjax.delays import Delays, read_delays
from crjax.errors import InputError, RunError, WorkerError, name_ranks
from crjax.gradient.dataset import row_bytes
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Stepper
from crjax.gradient.precompiled import Precompiled
from crjax.gradient.reducer import Reducer

if TYPE_CHECKING:
    from crjax.training.train import Result


class Cluster(Reducer):
    """MPI ranks that hold the data and compute the exact gradient of the mean loss.

    From a notebook or plain Python it starts the ranks. Under `mpirun` it uses those given: rank 0
    goes on with the program, and the others serve it, here, until it exits.

    Args:
        delays: stragglers to inject, as a dict like a config's `delays` block.
        transport: "auto", "mpi4jax" or "mpi4py".
        timeout_seconds: a round that takes longer raises `TooManyStragglers`.
        survive_crashes: go on when ranks die, as long as the code can cover for them.

    The other arguments are those of `coded_value_and_grad`.
    """

    _timed = False
    _pure_loss = False  # known to do nothing but compute, so that it need not run on the workers

    def __init__(
        self,
        loss_fn: Callable[..., Any],
        data: PyTree,
        scheme: Scheme,
        *,
        batch_size: int | None = None,
        seed: int = 0,
        has_aux: bool = False,
        check_loss: bool = True,
        delays: Mapping[str, Any] | None = None,
        transport: str = "auto",
        timeout_seconds: float = 600.0,
        survive_crashes: bool = False,
    ) -> None:
        serve_if_worker()
        super().__init__(
            loss_fn,
            data,
            scheme,
            batch_size=batch_size,
            seed=seed,
            has_aux=has_aux,
            check_loss=check_loss,
        )
        if not isinstance(timeout_seconds, numbers.Real) or not timeout_seconds > 0:
            raise InputError(f"timeout_seconds is {timeout_seconds!r}. Use a number above 0.")
        self.transport: str = choose_transport(transport, survive_crashes)
        self._may_fall_back: bool = transport == "auto"
        self._delays: Delays = read_delays(delays, scheme.workers)
        self._places: dict[int, tuple[str, int]] = {}
        self._shipped: object = None  # the shards that the workers hold
        self._update: Callable[..., Any] | None = None  # the optimizer that they hold
        self._survive_crashes: bool = survive_crashes
        self.dead: tuple[int, ...] = ()
        """With `survive_crashes`: the ranks that have died."""
        held = sum(map(len, self._shards.values()))
        check_ranks(scheme.workers, survive_crashes, held * row_bytes(self._data))
        self._ranks: Ranks | None = Ranks(scheme.workers, timeout_seconds, survive_crashes)

    @property
    def value_and_grad(self) -> Any:
        """`value_and_grad(params, step=0)`: the mean loss over `rows(step)`, and its gradient."""
        function: Any = partial(self._value_and_grad)
        function.rows, function.keys = self.rows, self.keys
        return function

    def train(
        self, params: PyTree, optimizer: Any, steps: int = 100, *, callback: Any = None
    ) -> "Result":
        """`crjax.train` on these ranks, which stay up afterwards."""
        from crjax.training.train import train_on

        return train_on(self, params, optimizer, steps, callback)

    def use(
        self,
        loss_fn: Callable[..., Any] | None = None,
        data: PyTree = None,
        scheme: Scheme | None = None,
        *,
        batch_size: int | EllipsisType | None = ...,
        has_aux: bool | None = None,
        delays: Mapping[str, Any] | EllipsisType | None = ...,
    ) -> None:
        """Change what the running ranks compute. What is left out stays as it is."""
        if isinstance(scheme, Scheme) and scheme.workers != self.scheme.workers:
            raise InputError(
                f"{scheme} has {scheme.workers} workers, and this cluster {self.scheme.workers}. "
                "Start a new cluster for it."
            )
        changes: dict[str, Any] = {"function": loss_fn, "has_aux": has_aux}
        loss = dataclasses.replace(
            self._loss, **{k: v for k, v in changes.items() if v is not None}
        )
        size = self._batch_size if batch_size is ... else batch_size
        checked = self._delays if delays is ... else read_delays(delays, self.scheme.workers)
        self._configure(loss, data, scheme or self.scheme, size)
        self._delays = checked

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

    def prepare(self, params: PyTree, stepper: Stepper | None = None) -> None:
        if stepper and self.scheme.allreduce and stepper.update is not self._update:
            self._signature = None  # the workers apply the updates, and lack this optimizer
        super().prepare(params, stepper if self.scheme.allreduce else None)

    def _reduce(self, params: PyTree, step: int, stepper: Stepper | None = None) -> np.ndarray:
        model, total = self._flatten(params, stepper), self._sums.take()
        with self._talking() as ranks:
            used, dead = ranks.reduce(model, step, stepper is None, total)
        if newly_dead := set(dead).difference(self.dead):
            log.warning("Going on without %s, which died.", name_ranks(newly_dead))
        self.used, self.dead = tuple(used), tuple(dead)
        return total

    def _install(self, params: PyTree, stepper: Stepper | None) -> None:
        objective, self._update = self.objective, stepper.update if stepper else None
        self._sums = Pool(objective.message.size, objective.dtype)
        # Work for the time in which the ranks start. Another host may have another kind of CPU.
        on_one_cpu = machine.all_share_memory() and jax.default_backend() == "cpu"
        if self._pure_loss and on_one_cpu and not self.scheme.allreduce:
            self._hand_out(Code(Precompiled.of(self._common_kernel(), self._data), None, None))
            return
        witness = Witness.of(objective, stepper, self._data)
        objections = {0: UNSURE}
        if not witness.trace.opaque:
            objections = self._hand_out(Code(objective, stepper, witness))
        if set(objections.values()) == {UNSURE}:
            witness = witness.with_numbers(objective, stepper, params, self._data)
            objections = self._hand_out(Code(objective, stepper, witness))
        if sure := {rank: found for rank, found in objections.items() if found != UNSURE}:
            evidence = witness.explain(sure[min(sure)])
            raise InputError(
                f"The loss or the optimizer is not the same on {name_ranks(sure)} as in the "
                f"caller, so the gradient would be wrong. On rank {min(sure)}: {evidence}"
            )

    def _hand_out(self, code: Code) -> dict[int, Objection]:
        """Start a job. Returns what the workers have against its witness."""
        objective = self.objective
        segments = objective.model.segments, objective.message.segments
        plan = dataclasses.replace(
            Plan.make(self.scheme.tree, objective.dtype, *segments, not machine.all_share_memory()),
            survive_crashes=self._survive_crashes,
            allreduce=self.scheme.allreduce,
            last_step=code.stepper.last_step if code.stepper else None,
        )
        optional = self._may_fall_back and self.transport == "mpi4jax"
        job = Job.make(
            code,
            plan=plan,
            transport="auto" if optional else self.transport,
            delays=self._delays,
            sampler=self._sampler,
            timed=self._timed,
        )
        self.ranks  # noqa: B018
        with self._talking() as ranks:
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
            answers = ranks.await_start(ranks.root.ready)
        if reasons := [answer.fallback for answer in answers.values() if answer.fallback]:
            log.warning("Going on with transport=mpi4py, because %s", reasons[0])
            self.transport = "mpi4py"
        return {rank: answer.objection for rank, answer in answers.items() if answer.objection}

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
        except BaseException as error:
            ranks, self._ranks = self._ranks, None
            ranks.close(sound=isinstance(error, RunError))
            raise
