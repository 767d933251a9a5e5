"""A loss that has been traced and checked, from which the workers' program is put together."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial

import jax

from crjax.errors import Disagreement, InputError
from crjax.loss.checks.gradient_check import PART_ROWS, GradientCheck
from crjax.loss.checks.mixing import refuse_mixing
from crjax.loss.checks.random_draws import refuse_unrepeatable_draws
from crjax.loss.chunk_sizes import DeviceMemory
from crjax.loss.chunks import ChunkKind, KernelShapes
from crjax.loss.function import Loss
from crjax.loss.inputs import Arguments
from crjax.loss.jaxprs import jax_settings, with_settings
from crjax.loss.kernel import Kernel
from crjax.loss.objective import Objective
from crjax.loss.problem import Problem, new_version_number
from crjax.loss.program import Program, shapes_for_tree, trace_kernel
from crjax.loss.sharding import warn_if_sharding_is_lost
from crjax.loss.traced_function import TracedFunction
from crjax.protocol.node import Submit
from crjax.pytrees import Leaves, PyTree, plain_leaves
from crjax.rows.groups import GroupSampler


class TracedLoss:
    """A problem's loss, for arguments and rows of fixed shapes.

    Args:
        platforms: those that it has to run on, this process's first.
        memory: that of the workers' devices, as far as it is known.
        one_process: whether this process also computes the rounds.
        submit: runs the first comparison in another thread. By default, it runs at once.
        copies: as for `Objective`.

    Attributes:
        version: a number that no other has.
        epsilon: the objective's, on these platforms.
        means: gives the mean loss, aux and gradient from a round's `SplitSums`.
        check: None if the problem's `check_loss` is off.
        first_check: the outcome of the first comparison, if that was left to `submit`.

    Raises:
        InputError: if the loss cannot be split over workers.
    """

    def __init__(
        self,
        problem: Problem,
        arguments: Arguments,
        data: PyTree,
        platforms: Sequence[str],
        memory: DeviceMemory,
        one_process: bool,
        submit: Submit | None,
        copies: int,
    ) -> None:
        self.version, self.platforms = new_version_number(), platforms
        self._functions: dict[ChunkKind, TracedFunction] = {}
        sampler, loss, leaves = problem.sampler, problem.loss, plain_leaves(arguments)
        binned_rows = None
        if problem.reproducible and isinstance(sampler, GroupSampler):
            binned_rows = sampler.group_size
        checked = Objective(
            loss.for_checks if problem.check_loss else loss,
            arguments,
            data,
            batch_sizes=(sampler.size, sampler.last_size),
            copies=copies,
            binned_rows=binned_rows,
            sharding=problem.sharding,
            microbatch_size=problem.microbatch_size,
        )
        warn_if_sharding_is_lost(arguments.params, loss.mesh)
        self._is_checked = problem.check_loss
        self._check_trace(checked, leaves, data)
        self.objective = objective = checked.with_loss(loss)
        self.epsilon = objective.epsilon(platforms)
        scheme = problem.scheme.for_precision(self.epsilon)
        rows = sampler.fixed_size if scheme.exact else None
        self.means = jax.jit(lambda sums: objective.means(sums, rows))
        shapes = shapes_for_tree(objective, problem.with_scheme(scheme).topology, memory)
        # An unpadded chunk is a whole part of the comparison, which then needs a few rows.
        lengths = [x for x in shapes.lengths if x >= PART_ROWS or not shapes.unpadded]
        self._shortest = kind = shapes.kind(min(lengths, default=shapes.lengths[0]))
        kernel = self._function(kind)
        self.check: GradientCheck | None = None
        self.first_check: Future[None] | None = None
        if problem.check_loss:
            if checked.loss is not loss:
                kernel = trace_kernel(checked, kind, platforms)
            # Unless this process is the workers too, it calls the kernel only a few times.
            is_shared = one_process and checked.loss is loss and not loss.mesh.axes
            jitted = Kernel({kind: kernel}, shapes).row_sum if is_shared else kernel.unoptimized
            self.check = GradientCheck(checked, jitted, kind, platforms)
            run_first = partial(self.check.run_first, leaves, sampler, data)
            if submit:
                self.first_check = submit(with_settings(jax_settings())(run_first))
            else:
                run_first()

    def program(self, shapes: KernelShapes) -> Program:
        """The program for these shapes. Ask for it before the user's code can run again."""
        functions = {kind: self._function(kind) for kind in shapes.kinds}
        return Program(shapes, functions, self.platforms)

    def holds_for(self, loss: Loss, arguments: Arguments, data: PyTree) -> bool:
        """Whether this serves for these arrays of the same shapes, with the loss as it is now."""
        objective, kind = self.objective.with_loss(loss), self._shortest
        try:
            function = trace_kernel(objective, kind, self.platforms)
            # A kernel that takes single rows would not show that the loss now mixes them.
            self._check_trace(objective.with_loss(loss.for_checks), plain_leaves(arguments), data)
        except (ValueError, TypeError):  # a new trace will report it
            return False
        # A digest does not cover the Python code that a pickled function calls.
        return function.is_exported and function.digest == self._function(kind).digest

    def _check_trace(self, objective: Objective, leaves: Leaves, data: PyTree) -> None:
        if self._is_checked:
            refuse_unrepeatable_draws(objective)
            if not objective.loss.group_size:
                refuse_mixing(objective, leaves, data)

    def _function(self, kind: ChunkKind) -> TracedFunction:
        if kind not in self._functions:
            self._functions[kind] = trace_kernel(self.objective, kind, self.platforms)
        return self._functions[kind]


def with_enough_copies(trace: Callable[[int], TracedLoss], group_size: int | None) -> TracedLoss:
    """`trace(copies)` for one copy of a row, or for two if that is needed.

    A loss that calls `squeeze()` may fail on a batch of one row, or misread it.
    """
    try:
        return trace(1)
    except Exception as error:
        is_refusal = isinstance(error, InputError)
        if group_size or (is_refusal and not isinstance(error, Disagreement)):
            raise
        try:
            return trace(2)
        except Exception as second_error:
            raise (error if is_refusal else second_error) from None
