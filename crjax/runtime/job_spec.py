"""A job as the caller holds it, ready to be installed on any tree."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from crjax.errors import Disagreement, InputError, name_ranks
from crjax.host.compile_cache import Entries
from crjax.loss.checks.comparison import Rounding
from crjax.loss.checks.gradient_check import without_zeros
from crjax.loss.pickling import dump_code
from crjax.loss.prepared import PreparedProblem
from crjax.loss.problem import Version
from crjax.loss.program import Program, shapes_for_tree
from crjax.protocol.messages import Readiness
from crjax.protocol.plan import Plan
from crjax.pytrees import Leaves, PyTree
from crjax.rows.source import source_of
from crjax.runtime.allreduce_update import WorkerUpdate
from crjax.runtime.checksums import Checksums
from crjax.runtime.job import Job, JobCode, Trial, plan_for
from crjax.topology import Topology


@dataclass(eq=False)
class JobSpec:
    """What a job consists of, whichever ranks it is installed on."""

    job: Job  # on the `full` tree
    full: Topology  # over all the workers
    plan_for: Callable[[Topology], Plan]
    version: Version  # shows, with no checksum, that rows or frozen arrays are an earlier job's
    data: PyTree
    frozen: list[ArrayLike]
    optimizer_state: Leaves = field(default_factory=list)  # until AllReduce's workers have it
    compiled: dict[str, Entries] = field(default_factory=dict)  # by host
    data_checksums: Checksums = field(init=False)
    frozen_checksums: Checksums = field(init=False)

    def __post_init__(self) -> None:
        rows = [] if source_of(self.data) else jax.tree.leaves(self.data)
        self.data_checksums = Checksums("data", rows)
        self.frozen_checksums = Checksums("frozen", self.frozen, flat=True)
        self._trial_digest: bytes | None = None  # that of the first workers

    def follow(self, earlier: "JobSpec") -> None:
        """Keep the checksums of the arrays that are the same version as the `earlier` job's."""
        ours, theirs = self.version, earlier.version
        rows, frozen = earlier.data_checksums, earlier.frozen_checksums
        if ours.rows == theirs.rows and self.data_checksums.form == rows.form:
            self.data_checksums = rows
        if ours.frozen == theirs.frozen and self.frozen_checksums.form == frozen.form:
            self.frozen_checksums = frozen

    def has_rows_of(self, other: "JobSpec") -> bool:
        """Whether a worker can keep the rows that it has from that job."""
        ours, theirs = self.full.sampler, other.full.sampler
        same_order = (type(ours), ours.seed) == (type(theirs), theirs.seed)
        in_memory = not source_of(self.data)
        return same_order and in_memory and self.data_checksums.equals(other.data_checksums)

    def validate(self, answers: dict[int, Readiness]) -> None:
        """Raise unless these workers agree with the caller, and with each other's rounding.

        Call it for the first workers, and again for those that join the running job.
        """
        for rank, answer in answers.items():
            if answer.lack_of_devices:
                raise InputError(f"Rank {rank} runs {answer.lack_of_devices}")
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


def make_spec(
    prepared: PreparedProblem,
    *,
    model_leaves: Leaves,
    update: WorkerUpdate | None,
    tree_may_change: bool,
    networked: bool,
    **job_fields: Any,
) -> JobSpec:
    """The job that computes a problem. It traces the program now, while the ranks are starting.

    Args:
        model_leaves: the current parameters and state, near which a `Trial` is run.
        tree_may_change: whether the job may later run on a smaller tree.
        networked: whether some ranks do not share the caller's memory.
        **job_fields: those of `Job` that the problem does not decide.
    """
    problem, objective, source = prepared.problem, prepared.objective, source_of(prepared.data)
    shapes = shapes_for_tree(
        objective,
        problem.topology,
        prepared.memory,
        may_change=tree_may_change,
        one_weight=problem.sampler.full_batch and not source,
    )
    program, trial = prepared.traced.program(shapes), None
    if problem.reproducible or not program.is_exported:
        trial = _trial(prepared, model_leaves, program)
    plan_on = partial(
        plan_for,
        model=objective.model,
        sum_layout=objective.sum_layout,
        chunk_lengths=shapes.lengths,
        networked=networked,
        binned=problem.reproducible,
    )
    job = Job(
        plan=plan_on(problem.topology),
        nodes=problem.scheme.nodes,
        sampler=problem.sampler,
        scheme_workers=problem.scheme.workers,
        frozen_leaves=len(problem.frozen_leaves),
        mesh=problem.loss.mesh,
        code=dump_code(JobCode(program, update, trial)),
        source=dump_code((source, prepared.source_identity), "source") if source else None,
        **job_fields,
    )
    return JobSpec(
        job, problem.topology, plan_on, prepared.version, prepared.data, problem.frozen_leaves
    )


def _trial(prepared: PreparedProblem, model_leaves: Leaves, program: Program) -> Trial:
    """A model and a chunk, with the caller's result for them if the program calls Python code."""
    objective = prepared.objective
    kernel, trained = program.kernel(prepared.problem.frozen_leaves), objective.inputs.trained
    params = without_zeros(model_leaves[:trained])
    model = np.concatenate(objective.model.gather(params + model_leaves[trained:]))
    trial = Trial(model, kernel.example(prepared.data, program.shapes.kinds[0]))
    if program.is_exported:
        return trial
    tolerance = Rounding.of(objective.epsilon(program.platforms, with_aux=True)).tolerance
    return trial._replace(expected=trial.summary(kernel), tolerance=tolerance)
