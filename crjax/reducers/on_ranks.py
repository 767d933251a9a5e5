"""Gradients from real ranks: handing out shards and jobs, and asking for rounds."""

import numbers
import pickle
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import jax

from crjax.buffers import Pool
from crjax.checks.agreement import UNSURE, Objection, Witness
from crjax.collective.job import Code, Job, blocks, frozen_parts
from crjax.collective.pickling import fingerprint
from crjax.collective.transports import choose_transport
from crjax.delays import Delays, read_delays
from crjax.errors import InputError, RunError, WorkerError, log, name_ranks
from crjax.gradient.dataset import row_bytes
from crjax.gradient.inputs import plain_leaves
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective, Stepper
from crjax.gradient.precompiled import begin_compiling
from crjax.gradient.source import source_of
from crjax.host import machine
from crjax.launch.supervisor import Supervisor, check_ranks
from crjax.protocol.link import Plan
from crjax.reducers.problem import Problem
from crjax.reducers.reducer import Round
from crjax.reducers.tally import tally


class OnRanks:
    """`Cluster`'s options. `problem` may be replaced between rounds, and `delays` with it."""

    now = staticmethod(time.perf_counter)

    def __init__(
        self,
        problem: Problem,
        delays: Mapping[str, Any] | None = None,
        transport: str = "auto",
        timeout_seconds: float = 600.0,
        survive_crashes: bool = False,
    ) -> None:
        if not isinstance(timeout_seconds, numbers.Real) or not timeout_seconds > 0:
            raise InputError(f"timeout_seconds is {timeout_seconds!r}. Use a number above 0.")
        workers = problem.scheme.workers
        self.problem: Problem = problem
        self.delays: Delays = read_delays(delays, workers)
        self.transport: str = choose_transport(transport, survive_crashes)
        self.used: tuple[int, ...] = ()
        self.dead: tuple[int, ...] = ()
        self.timed: bool = False  # whether the next job's workers report how long they compute
        self._may_fall_back: bool = (transport, self.transport) == ("auto", "mpi4jax")
        self._survive_crashes: bool = survive_crashes
        self._places: dict[int, tuple[str, int]] = {}
        # What the workers hold.
        self._shards: object = None
        self._frozen: object = None
        self._problem: Problem | None = None
        self._objective: Objective | None = None
        self._fingerprint: object = None  # of its loss
        self._update: Callable[..., Any] | None = None
        rows = 0 if source_of(problem.data) else sum(map(len, problem.shards.values()))
        held = rows * row_bytes(problem.data)
        held += workers * sum(getattr(leaf, "nbytes", 0) for leaf in problem.frozen_leaves)
        check_ranks(workers, survive_crashes, held)
        self._supervise: Any = partial(Supervisor, workers, timeout_seconds, survive_crashes)
        self._ranks: Supervisor | None = None

    def start(self) -> None:
        """Start the ranks, or take the launcher's. It does not wait for them."""
        self._ranks = self._ranks or self._supervise()

    def prepare(self, params: PyTree, state: PyTree = None, stepper: Stepper | None = None) -> None:
        if self.problem is not self._problem and self._holds_loss_of(self.problem):
            assert self._problem
            self.problem.inherit(self._problem)
        objective, state = self.problem.objective_for(params, state), self.problem.sent(state)
        # Only the root knows the next state, so with one it sends every model.
        stepper = stepper if self.problem.scheme.allreduce and state is None else None
        compiled = objective is self._objective and (not stepper or stepper.update is self._update)
        if compiled and self.problem is self._problem:
            return
        self._objective, self._sums = None, Pool(objective.message.size, objective.dtype)
        if compiled:
            self._hand_out(Code(None, stepper, None))
        else:
            self._install(objective, plain_leaves((params, state)), stepper)
            self._fingerprint = fingerprint(self.problem.loss_fn)
        self._problem, self._objective = self.problem, objective
        self._update = stepper.update if stepper else None

    def _holds_loss_of(self, problem: Problem) -> bool:
        """With new data, a program may also have changed a variable that the loss reads."""
        related = self._problem is not None and self._problem.lineage is problem.lineage
        return related and fingerprint(problem.loss_fn) == self._fingerprint

    def reduce(
        self, params: PyTree, step: int, state: PyTree = None, stepper: Stepper | None = None
    ) -> Round:
        self.prepare(params, state, stepper)
        state, total = self.problem.sent(state), self._sums.take()
        model, aside = self.problem.objective.pack(params, state), not stepper or state is not None
        with self._talking() as ranks:
            used, dead, outcome = ranks.reduce(model, step, aside, total)
        if newly_dead := set(dead).difference(self.dead):
            log.warning("Going on without %s, which died.", name_ranks(newly_dead))
        self.used, self.dead = tuple(used), tuple(dead)
        return Round(total, self.used, tally(self.problem, step, total, outcome))

    def describe_ranks(self) -> list[dict[str, Any]]:
        self._await_ranks()
        return self.problem.describe_ranks(self._places)

    def timings(self) -> list[tuple[int, float]]:
        with self._talking() as ranks:
            return ranks.root.timings()

    def broadcast(self, parcel: bytes) -> None:
        """Hand every worker a pickled function to call, and wait until all have it."""
        with self._talking() as ranks:
            ranks.root.ship(list(self.problem.shards), parcel)
            ranks.await_start(ranks.root.shipped)

    def close(self) -> None:
        if self._ranks:
            self._ranks.close()
        self._ranks = None

    def _install(self, objective: Objective, sent: list[Any], stepper: Stepper | None) -> None:
        """The caller's part comes first, so that it fills the time in which the ranks start."""
        problem, data = self.problem, self.problem.data
        # Another host may have another kind of CPU.
        on_one_cpu = machine.all_share_memory() and jax.default_backend() == "cpu"
        uneven = not (objective.prefers_even and problem.sampler.whole)  # as that kernel is
        once = problem.loss.traits.pure or (objective.is_large and uneven)
        shared = once and on_one_cpu and not problem.scheme.allreduce
        if shared and (compiled := begin_compiling(problem.common_kernel(), data)):
            self._stock()
            self._hand_out(Code(compiled(), None, None))
            return
        witness, objections = Witness.of(objective, stepper, data), {0: UNSURE}
        if not witness.trace.opaque:
            objections = self._hand_out(Code(objective, stepper, witness))
        if set(objections.values()) == {UNSURE}:
            witness = witness.with_numbers(objective, stepper, sent, problem.frozen_leaves, data)
            objections = self._hand_out(Code(objective, stepper, witness))
        if sure := {rank: found for rank, found in objections.items() if found != UNSURE}:
            evidence = witness.explain(sure[min(sure)])
            raise InputError(
                f"The loss or the optimizer is not the same on {name_ranks(sure)} as in the "
                f"caller, so the gradient would be wrong. On rank {min(sure)}: {evidence}"
            )

    def _hand_out(self, code: Code) -> dict[int, Objection]:
        """Start a job. Returns what the workers have against its witness."""
        problem, objective = self.problem, self.problem.objective
        segments = objective.model.segments, objective.message.segments
        last_step = code.stepper.last_step if code.stepper else None
        plan = Plan.make(problem.scheme, objective.dtype, *segments, not machine.all_share_memory())
        plan = replace(plan, survive_crashes=self._survive_crashes, last_step=last_step)
        transport = "auto" if self._may_fall_back else self.transport
        options = {"delays": self.delays, "sampler": problem.sampler, "timed": self.timed}
        job = Job.make(
            code,
            problem.data,
            plan=plan,
            transport=transport,
            frozen_leaves=len(problem.frozen_leaves),
            **options,
        )
        self._stock()
        with self._talking() as ranks:
            ranks.root.start(plan, pickle.dumps(job))
            answers = ranks.await_start(ranks.root.ready)
        if reasons := [answer.fallback for answer in answers.values() if answer.fallback]:
            log.warning("Going on with transport=mpi4py, because %s", reasons[0])
            self.transport, self._may_fall_back = "mpi4py", False
        return {rank: answer.objection for rank, answer in answers.items() if answer.objection}

    def _stock(self) -> None:
        """End the workers' job, and send the rows and frozen leaves that they lack."""
        problem = self.problem
        self._await_ranks()
        with self._talking() as ranks:
            ranks.await_start(ranks.root.stop)
            if self._shards is not problem.shards:
                log.info("Handing out the shards and compiling")
                self._shards = None
                for rank, shard in problem.shards.items():
                    _ship(ranks, [rank], blocks(problem.data, shard, problem.sampler))
                self._shards = problem.shards
            if self._frozen is not problem.frozen_leaves:
                self._frozen = None
                _ship(ranks, list(problem.shards), frozen_parts(problem.frozen_leaves))
                self._frozen = problem.frozen_leaves

    def _await_ranks(self) -> None:
        if not self._places:
            with self._talking() as ranks:
                self._places = ranks.await_start(ranks.root.places)

    @contextmanager
    def _talking(self) -> Iterator[Supervisor]:
        """A conversation with the ranks. If it breaks off, they cannot be trusted, and end."""
        if self._ranks is None:
            raise InputError("This cluster is closed. Start a new one.")
        try:
            yield self._ranks
        except WorkerError:
            self._objective = None  # the ranks are sound, and the next call gives them a new job
            raise
        except BaseException as error:
            ranks, self._ranks = self._ranks, None
            ranks.close(sound=isinstance(error, RunError))
            raise


def _ship(ranks: Supervisor, workers: list[int], parts: Iterable[Any]) -> None:
    """One part is on its way while the next is made."""
    for part in parts:
        parcel = pickle.dumps(part, protocol=5)
        ranks.await_start(ranks.root.shipped)
        ranks.root.ship(workers, parcel)
