"""A loss that has been traced and checked, from which the workers' program is put together."""

from collections.abc import Sequence
from concurrent.futures import Future
from functools import partial

import jax

from crjax.coding.groups import GroupSampler
from crjax.errors import Disagreement, InputError, log
from crjax.gradient.checks.gradient_check import GradientCheck
from crjax.gradient.checks.trace_rules import check_trace
from crjax.gradient.dataset import batch_shapes
from crjax.gradient.inputs import Arguments
from crjax.gradient.jaxprs import jax_settings, with_settings
from crjax.gradient.kernel import ChunkKind, KernelShapes
from crjax.gradient.loss import Loss
from crjax.gradient.objective import Objective
from crjax.gradient.problem import Problem, new_version_number
from crjax.gradient.program import Program, shapes_for_tree, trace_kernel
from crjax.gradient.pytrees import PyTree, plain_leaves
from crjax.gradient.traced_function import TracedFunction
from crjax.protocol.node import Submit


class TracedLoss:
    """A problem's loss, for arguments and rows of fixed shapes.

    Args:
        platforms: those that it has to run on, this process's first.
        one_process: whether this process also computes the rounds.
        submit: runs the first comparison in another thread. By default, it runs at once.
        copies: as for `Objective`.

    Attributes:
        version: a number that no other has.
        scheme: the problem's, with the code that suits the precision of the loss.
        means: gives the mean loss, aux and gradient from a round's sums.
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
        one_process: bool,
        submit: Submit | None,
        copies: int,
    ) -> None:
        self.version, self.platforms = new_version_number(), platforms
        self._row_shapes = batch_shapes(jax.tree.leaves(data), 1)
        self._functions: dict[ChunkKind, TracedFunction] = {}
        sampler, loss, leaves = problem.sampler, problem.loss, plain_leaves(arguments)
        is_binned = problem.reproducible and isinstance(sampler, GroupSampler)
        checked = Objective(
            loss.for_checks if problem.check_loss else loss,
            arguments,
            data,
            batch_sizes=(sampler.size, sampler.last_size),
            copies=copies,
            binned_rows=getattr(sampler, "group_size", None) if is_binned else None,
        )
        self._relies_on_data = problem.check_loss and check_trace(checked, leaves, data)
        self.objective = objective = checked.with_loss(loss)
        self._epsilon = objective.epsilon(platforms)
        self.scheme = problem.scheme.for_precision(self._epsilon)
        rows = sampler.fixed_size if self.scheme.exact else None
        self.means = jax.jit(lambda sums: objective.means(sums, rows))
        shapes = shapes_for_tree(objective, problem.with_scheme(self.scheme).topology)
        self._shortest = kind = ChunkKind(shapes.lengths[-1], one_weight=shapes.binned)
        kernel = self._function(kind)
        self.check: GradientCheck | None = None
        self.first_check: Future[None] | None = None
        if problem.check_loss:
            if checked.loss is not loss:
                kernel = trace_kernel(checked, self._row_shapes, kind, platforms)
            # Unless this process is the workers too, it calls the kernel only a few times.
            jitted = kernel.jitted if one_process and checked.loss is loss else kernel.unoptimized
            self.check = GradientCheck(checked, jitted, kind, data, platforms)
            run_first = partial(self.check.run_first, leaves, sampler, data)
            if submit:
                self.first_check = submit(with_settings(jax_settings())(run_first))
            else:
                run_first()

    @classmethod
    def of(
        cls,
        problem: Problem,
        arguments: Arguments,
        data: PyTree,
        platforms: Sequence[str],
        one_process: bool,
        submit: Submit | None,
    ) -> "TracedLoss":
        """Trace the loss, with two copies of a row in place of one if that is needed.

        A loss that calls `squeeze()` may fail on a batch of one row, or misread it.
        """
        try:
            traced = cls(problem, arguments, data, platforms, one_process, submit, copies=1)
        except Exception as error:
            is_refusal = isinstance(error, InputError)
            if problem.loss.group_size or (is_refusal and not isinstance(error, Disagreement)):
                raise
            try:
                traced = cls(problem, arguments, data, platforms, one_process, submit, copies=2)
            except Exception as second_error:
                raise (error if is_refusal else second_error) from None
        if traced.scheme.tree.amplification < problem.scheme.tree.amplification:
            log.info("For the precision of this loss, code=auto uses only repetition groups.")
        traced.scheme.check_precision(traced._epsilon, "this loss")
        return traced

    def program(self, shapes: KernelShapes) -> Program:
        """The program for these shapes. Ask for it before the user's code can run again."""
        functions = {kind: self._function(kind) for kind in shapes.kinds}
        return Program(shapes, functions, self.platforms)

    def holds_for(self, loss: Loss) -> bool:
        """Whether this serves for new data of the same shapes, with the loss as it is now."""
        if self._relies_on_data:
            return False
        objective, kind = self.objective.with_loss(loss), self._shortest
        try:
            function = trace_kernel(objective, self._row_shapes, kind, self.platforms)
        except (ValueError, TypeError):  # its outputs have changed
            return False
        # A digest does not cover the Python code that a pickled function calls.
        return function.is_exported and function.digest == self._function(kind).digest

    def _function(self, kind: ChunkKind) -> TracedFunction:
        if kind not in self._functions:
            traced = trace_kernel(self.objective, self._row_shapes, kind, self.platforms)
            self._functions[kind] = traced
        return self._functions[kind]
