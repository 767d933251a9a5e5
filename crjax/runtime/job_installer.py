"""Builds the job for a problem, and validates the workers' answers to it."""

import statistics
from dataclasses import dataclass, replace

import numpy as np

from crjax.errors import Disagreement, log, name_ranks
from crjax.gradient.checks.comparison import Rounding
from crjax.gradient.checks.gradient_check import without_zeros
from crjax.gradient.data_identity import DataIdentity
from crjax.gradient.layout import Leaves, PyTree
from crjax.gradient.pickling import dump_code
from crjax.gradient.prepared import PreparedProblem, prepare
from crjax.gradient.problem import Problem, Version
from crjax.gradient.program import Program, shapes_for_tree
from crjax.gradient.source import source_of
from crjax.host.threads import BackgroundExecutor
from crjax.protocol.messages import Readiness
from crjax.runtime.allreduce_update import WorkerUpdate
from crjax.runtime.job import Job, JobCode, Trial, plan_for
from crjax.runtime.reconfiguration import JobSpec
from crjax.simulation.delays import Delays
from crjax.topology import Topology


@dataclass(frozen=True)
class JobRequest:
    """What the workers are to compute."""

    prepared: PreparedProblem
    update: WorkerUpdate | None
    model_leaves: Leaves
    """The current parameters and state, near which a `Trial` is run."""
    delays: Delays
    timed: bool
    """Whether the workers report how long they compute."""


class JobInstaller:
    """Keeps track of the version that the workers hold, and installs another when it is needed.

    Args:
        may_fall_back: whether "mpi4jax" may give way to "mpi4py" if it fails on some worker.
        tree_may_change: whether jobs may later run on a smaller tree.
        networked: whether some ranks do not share the caller's memory.
        script_data: under a launcher, the data that rank 0's script has passed. Until a job is
            accepted, the workers compare it with what their own scripts have passed.
    """

    def __init__(
        self,
        transport: str,
        *,
        may_fall_back: bool,
        tree_may_change: bool,
        networked: bool,
        script_data: DataIdentity | None,
    ) -> None:
        self.transport, self._may_fall_back = transport, may_fall_back
        self._tree_may_change, self._networked = tree_may_change, networked
        self._script_data = script_data
        self._prepared: PreparedProblem | None = None
        self._platforms: list[str] = []  # those of the workers that are not the caller's
        self._background, self._first_check_failed = BackgroundExecutor(), False
        self.version: Version | None = None
        """That of the job which the workers hold."""

    def prepare(self, problem: Problem, params: PyTree, state: PyTree) -> PreparedProblem:
        """The problem, prepared with as much of the last one as still holds."""
        earlier, platforms = self._prepared, self._platforms
        # The first comparison with `jax.grad` runs while the workers load their rows and compile.
        submit = None if self._first_check_failed else self._background.submit
        self._first_check_failed = False
        self._prepared = prepare(
            problem, params, state, earlier=earlier, platforms=platforms, submit=submit
        )
        return self._prepared

    def as_run(self, problem: Problem) -> Problem:
        """The problem with the scheme that runs, if that is known yet."""
        last = self._prepared.problem if self._prepared else problem
        return problem.with_scheme(last.scheme) if last.scheme == problem.scheme else problem

    def accept(self, request: JobRequest, spec: JobSpec, answers: dict[int, Readiness]) -> bool:
        """Judge the workers' answers to a job. Returns whether that is installed.

        In two cases the job is not installed, and the caller has to `prepare` again. If workers
        have another kind of device, that traces the loss for their kind too. If the loss has failed
        its first comparison, that repeats the comparison, and finds a remedy or raises the error.

        Raises:
            Disagreement: if the workers would not compute what the caller does.
        """
        if reasons := [answer.fallback for answer in answers.values() if answer.fallback]:
            log.warning("Continuing with transport=mpi4py, because %s", reasons[0])
            self.transport, self._may_fall_back = "mpi4py", False
        if (first_check := request.prepared.traced.first_check) and first_check.exception():
            self._prepared, self._first_check_failed = None, True
            return False
        if others := {answer.other_platform for answer in answers.values()} - {None}:
            self._platforms += sorted(map(str, others))
            return False
        spec.validate(answers)
        self.version, self._script_data = request.prepared.version, None
        return True

    def spec(self, request: JobRequest) -> JobSpec:
        """The job for a request. It traces the program now, while the ranks are starting."""
        prepared, problem = request.prepared, request.prepared.problem
        objective, source = prepared.objective, source_of(prepared.data)
        shapes = shapes_for_tree(
            objective,
            problem.topology,
            may_change=self._tree_may_change,
            one_weight=problem.sampler.full_batch and not source,
        )
        program = prepared.traced.program(shapes)
        trial = (
            _trial(request, program) if problem.reproducible or not program.is_exported else None
        )
        code = dump_code(JobCode(program, request.update, trial))
        pickled_source = dump_code((source, prepared.source_identity), "source") if source else None

        def job_for(topology: Topology) -> Job:
            plan = plan_for(
                topology,
                model=objective.model,
                sum_layout=objective.sum_layout,
                networked=self._networked,
                binned=problem.reproducible,
            )
            return replace(job, plan=plan, sampler=topology.sampler)

        no_plan: PyTree = None  # `job_for` adds one
        job = Job(
            plan=no_plan,
            nodes=problem.scheme.nodes,
            sampler=problem.sampler,
            frozen_leaves=len(problem.frozen_leaves),
            code=code,
            source=pickled_source,
            script_data=self._script_data,
            transport="auto" if self._may_fall_back else self.transport,
            delays=request.delays,
            scheme_workers=problem.scheme.workers,
            timed=request.timed,
        )
        return JobSpec(
            problem.topology,
            version=prepared.version,
            data=prepared.data,
            frozen=problem.frozen_leaves,
            job_for=job_for,
            validate=_Validator(),
        )


class _Validator:
    """Raises unless a job's workers agree with the caller, and with each other's rounding.

    It is called for the first workers, and again for those that join the running job.
    """

    def __init__(self) -> None:
        self._trial_digest: bytes | None = None  # that of the first workers

    def __call__(self, answers: dict[int, Readiness]) -> None:
        if refusals := {rank: x.refusal for rank, x in answers.items() if x.refusal}:
            raise Disagreement(
                f"The gradient would be wrong on {name_ranks(refusals)}. Rank {min(refusals)} "
                f"runs {refusals[min(refusals)]}"
            )
        digests = {rank: x.trial_digest for rank, x in answers.items() if x.trial_digest}
        self._trial_digest = self._trial_digest or statistics.mode(digests.values() or [None])
        if differing := [rank for rank, x in digests.items() if x != self._trial_digest]:
            raise Disagreement(
                f"reproducible needs the same arithmetic everywhere, but a common group of rows "
                f"gives another result on {name_ranks(differing)} than on the other workers. "
                "Give all hosts one kind of CPU, the same versions and the same XLA_FLAGS."
            )


def _trial(request: JobRequest, program: Program) -> Trial:
    """A model and a chunk, with the caller's result for them if the program calls Python code."""
    prepared, objective = request.prepared, request.prepared.objective
    kernel, trained = program.kernel(prepared.problem.frozen_leaves), objective.inputs.trained
    params = without_zeros(request.model_leaves[:trained])
    model = np.concatenate(objective.model.gather(params + request.model_leaves[trained:]))
    trial = Trial(model, kernel.example(prepared.data, program.shapes.kinds[0]))
    if program.is_exported:
        return trial
    tolerance = Rounding.of(objective.epsilon(program.platforms, with_aux=True)).tolerance
    return trial._replace(expected=trial.summary(kernel), tolerance=tolerance)
