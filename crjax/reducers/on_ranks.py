"""Gradients from real ranks: handing out shards and jobs, and asking for rounds."""

import copy
import numbers
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from crjax.buffers import Pool
from crjax.checks.agreement import UNSURE, Objection, Witness
from crjax.checks.rank_data import warn_of_other_data
from crjax.checks.samples import nudged
from crjax.coding.formation import Formation
from crjax.collective.answers import Readiness
from crjax.collective.job import Code, Job
from crjax.collective.pickling import dump_code, fingerprint
from crjax.collective.transports import choose_transport
from crjax.delays import Delays, read_delays
from crjax.errors import (
    InputError,
    RunError,
    UnusableKernel,
    WorkerDied,
    WorkerError,
    flag,
    log,
    name_ranks,
)
from crjax.gradient.dataset import row_bytes
from crjax.gradient.inputs import plain_leaves
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective, Stepper
from crjax.gradient.precompiled import begin_compiling
from crjax.gradient.source import source_of
from crjax.gradient.traces import under
from crjax.healing.advice import survival_advice
from crjax.healing.coordinator import Coordinator
from crjax.healing.reconfiguration import JobSpec
from crjax.host import machine
from crjax.host.threads import Sideline
from crjax.launch.supervisor import Supervisor, check_ranks
from crjax.protocol.link import Plan
from crjax.reducers.problem import Problem
from crjax.reducers.reducer import Round
from crjax.reducers.sharing import Codes, may_share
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
        heal: bool = False,
    ) -> None:
        if not isinstance(timeout_seconds, numbers.Real) or not timeout_seconds > 0:
            raise InputError(f"timeout_seconds is {timeout_seconds!r}. Use a number above 0.")
        self._heal: bool = flag("heal", heal)
        self._timeout: float = timeout_seconds
        workers, survive_crashes = problem.scheme.workers, survive_crashes or heal
        self.problem = problem
        self.delays: Delays = read_delays(delays, workers)
        self.transport: str = choose_transport(transport, survive_crashes, problem.reproducible)
        self.used: tuple[int, ...] = ()
        self.timed: bool = False  # whether the next job's workers report how long they compute
        self._may_fall_back: bool = (transport, self.transport) == ("auto", "mpi4jax")
        self._survive_crashes: bool = survive_crashes
        self.own_data: bytes | None = None
        """Under a launcher: the digest of rank 0's data, until it is compared with the others'."""
        self._shares_kernels: bool = True
        self._coordinator: Coordinator | None = None
        # What the workers hold.
        self._problem: Problem | None = None
        self._objective: Objective | None = None
        self._fingerprint: object = None  # of its loss
        self._update: Callable[..., Any] | None = None
        self._proofs: dict[int, bytes] = {}
        rows = 0 if source_of(problem.data) else sum(map(len, problem.shards.values()))
        held = rows * row_bytes(problem.data)
        held += workers * sum(getattr(leaf, "nbytes", 0) for leaf in problem.frozen_leaves)
        check_ranks(workers, survive_crashes, held)
        self._supervise: Any = partial(Supervisor, workers, timeout_seconds, survive_crashes, heal)
        self._ranks: Supervisor | None = None

    @property
    def problem(self) -> Problem:
        return self._wanted

    @problem.setter
    def problem(self, problem: Problem) -> None:
        if self._heal:
            problem.scheme.over(problem.scheme.workers)  # it refuses if it cannot heal
        self._wanted: Problem = problem

    @property
    def dead(self) -> tuple[int, ...]:
        return tuple(sorted(self._coordinator.detector.dead)) if self._coordinator else ()

    def start(self) -> None:
        """Start the ranks, or take the launcher's. It does not wait for them."""
        self._ranks = self._ranks or self._supervise()

    def prepare(self, params: PyTree, state: PyTree = None, stepper: Stepper | None = None) -> None:
        try:
            self._prepare(params, state, stepper)
        except UnusableKernel as error:
            self._stop_sharing(error)
            self._prepare(params, state, stepper)

    def _prepare(self, params: PyTree, state: PyTree, stepper: Stepper | None) -> None:
        if self.problem is not self._problem and self._holds_loss_of(self.problem):
            assert self._problem
            self.problem.inherit(self._problem)
        objective, state = self.problem.objective_for(params, state), self.problem.sent(state)
        stepper = stepper if self._workers_update(state) else None
        compiled = objective is self._objective and (not stepper or stepper.update is self._update)
        if compiled and self.problem is self._problem:
            return
        self._objective, self._sums = None, Pool(objective.message.size, objective.dtype)
        if compiled:
            self._hand_out(stepper)
        else:
            self._install(objective, plain_leaves((params, state)), stepper)
            self._fingerprint = fingerprint(self.problem.loss_fn)
        self._problem, self._objective = self.problem, objective
        self._update = stepper.update if stepper else None

    def _stop_sharing(self, error: UnusableKernel) -> None:
        log.info(
            "The workers compile for themselves, since the root's kernel is of no use to them."
        )
        log.debug("%s", error)
        self._shares_kernels = False

    def _workers_update(self, sent: PyTree) -> bool:
        """Only the root knows the next state, and only it turns binned sums into floats."""
        return self.problem.scheme.allreduce and sent is None and not self.problem.reproducible

    def _holds_loss_of(self, problem: Problem) -> bool:
        """With new data, a program may also have changed a variable that the loss reads."""
        related = self._problem is not None and self._problem.lineage is problem.lineage
        return related and fingerprint(problem.loss_fn) == self._fingerprint

    def reduce(
        self, params: PyTree, step: int, state: PyTree = None, stepper: Stepper | None = None
    ) -> Round:
        try:
            return self._reduce(params, step, state, stepper)
        except UnusableKernel as error:
            self._stop_sharing(error)
            return self._reduce(params, step, state, stepper)

    def _reduce(self, params: PyTree, step: int, state: PyTree, stepper: Stepper | None) -> Round:
        self._prepare(params, state, stepper)
        state, total = self.problem.sent(state), self._sums.take()
        model = self.problem.objective.pack(params, state)
        aside = not (stepper and self._workers_update(state))
        with self._talking() as ranks:
            coordinator = self._connect(ranks)
            used, outcome, _ = ranks.await_round(coordinator.reduce, model, step, aside, total)
        self.used = tuple(used)
        metrics = tally(self.problem, step, total, outcome, coordinator.formation)
        heal = {"heal": coordinator.heal} if coordinator.heal else {}
        return Round(total, self.used, metrics | heal)

    def describe_ranks(self) -> list[dict[str, Any]]:
        if self._ranks or not self._coordinator:
            with self._talking() as ranks:
                self._connect(ranks)
                self._places = ranks.await_start(ranks.root.places)
        assert self._coordinator
        healed = self._coordinator.formation if self._heal else None
        return self.problem.describe_ranks(self._places, healed)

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
        worth_sharing = problem.loss.traits.pure or objective.is_large
        self._proofs = {}
        code = Code(objective, stepper, trial=self._trial(sent) if problem.reproducible else None)
        codes = partial(Codes, problem, recompile=self._heal and self._shares_kernels)
        shared = self._shares_kernels and worth_sharing and may_share(problem)
        if shared and (compiled := begin_compiling(problem.common_kernel(), data)):
            self._codes = codes(code, compiled=compiled)
            self._hand_out(stepper)
            return
        witness, objections = Witness.of(objective, stepper, data), {0: UNSURE}
        if not witness.trace.opaque:
            self._codes = codes(code._replace(witness=witness))
            objections = self._hand_out(stepper, witnessed=True)
        if set(objections.values()) == {UNSURE}:
            witness = witness.with_numbers(objective, stepper, sent, problem.frozen_leaves, data)
            self._codes = codes(code._replace(witness=witness))
            objections = self._hand_out(stepper, witnessed=True)
        if sure := {rank: found for rank, found in objections.items() if found != UNSURE}:
            evidence = witness.explain(sure[min(sure)])
            raise InputError(
                f"The loss or the optimizer is not the same on {name_ranks(sure)} as in the "
                f"caller, so the gradient would be wrong. On rank {min(sure)}: {evidence}"
            )

    def _trial(self, sent: list[Any]) -> tuple[np.ndarray, Any]:
        objective, kernel = self.problem.objective, self.problem.common_kernel()
        leaves = nudged(objective.inputs, sent, np.random.default_rng(0), True)
        group = kernel.example(self.problem.data, kernel.lengths[0])
        return np.concatenate(objective.model.gather(leaves)), group

    def _hand_out(self, stepper: Stepper | None, witnessed: bool = False) -> dict[int, Objection]:
        """Start a job with the latest code. Returns what the workers have against its witness."""
        # A copy, since the caller may go on to other shapes while a thread plans for these.
        problem, objective, codes = copy.copy(self.problem), self.problem.objective, self._codes

        def plan_for(formation: Formation) -> Plan:
            plan = Plan.make(
                formation.scheme,
                dtype=objective.dtype,
                model=objective.model.segments,
                message=objective.message.segments,
                networked=not machine.all_share_memory(),
                binned=problem.reproducible,
            )
            last_step = stepper.last_step if stepper else None
            units = formation.sampler.units
            return replace(plan, seating=formation.ranks, last_step=last_step, units=units)

        job = Job.make(
            problem.data,
            plan=plan_for(problem.formation),
            transport="auto" if self._may_fall_back else self.transport,
            frozen_leaves=len(problem.frozen_leaves),
            delays=self.delays,
            sampler=problem.sampler,
            timed=self.timed,
        )

        def job_for(formation: Formation) -> Job:
            with under(job.settings):
                code = codes.for_tree(problem, formation)
            return replace(job, plan=plan_for(formation), sampler=formation.sampler, code=code)

        spec = JobSpec(
            problem.formation,
            data=problem.data,
            frozen=problem.frozen_leaves,
            job_for=job_for,
            vet=self._vet,
            code_update=dump_code(Code(stepper=stepper)),
        )
        with self._talking() as ranks:
            coordinator = self._connect(ranks)
            ranks.await_start(coordinator.stop)
            log.info("Handing out the shards and compiling")
            coordinator.begin(spec)
            answers = ranks.await_start(coordinator.ready)
        if own := self.own_data:
            self.own_data = None
            warn_of_other_data(own, {rank: answer.own_data for rank, answer in answers.items()})
        if reasons := [answer.fallback for answer in answers.values() if answer.fallback]:
            log.warning("Going on with transport=mpi4py, because %s", reasons[0])
            self.transport, self._may_fall_back = "mpi4py", False
        objections = {rank: x.objection for rank, x in answers.items() if x.objection}
        if not (objections and witnessed):
            self._vet(answers, InputError)
        return objections

    def _vet(self, answers: dict[int, Readiness], error: type[Exception] = RunError) -> None:
        """Also for ranks that come late to a job, when it is too late to settle a doubt."""
        if objecting := [rank for rank, answer in answers.items() if answer.objection]:
            raise error(
                f"The loss may not be the same on {name_ranks(objecting)} as in the caller. "
                "Start the ranks again, with the same code and versions on every host."
            )
        self._proofs |= {rank: answer.proof for rank, answer in answers.items() if answer.proof}
        usual = statistics.mode(self._proofs.values() or [None])
        if odd := [rank for rank, proof in self._proofs.items() if proof != usual]:
            raise error(
                f"reproducible needs the same arithmetic everywhere, but a common group of rows "
                f"gives other bits on {name_ranks(odd)} than on the other workers. Give all hosts "
                "one kind of CPU, the same versions and the same XLA_FLAGS."
            )

    def _connect(self, ranks: Supervisor) -> Coordinator:
        """The first call waits until the ranks have started."""
        if self._coordinator is None:
            ranks.await_start(partial(ranks.root.open, self._heal))
            self._places = ranks.await_start(ranks.root.places)
            self._coordinator = Coordinator(
                ranks.root,
                workers=self.problem.scheme.workers,
                hosts={rank: host for rank, (host, _) in self._places.items()},
                timeout_seconds=self._timeout,
                survive_crashes=self._survive_crashes,
                heal=self._heal,
                submit=Sideline().submit,
            )
        return self._coordinator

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
            if isinstance(error, WorkerDied):
                raise WorkerDied(f"{error} {survival_advice(self.problem.scheme)}") from None
            raise
