"""Builds the job for a problem, and validates the workers' answers to it."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from crjax.errors import InputError, RunError, UnusableKernel, log, name_ranks
from crjax.gradient.checks.agreement import UNSURE, LossFingerprint
from crjax.gradient.checks.rank_data import warn_of_other_data
from crjax.gradient.checks.samples import perturbed
from crjax.gradient.jaxprs import with_settings
from crjax.gradient.kernel import Chunk
from crjax.gradient.layout import Leaves, PyTree
from crjax.gradient.objective import OptimizerStep
from crjax.gradient.pickling import dump_code, fingerprint
from crjax.gradient.precompiled import begin_compiling
from crjax.gradient.prepared import PreparedProblem, prepare
from crjax.gradient.problem import Problem, Version
from crjax.gradient.source import source_of
from crjax.protocol.messages import Mismatch, Readiness
from crjax.protocol.plan import Plan
from crjax.runtime.job import Job, JobCode, plan_for
from crjax.runtime.reconfiguration import JobSpec
from crjax.runtime.shared_kernel import JobCodeCache, may_share
from crjax.simulation.delays import Delays
from crjax.topology import Topology

StartJob = Callable[[JobSpec], dict[int, Readiness]]
"""Sends a job to the workers, and waits for their answers."""


@dataclass(frozen=True)
class JobRequest:
    """What the workers are to compute."""

    prepared: PreparedProblem
    optimizer_step: OptimizerStep | None
    """Set if the workers apply the update themselves."""
    model_leaves: Leaves
    """The current parameters and state, from which the checks take their samples."""
    delays: Delays
    timed: bool
    """Whether the workers report how long they compute."""


@dataclass
class _Trial:
    """The result that all workers must get for one trial: that of the first ones to run it."""

    digest: bytes | None = None


class JobInstaller:
    """Keeps track of the version that the workers hold, and installs another when it is needed.

    Workers get new code in one of two ways. Where it can, the root compiles one kernel for all of
    them. Otherwise they get the pickled loss, and check it against the caller's fingerprint of it.

    Args:
        may_fall_back: whether "mpi4jax" may give way to "mpi4py" if it fails on some worker.
        heal: whether jobs may later run on a smaller tree.
        networked: whether some ranks do not share the caller's memory.
        data_digest: under a launcher, the digest of rank 0's data. The first job compares it with
            those of the data that the script passed on the other ranks.
        prepared: the first problem, if the caller has traced and checked it already.
    """

    def __init__(
        self,
        transport: str,
        *,
        may_fall_back: bool,
        heal: bool,
        networked: bool,
        data_digest: bytes | None,
        prepared: PreparedProblem | None = None,
    ) -> None:
        self.transport, self._may_fall_back = transport, may_fall_back
        self._heal, self._data_digest = heal, data_digest
        self._networked = networked
        self._shares_kernels = not networked  # another host may have another kind of CPU
        self._prepared = prepared
        # What the workers hold.
        self._version: Version | None = None
        self._code: JobCodeCache | None = None
        self._pickled_loss_digest: object = None
        self._update: Callable[..., PyTree] | None = None
        self._trial = _Trial()
        self._repeats_trial = False  # whether workers that keep their code run it again

    def prepare(self, problem: Problem, params: PyTree, state: PyTree) -> PreparedProblem:
        """The problem, prepared with as much of the last one as still holds."""
        earlier = self._prepared
        if earlier and earlier.problem.version != problem.version:
            # Along with new data, a program may have changed a variable that the loss reads.
            same_code = earlier.problem.version.code == problem.version.code
            if not (same_code and fingerprint(problem.loss_fn) == self._pickled_loss_digest):
                earlier = None
        self._prepared = prepare(problem, params, state, earlier=earlier)
        return self._prepared

    def is_installed(self, prepared: PreparedProblem, optimizer_step: OptimizerStep | None) -> bool:
        return self._version == prepared.version and self._holds_code(prepared, optimizer_step)

    def install(self, request: JobRequest, start: StartJob) -> None:
        """Start a job on the workers. They keep their code if only rows or frozen arrays differ.

        Raises:
            InputError: if the workers would not compute what the caller does.
        """
        prepared, optimizer_step = request.prepared, request.optimizer_step
        holds_code = self._holds_code(prepared, optimizer_step)
        has_same_frozen = bool(self._version and self._version.frozen == prepared.version.frozen)
        if not (holds_code and has_same_frozen):  # the trial's result depends on both
            self._trial = _Trial()
        self._version, self._repeats_trial = None, holds_code and not has_same_frozen
        if holds_code and self._code:
            _validate(self._start(request, self._code, start), self._trial, InputError)
        else:
            self._pickled_loss_digest = None
            self._install_code(request, start)
            self._pickled_loss_digest = fingerprint(prepared.problem.loss_fn)
        self._version = prepared.version
        self._update = optimizer_step.update if optimizer_step else None

    def forget_job(self) -> None:
        """Make the next round install a new job, as it must after an error on a worker."""
        self._version = None

    def stop_sharing_kernels(self, error: UnusableKernel) -> None:
        log.info("The workers compile for themselves, since they cannot use the root's kernel.")
        log.debug("%s", error)
        self._shares_kernels = False

    def _holds_code(self, prepared: PreparedProblem, optimizer_step: OptimizerStep | None) -> bool:
        if self._version is None or self._version.code != prepared.version.code:
            return False
        return optimizer_step is None or optimizer_step.update is self._update

    def _install_code(self, request: JobRequest, start: StartJob) -> None:
        """Tracing and compiling come first, so that they overlap with the start of the ranks."""
        prepared, problem = request.prepared, request.prepared.problem
        trial = _trial_inputs(request) if problem.reproducible else None
        code = JobCode(prepared.objective, request.optimizer_step, trial=trial)
        worth_sharing = problem.loss.properties.pure or prepared.objective.is_large
        shares = self._shares_kernels and worth_sharing and may_share(prepared)
        if shares and (compiled := begin_compiling(prepared.common_kernel(), prepared.data)):
            cache = JobCodeCache(prepared, code, compiled=compiled, recompile=self._heal)
            _validate(self._start(request, cache, start), self._trial, InputError)
        else:
            self._install_pickled_loss(request, code, start)

    def _install_pickled_loss(self, request: JobRequest, code: JobCode, start: StartJob) -> None:
        """Send the loss with its trace, and again with sample results if traces prove nothing."""
        prepared = request.prepared

        def mismatches_with(loss_fingerprint: LossFingerprint) -> dict[int, Mismatch]:
            checked = code._replace(loss_fingerprint=loss_fingerprint)
            cache = JobCodeCache(prepared, checked, recompile=self._heal and self._shares_kernels)
            answers = self._start(request, cache, start)
            found = {rank: answer.mismatch for rank, answer in answers.items() if answer.mismatch}
            if not found:
                _validate(answers, self._trial, InputError)
            return found

        expected = LossFingerprint.of(prepared.objective, request.optimizer_step, prepared.data)
        mismatches = {} if expected.trace.has_callbacks else mismatches_with(expected)
        if expected.trace.has_callbacks or set(mismatches.values()) == {UNSURE}:
            expected = expected.with_results(
                prepared.objective,
                request.optimizer_step,
                sent=request.model_leaves,
                frozen=prepared.problem.frozen_leaves,
                data=prepared.data,
            )
            mismatches = mismatches_with(expected)
        if certain := {rank: found for rank, found in mismatches.items() if found != UNSURE}:
            evidence = expected.explain(certain[min(certain)])
            raise InputError(
                f"The loss or the optimizer is not the same on {name_ranks(certain)} as in the "
                f"caller, so the gradient would be wrong. On rank {min(certain)}: {evidence}"
            )

    def _start(
        self, request: JobRequest, code: JobCodeCache, start: StartJob
    ) -> dict[int, Readiness]:
        """Start a job with this code, and act on the warnings in the workers' answers."""
        self._code = code
        answers = start(self._spec(request, code))
        if own_digest := self._data_digest:
            self._data_digest = None
            digests = {rank: answer.data_digest for rank, answer in answers.items()}
            warn_of_other_data(own_digest, digests)
        if reasons := [answer.fallback for answer in answers.values() if answer.fallback]:
            log.warning("Continuing with transport=mpi4py, because %s", reasons[0])
            self.transport, self._may_fall_back = "mpi4py", False
        return answers

    def _spec(self, request: JobRequest, code: JobCodeCache) -> JobSpec:
        prepared, problem = request.prepared, request.prepared.problem
        last_step = request.optimizer_step.last_step if request.optimizer_step else None
        source = source_of(prepared.data)
        job = Job(
            nodes=problem.scheme.nodes,
            source=dump_code(source, "source") if source else None,
            plan=self._plan(prepared, problem.topology, last_step),
            transport="auto" if self._may_fall_back else self.transport,
            frozen_leaves=len(problem.frozen_leaves),
            delays=request.delays,
            sampler=problem.sampler,
            scheme_workers=problem.scheme.workers,
            timed=request.timed,
        )

        def job_for(topology: Topology) -> Job:
            with with_settings(job.settings):  # this runs in another thread
                pickled = code.for_tree(prepared, topology)
            plan = self._plan(prepared, topology, last_step)
            return replace(job, plan=plan, sampler=topology.sampler, code=pickled)

        trial = code.trial if self._repeats_trial else None
        return JobSpec(
            problem.topology,
            version=prepared.version,
            data=prepared.data,
            frozen=problem.frozen_leaves,
            job_for=job_for,
            validate=partial(_validate, trial=self._trial, error=RunError),
            code_update=dump_code(JobCode(optimizer_step=request.optimizer_step, trial=trial)),
        )

    def _plan(self, prepared: PreparedProblem, topology: Topology, last_step: int | None) -> Plan:
        plan = plan_for(
            topology,
            model=prepared.objective.model,
            sum_layout=prepared.objective.sum_layout,
            networked=self._networked,
            binned=prepared.problem.reproducible,
        )
        return replace(plan, last_step=last_step)


def _validate(answers: dict[int, Readiness], trial: _Trial, error: type[Exception]) -> None:
    """Raise unless these workers agree with the caller's loss, and with each other's rounding.

    It is also called for ranks that join a running job. It is then too late to send
    sample results, so `UNSURE` counts as a mismatch.
    """
    if differing := [rank for rank, answer in answers.items() if answer.mismatch]:
        raise error(
            f"The loss may not be the same on {name_ranks(differing)} as in the caller. "
            "Start the ranks again, with the same code and versions on every host."
        )
    digests = {rank: x.trial_digest for rank, x in answers.items() if x.trial_digest}
    trial.digest = trial.digest or statistics.mode(digests.values() or [None])
    if differing := [rank for rank, x in digests.items() if x != trial.digest]:
        raise error(
            f"reproducible needs the same arithmetic everywhere, but a common group of rows "
            f"gives another result on {name_ranks(differing)} than on the other workers. "
            "Give all hosts one kind of CPU, the same versions and the same XLA_FLAGS."
        )


def _trial_inputs(request: JobRequest) -> tuple[np.ndarray, Chunk]:
    """A model and a group of rows, for which all workers must get bitwise identical sums."""
    objective, kernel = request.prepared.objective, request.prepared.common_kernel()
    random = np.random.default_rng(0)
    leaves = perturbed(objective.inputs, request.model_leaves, random, keep_signs=True)
    group = kernel.example(request.prepared.data, kernel.lengths[0])
    return np.concatenate(objective.model.gather(leaves)), group
