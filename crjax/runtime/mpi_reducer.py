"""Gradients from real ranks: handing out shards and jobs, and asking for rounds."""

import numbers
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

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
from crjax.gradient.checks.agreement import UNSURE, LossFingerprint, Mismatch
from crjax.gradient.checks.rank_data import warn_of_other_data
from crjax.gradient.checks.samples import perturbed
from crjax.gradient.dataset import row_bytes
from crjax.gradient.inputs import plain_leaves
from crjax.gradient.jaxprs import with_settings
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import OptimizerStep
from crjax.gradient.pickling import dump_code, fingerprint
from crjax.gradient.precompiled import begin_compiling
from crjax.gradient.prepared import PreparedProblem, prepare
from crjax.gradient.problem import Problem, Version
from crjax.gradient.source import source_of
from crjax.host import machine
from crjax.host.threads import BackgroundExecutor
from crjax.protocol.buffers import Pool
from crjax.protocol.messages import Readiness
from crjax.protocol.plan import Plan
from crjax.runtime.arithmetic import choose_transport
from crjax.runtime.coordinator import Coordinator
from crjax.runtime.failures import survival_advice
from crjax.runtime.job import Job, JobCode
from crjax.runtime.launch.rank_group import RankGroup, check_ranks
from crjax.runtime.reconfiguration import JobSpec
from crjax.runtime.reducer import Round
from crjax.runtime.root import Root
from crjax.runtime.round_checks import check_round
from crjax.runtime.shared_kernel import JobCodeCache, may_share
from crjax.simulation.delays import Delays, read_delays
from crjax.topology import Topology


class MPIReducer:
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
        data_digest: bytes | None = None,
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
        self._data_digest: bytes | None = data_digest
        """Under a launcher: the digest of rank 0's data, until it is compared with the others'."""
        self._shares_kernels: bool = True
        self._coordinator: Coordinator | None = None
        self._prepared: PreparedProblem | None = None
        # What the workers hold.
        self._installed: Version | None = None
        self._fingerprint: object = None  # of its loss
        self._update: Callable[..., Any] | None = None
        self._proofs: dict[int, bytes] = {}
        rows = 0 if source_of(problem.arrays.tree) else sum(map(len, problem.shards.values()))
        held = rows * row_bytes(problem.arrays.tree)
        held += workers * sum(getattr(leaf, "nbytes", 0) for leaf in problem.frozen_leaves)
        check_ranks(workers, survive_crashes, held)
        self._supervise: Any = partial(RankGroup, workers, timeout_seconds, survive_crashes, heal)
        self._ranks: RankGroup | None = None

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

    def prepare(
        self, params: PyTree, state: PyTree = None, optimizer_step: OptimizerStep | None = None
    ) -> PreparedProblem:
        try:
            return self._prepare(params, state, optimizer_step)
        except UnusableKernel as error:
            self._stop_sharing(error)
            return self._prepare(params, state, optimizer_step)

    def _prepare(
        self, params: PyTree, state: PyTree, optimizer_step: OptimizerStep | None
    ) -> PreparedProblem:
        prepared = prepare(self.problem, params, state, earlier=self._reusable())
        self._prepared, installed, state = prepared, self._installed, self.problem.sent(state)
        optimizer_step = optimizer_step if self._workers_update(state) else None
        compiled = (
            installed
            and installed.code == prepared.version.code
            and (not optimizer_step or optimizer_step.update is self._update)
        )
        if compiled and installed == prepared.version:
            return prepared
        objective = prepared.objective
        self._installed, self._sums = None, Pool(objective.message.size, objective.dtype)
        if compiled:
            self._hand_out(prepared, optimizer_step)
        else:
            self._fingerprint = None
            self._install(prepared, plain_leaves((params, state)), optimizer_step)
            self._fingerprint = fingerprint(self.problem.loss_fn)
        self._installed = prepared.version
        self._update = optimizer_step.update if optimizer_step else None
        return prepared

    def _stop_sharing(self, error: UnusableKernel) -> None:
        log.info(
            "The workers compile for themselves, since the root's kernel is of no use to them."
        )
        log.debug("%s", error)
        self._shares_kernels = False

    def _workers_update(self, sent: PyTree) -> bool:
        """Only the root knows the next state, and only it turns binned sums into floats."""
        return (
            self.problem.scheme.nodes.uses_collectives
            and sent is None
            and not self.problem.reproducible
        )

    def _reusable(self) -> PreparedProblem | None:
        """The last prepared problem, unless the loss has changed since it was traced."""
        earlier, problem = self._prepared, self.problem
        if earlier is None or earlier.problem.version == problem.version:
            return earlier
        # Along with new data, a program may have changed a variable that the loss reads.
        same_code = earlier.problem.version.code == problem.version.code
        return earlier if same_code and fingerprint(problem.loss_fn) == self._fingerprint else None

    def reduce(
        self,
        params: PyTree,
        step: int,
        state: PyTree = None,
        optimizer_step: OptimizerStep | None = None,
    ) -> Round:
        try:
            return self._reduce(params, step, state, optimizer_step)
        except UnusableKernel as error:
            self._stop_sharing(error)
            return self._reduce(params, step, state, optimizer_step)

    def _reduce(
        self, params: PyTree, step: int, state: PyTree, optimizer_step: OptimizerStep | None
    ) -> Round:
        prepared = self._prepare(params, state, optimizer_step)
        state, total = self.problem.sent(state), self._sums.take()
        model = prepared.objective.pack(params, state)
        evaluation_only = not (optimizer_step and self._workers_update(state))
        with self._talking() as ranks:
            coordinator = self._connect(ranks)
            used, summary, _ = ranks.await_round(
                coordinator.reduce, model, step, evaluation_only, total
            )
        self.used = tuple(used)
        metrics = check_round(
            prepared, step=step, sums=total, summary=summary, topology=coordinator.topology
        )
        heal = {"heal": coordinator.heal} if coordinator.heal else {}
        return Round(prepared, total, self.used, metrics | heal)

    def describe_ranks(self) -> list[dict[str, Any]]:
        if self._ranks or not self._coordinator:
            with self._talking() as ranks:
                self._connect(ranks)
                self._places = ranks.await_start(ranks.root.processes)
        assert self._coordinator
        healed = self._coordinator.topology if self._heal else None
        return self.problem.describe_ranks(self._places, healed)

    def timings(self) -> list[tuple[int, float]]:
        with self._talking() as ranks:
            return ranks.root.compute_times()

    def broadcast(self, parcel: bytes) -> None:
        """Hand every worker a pickled function to call, and wait until all have it."""
        with self._talking() as ranks:
            ranks.root.upload(list(self.problem.shards), parcel)
            ranks.await_start(ranks.root.finish_uploads)

    def close(self) -> None:
        if self._ranks:
            self._ranks.close()
        self._ranks = None

    def _install(
        self, prepared: PreparedProblem, sent: list[Any], optimizer_step: OptimizerStep | None
    ) -> None:
        """The caller's part comes first, so that it fills the time in which the ranks start."""
        problem, objective, data = prepared.problem, prepared.objective, prepared.data
        worth_sharing = problem.loss.traits.pure or objective.is_large
        self._proofs = {}
        code = JobCode(
            objective,
            optimizer_step,
            trial=self._trial(prepared, sent) if problem.reproducible else None,
        )
        codes = partial(JobCodeCache, prepared, recompile=self._heal and self._shares_kernels)
        shared = self._shares_kernels and worth_sharing and may_share(prepared)
        if shared and (compiled := begin_compiling(prepared.common_kernel(), data)):
            self._codes = codes(code, compiled=compiled)
            self._hand_out(prepared, optimizer_step)
            return
        loss_fingerprint, mismatches = (
            LossFingerprint.of(objective, optimizer_step, data),
            {0: UNSURE},
        )
        if not loss_fingerprint.trace.has_callbacks:
            self._codes = codes(code._replace(loss_fingerprint=loss_fingerprint))
            mismatches = self._hand_out(prepared, optimizer_step, witnessed=True)
        if set(mismatches.values()) == {UNSURE}:
            loss_fingerprint = loss_fingerprint.with_numbers(
                objective, optimizer_step, sent, problem.frozen_leaves, data
            )
            self._codes = codes(code._replace(loss_fingerprint=loss_fingerprint))
            mismatches = self._hand_out(prepared, optimizer_step, witnessed=True)
        if sure := {rank: found for rank, found in mismatches.items() if found != UNSURE}:
            evidence = loss_fingerprint.explain(sure[min(sure)])
            raise InputError(
                f"The loss or the optimizer is not the same on {name_ranks(sure)} as in the "
                f"caller, so the gradient would be wrong. On rank {min(sure)}: {evidence}"
            )

    def _trial(self, prepared: PreparedProblem, sent: list[Any]) -> tuple[np.ndarray, Any]:
        objective, kernel = prepared.objective, prepared.common_kernel()
        leaves = perturbed(objective.inputs, sent, np.random.default_rng(0), keep_signs=True)
        group = kernel.example(prepared.data, kernel.lengths[0])
        return np.concatenate(objective.model.gather(leaves)), group

    def _hand_out(
        self,
        prepared: PreparedProblem,
        optimizer_step: OptimizerStep | None,
        witnessed: bool = False,
    ) -> dict[int, Mismatch]:
        """Start a job with the latest code. Returns how the workers' loss differs."""
        problem, objective, codes = prepared.problem, prepared.objective, self._codes

        def plan_for(topology: Topology) -> Plan:
            plan = Plan.make(
                topology.scheme.tree,
                dtype=objective.dtype,
                model_segments=objective.model.segments,
                sum_segments=objective.message.segments,
                networked=not machine.all_share_memory(),
                binned=problem.reproducible,
                labelled=not topology.scheme.nodes.uses_collectives,
            )
            last_step = optimizer_step.last_step if optimizer_step else None
            units = topology.sampler.units
            return replace(plan, ranks_by_position=topology.ranks, last_step=last_step, units=units)

        source = source_of(prepared.data)
        job = Job(
            nodes=problem.scheme.nodes,
            source=dump_code(source, "source") if source else None,
            plan=plan_for(problem.topology),
            transport="auto" if self._may_fall_back else self.transport,
            frozen_leaves=len(problem.frozen_leaves),
            delays=self.delays,
            sampler=problem.sampler,
            timed=self.timed,
        )

        def job_for(topology: Topology) -> Job:
            with with_settings(job.settings):
                code = codes.for_tree(prepared, topology)
            return replace(job, plan=plan_for(topology), sampler=topology.sampler, code=code)

        spec = JobSpec(
            problem.topology,
            version=prepared.version,
            data=prepared.data,
            frozen=problem.frozen_leaves,
            job_for=job_for,
            validate=self._vet,
            code_update=dump_code(JobCode(optimizer_step=optimizer_step)),
        )
        with self._talking() as ranks:
            coordinator = self._connect(ranks)
            ranks.await_start(coordinator.stop)
            log.info("Handing out the shards and compiling")
            coordinator.begin(spec)
            answers = ranks.await_start(coordinator.ready)
        if own := self._data_digest:
            self._data_digest = None
            warn_of_other_data(own, {rank: answer.data_digest for rank, answer in answers.items()})
        if reasons := [answer.fallback for answer in answers.values() if answer.fallback]:
            log.warning("Going on with transport=mpi4py, because %s", reasons[0])
            self.transport, self._may_fall_back = "mpi4py", False
        mismatches = {rank: x.mismatch for rank, x in answers.items() if x.mismatch}
        if not (mismatches and witnessed):
            self._vet(answers, InputError)
        return mismatches

    def _vet(self, answers: dict[int, Readiness], error: type[Exception] = RunError) -> None:
        """Also for ranks that come late to a job, when it is too late to settle a doubt."""
        if objecting := [rank for rank, answer in answers.items() if answer.mismatch]:
            raise error(
                f"The loss may not be the same on {name_ranks(objecting)} as in the caller. "
                "Start the ranks again, with the same code and versions on every host."
            )
        self._proofs |= {
            rank: answer.trial_digest for rank, answer in answers.items() if answer.trial_digest
        }
        usual = statistics.mode(self._proofs.values() or [None])
        if odd := [rank for rank, proof in self._proofs.items() if proof != usual]:
            raise error(
                f"reproducible needs the same arithmetic everywhere, but a common group of rows "
                f"gives other bits on {name_ranks(odd)} than on the other workers. Give all hosts "
                "one kind of CPU, the same versions and the same XLA_FLAGS."
            )

    def _connect(self, ranks: RankGroup) -> Coordinator:
        """The first call waits until the ranks have started."""
        if self._coordinator is None:
            ranks.await_start(partial(ranks.root.open, self._heal))
            self._places = ranks.await_start(ranks.root.processes)
            self._coordinator = Coordinator(
                cast(Root, ranks.root),
                workers=self.problem.scheme.workers,
                hosts={rank: host for rank, (host, _) in self._places.items()},
                timeout_seconds=self._timeout,
                survive_crashes=self._survive_crashes,
                heal=self._heal,
                submit=BackgroundExecutor().submit,
            )
        return self._coordinator

    @contextmanager
    def _talking(self) -> Iterator[RankGroup]:
        """A conversation with the ranks. If it breaks off, they cannot be trusted, and end."""
        if self._ranks is None:
            raise InputError("This cluster is closed. Start a new one.")
        try:
            yield self._ranks
        except WorkerError:
            self._installed = None  # the ranks are sound, and the next call gives them a new job
            raise
        except BaseException as error:
            ranks, self._ranks = self._ranks, None
            ranks.close(reusable=isinstance(error, RunError))
            if isinstance(error, WorkerDied):
                raise WorkerDied(f"{error} {survival_advice(self.problem.scheme)}") from None
            raise
