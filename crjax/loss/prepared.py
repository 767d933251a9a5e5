"""A problem whose loss has been traced and checked for parameters of particular shapes."""

import math
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import log
from crjax.loss.checks.batch_memory import check_gradient_fits
from crjax.loss.checks.comparison import Schedule
from crjax.loss.chunk_sizes import DeviceMemory
from crjax.loss.chunks import KernelShapes
from crjax.loss.inputs import Arguments, signature
from crjax.loss.jaxprs import jax_settings
from crjax.loss.objective import Objective
from crjax.loss.problem import Problem, Version, new_version_number
from crjax.loss.program import shapes_for_tree
from crjax.loss.recent import Recent
from crjax.loss.traced_function import own_platform
from crjax.loss.traced_loss import TracedLoss, with_enough_copies
from crjax.protocol.node import Submit
from crjax.pytrees import PyTree, plain_leaves
from crjax.rows.batches import batch_shapes
from crjax.rows.identity import DataIdentity, identify_source
from crjax.rows.sampler import FROM_STEP_0


@dataclass(frozen=True, eq=False)
class PreparedProblem:
    """A problem, with all that depends on the shapes of the parameters and of the state.

    `prepare` makes one. Key whatever is compiled from it by `version.code`, and whatever depends on
    its values by the whole `version`.
    """

    problem: Problem
    """With the scheme that runs, whose code may depend on the precision of the loss."""
    version: Version
    """Like the problem's, but its `code` also changes with the shapes."""
    data: PyTree
    """The problem's data as arrays, with its tables in the form that the loss takes."""
    by_name: bool
    """Whether those tables are dicts of their columns, and not matrices."""
    source_identity: DataIdentity | None
    """If the data is a source: what every worker has to find in it."""
    call: Hashable
    """The shapes of the parameters and of the state, JAX's settings and the workers' devices."""
    traced: TracedLoss
    memory: DeviceMemory
    """That of the workers' devices, for which the chunks are sized."""
    traces: Recent[TracedLoss]
    """The recent traced losses, keyed by loss, options and shapes. `traced` is one of them."""
    _checks: Schedule = field(default_factory=Schedule)

    @property
    def objective(self) -> Objective:
        return self.traced.objective

    @cached_property
    def shapes(self) -> KernelShapes:
        """The shapes of the chunks on the problem's full tree."""
        return shapes_for_tree(self.objective, self.problem.topology, self.memory)

    def suits(self, memory: DeviceMemory) -> bool:
        """Whether devices with this memory would get chunks of about the same length."""
        longest = shapes_for_tree(self.objective, self.problem.topology, memory).lengths[0]
        return self.shapes.lengths[0] <= longest < 2 * self.shapes.lengths[0]

    def means(self, sums: np.ndarray | jax.Array) -> tuple[jax.Array, PyTree, PyTree]:
        """The mean loss, aux and gradient, from a round's sums."""
        return self.traced.means(self.objective.split_sums(sums))

    def value_and_grad(self, sums: np.ndarray) -> tuple[PyTree, PyTree]:
        """What `jax.value_and_grad` would return, from a round's sums."""
        loss, aux, grads = self.means(sums)
        return (loss, aux) if self.problem.has_aux else loss, grads

    def check(self, params: PyTree, step: int, state: PyTree) -> bool:
        """`GradientCheck.run` for this step, unless the checks are off."""
        if self.traced.check is None:
            return True
        problem = self.problem
        leaves = plain_leaves((params, problem.sent(state))) + problem.frozen_leaves
        return self.traced.check.run(leaves, step, problem.sampler, self.data)

    @property
    def is_check_due(self) -> bool:
        """Whether the next `check_if_due` will check."""
        return bool(self.traced.check and self._checks.is_due(self.traced.check.seconds))

    def check_if_due(self, params: PyTree, step: int, state: PyTree) -> None:
        """Call this for every gradient. It checks the first, and then ever fewer."""
        if self.traced.check:
            check = partial(self.check, params, step, state)
            self._checks.run_if_due(check, self.traced.check.seconds)

    def after_forward(self, params: PyTree, step: int, state: PyTree) -> tuple[PyTree, PyTree]:
        """The parameters and the state as this step's forward pass leaves them."""
        problem = self.problem
        if problem.loss.properties.after_forward is None:
            return params, state
        arguments = Arguments(params, problem.sent(state), problem.frozen)
        rows = problem.loss.group_size or math.lcm(
            problem.sampler.size_at(step), self.objective.unit
        )
        forward = problem.loss.mesh.running(partial(self._after_forward, rows=rows))
        params, model_state = forward(arguments, step)
        return params, state._replace(model=model_state)

    @cached_property
    def _after_forward(self) -> Callable[..., PyTree]:
        loss, data = self.problem.loss, self.data

        def without_rows(arguments: Arguments, step: int, rows: int) -> PyTree:
            assert loss.properties.after_forward
            # No row affects the result, so the compiler drops all that uses these.
            batch = jax.tree.map(jnp.zeros_like, batch_shapes(data, rows))
            offered = loss.offered(arguments, step, jnp.zeros(rows, np.uint32))
            with loss.mesh.tracing():
                return loss.properties.after_forward(arguments.params, batch, **offered)

        return jax.jit(without_rows, static_argnames="rows")


def prepare(
    problem: Problem,
    params: PyTree,
    state: PyTree = None,
    *,
    earlier: PreparedProblem | None = None,
    one_process: bool = False,
    platforms: Collection[str] = (),
    memory: DeviceMemory | None = None,
    submit: Submit | None = None,
) -> PreparedProblem:
    """Trace and check the problem's loss for parameters and a state of these shapes.

    Args:
        earlier: the caller's previous result, which serves as a cache. It is returned as it is for
            the same version and shapes. One of its `traces` is reused if it is for the same loss,
            options and shapes, and the loss still gives the same program.
        one_process: whether the workers run one after the other, and so need less memory.
        platforms: those of the workers, where they are not this process's.
        memory: that of the workers' devices; by default, of this process's.
        submit: runs the first comparison with `jax.grad` in another thread. Its outcome is then
            `traced.first_check`, which the caller has to wait for.

    Raises:
        InputError: if the loss cannot be split over workers, or a step does not fit in memory.
    """
    sent = problem.sent(state)
    try:
        shapes = signature((params, sent))
    except TypeError:
        shapes = None  # some leaf is no array, and `Objective` will say which
    call = shapes, *jax_settings().values(), *platforms, memory
    same_problem = earlier is not None and earlier.problem.version == problem.version
    if earlier and same_problem and earlier.call == call:
        return earlier
    check_gradient_fits(problem.sampler, problem.scheme, one_process)
    if earlier and same_problem and earlier.by_name:
        data, by_name, rows_version = earlier.data, True, earlier.version.rows
    else:
        data, by_name = problem.arrays_for(params, state)
        same_form = by_name == problem.arrays.by_name
        rows_version = problem.version.rows if same_form else new_version_number()
    if earlier and earlier.version.rows == rows_version:
        identity = earlier.source_identity
    else:
        identity = identify_source(data)
    mesh = problem.loss.mesh
    memory = memory or DeviceMemory.of(mesh.devices)
    traced_for = (
        problem.version.code,
        call,
        signature(problem.frozen),
        signature(batch_shapes(data, 1)),
        problem.sampler.counting_from(FROM_STEP_0),  # no compiled code depends on the start
    )
    traces = earlier.traces if earlier else Recent[TracedLoss]()
    traced = traces.pop(traced_for)
    arguments = Arguments(params, sent, problem.frozen)
    if not (traced and traced.holds_for(problem.loss, arguments, data)):
        platforms = [*dict.fromkeys([mesh.platform, own_platform(), *platforms])]
        trace = partial(
            TracedLoss, problem, arguments, data, platforms, memory, one_process, submit
        )
        traced = with_enough_copies(trace, problem.loss.group_size)
    scheme = problem.scheme.for_precision(traced.epsilon)
    is_new = not earlier or earlier.traced is not traced
    if is_new and scheme.tree.amplification < problem.scheme.tree.amplification:
        log.info("For the precision of this loss, code=auto uses only repetition groups.")
    scheme.check_precision(traced.epsilon, "this loss")
    traces.get(traced_for, lambda: traced)
    return PreparedProblem(
        problem.with_scheme(scheme),
        problem.version._replace(
            number=new_version_number(), code=traced.version, rows=rows_version
        ),
        data,
        by_name,
        source_identity=identity,
        call=call,
        traces=traces,
        traced=traced,
        memory=memory,
    )
