"""`Cluster` and `train`: exact gradients, and whole runs, on real ranks."""

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from crjax.errors import InputError, whole_number
from crjax.launch.under_mpirun import serve_if_worker
from crjax.loss.problem import Problem
from crjax.options import ClusterOptions, ProblemOptions, TrainOptions, pick, takes
from crjax.pytrees import PyTree
from crjax.reducers.call_arguments import checked_step
from crjax.reducers.mpi import MPIReducer
from crjax.rows.batches import matching_columns
from crjax.schemes import Scheme
from crjax.simulation.delays import read_delays

if TYPE_CHECKING:
    import optax

    from crjax.runs.epoch_history import StepsTaken
    from crjax.runs.result import Result


class Cluster:
    """MPI ranks that hold the data and compute the exact gradient of the mean loss.

    From a notebook or plain Python it starts the ranks. Under `mpirun` it uses those given: rank 0
    continues with the program, and the other ranks stay in this call and serve it until it exits.

    Args:
        loss_fn, data, scheme: as for `coded_value_and_grad`.
        **options: those of `crjax.options.ProblemOptions` and `ClusterOptions`.

    Examples:
        >>> import crjax, numpy as np, optax
        >>> scheme = crjax.CodedReduce(fanout=2, depth=1, stragglers=1)
        >>> with crjax.Cluster(lambda w, x: (w - x) ** 2, np.arange(5.0), scheme) as cluster:
        ...     loss, gradient = cluster.value_and_grad(0.0)
        ...     cluster.use(data=np.ones(3))
        ...     result = cluster.train(0.0, optax.sgd(0.5), steps=3)
        >>> print(loss, gradient, result.params)
        6.0 -4.0 1.0
    """

    @takes(ProblemOptions, ClusterOptions)
    def __init__(
        self, loss_fn: Callable[..., PyTree], data: PyTree, scheme: Scheme, **options: Any
    ) -> None:
        is_on_every_rank = serve_if_worker(data)
        self._reducer = MPIReducer(
            Problem(loss_fn, data, scheme, **pick(ProblemOptions, options)),
            ClusterOptions(**pick(ClusterOptions, options)),
            compares_data=is_on_every_rank,
        )
        self._reducer.start()
        self._steps_taken: StepsTaken | None = None  # by the latest `train`

    def value_and_grad(
        self, params: PyTree, step: int | None = None, *, state: PyTree = None
    ) -> tuple[PyTree, PyTree]:
        """The mean loss over `rows(step)`, and its gradient."""
        problem = self._reducer.problem
        step = checked_step(step, problem, function="cluster.value_and_grad", made_by="Cluster")
        problem.loss.require("state", state)
        round = self._reducer.reduce(params, step, state)
        round.prepared.check_if_due(params, step, state)
        if self._steps_taken:
            self._steps_taken.forget(step)
        return round.prepared.value_and_grad(round.sums)

    @takes(TrainOptions)
    def train(
        self,
        params: PyTree,
        optimizer: "optax.GradientTransformation",
        steps: int | None = None,
        *,
        sampling: str | None = None,
        **options: Any,
    ) -> "Result":
        """`crjax.train` on these ranks, which stay up afterwards."""
        # Imported here, because workers import this module too, and need no optax.
        from crjax.training.trainer import Trainer

        if sampling is not None and sampling != self._reducer.problem.sampling:
            self.use(sampling=sampling)
        trainer = Trainer(self._reducer, params, optimizer, steps=steps, **options)
        self._steps_taken = trainer.steps_taken
        return trainer.run()

    def use(
        self,
        loss_fn: Callable[..., PyTree] | None = None,
        data: PyTree = None,
        scheme: Scheme | None = None,
        *,
        batch_size: int | EllipsisType | None = ...,
        has_aux: bool | None = None,
        group_size: int | EllipsisType | None = ...,
        frozen: PyTree = ...,
        sampling: str | None = None,
        delays: Mapping[str, Any] | EllipsisType | None = ...,
    ) -> None:
        """Change what the running ranks compute. What is left out stays as it is."""
        reducer, workers = self._reducer, self.scheme.workers
        if isinstance(scheme, Scheme) and scheme.workers != workers:
            raise InputError(
                f"{scheme} has {scheme.workers} workers, and this cluster {workers}. "
                "Start a new cluster for it."
            )
        if loss_fn is None and data is not None:
            # The loss stays, so it expects a table's columns where they were.
            with suppress(InputError):  # a table with other names is taken by position
                data = matching_columns(data, reducer.problem.data)
        given: dict[str, object] = {
            "loss_fn": loss_fn,
            "data": data,
            "scheme": scheme,
            "has_aux": has_aux,
            "sampling": sampling,
        }
        changes = {name: value for name, value in given.items() if value is not None}
        given = {"batch_size": batch_size, "group_size": group_size, "frozen": frozen}
        changes |= {name: value for name, value in given.items() if value is not ...}
        checked = reducer.delays if delays is ... else read_delays(delays, workers)
        reducer.problem, reducer.delays = reducer.problem.changed(**changes), checked

    def prepare(self, params: PyTree, *, state: PyTree = None) -> None:
        """Get ready for parameters of this shape. The first gradient does so by itself."""
        self._reducer.prepare(params, state)

    def rows(self, step: int = 0) -> np.ndarray:
        """The rows that the latest `train` used in this step, or else those that it would get."""
        return self._problem_at(step).rows(step)

    def groups(self, step: int = 0) -> list[np.ndarray]:
        """Those rows, as the loss gets them at a time. Without groups, each by itself."""
        return self._problem_at(step).groups(step)

    def keys(self, step: int = 0) -> jax.Array:
        """The keys that a loss with a `keys` parameter gets for `rows(step)`."""
        return self._problem_at(step).keys(step)

    @property
    def scheme(self) -> Scheme:
        """The scheme in use."""
        return self._reducer.problem.scheme

    @property
    def ranks(self) -> list[dict[str, Any]]:
        """For each rank: its number, parent, host, process id, number of rows and devices."""
        return self._reducer.describe_ranks()

    @property
    def transport(self) -> str:
        """How gradients travel: by "mpi4jax" or "mpi4py"."""
        return self._reducer.transport

    @property
    def used(self) -> tuple[int, ...]:
        """The workers whose gradients went into the latest result."""
        return self._reducer.used

    @property
    def dead(self) -> tuple[int, ...]:
        """With `survive_crashes` or `heal`: the ranks that have died."""
        return self._reducer.dead

    def close(self) -> None:
        """End the ranks. Leaving the `with` block does so too."""
        self._reducer.close()

    def _problem_at(self, step: int) -> Problem:
        problem = copy.copy(self._reducer.problem)
        if self._steps_taken:
            step = whole_number("step", step, least=0)
            problem.sampler = self._steps_taken.sampler_of(step) or problem.sampler
        return problem

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


@takes(ProblemOptions, ClusterOptions, TrainOptions)
def train(
    loss_fn: Callable[..., PyTree],
    params: PyTree,
    optimizer: "optax.GradientTransformation",
    data: PyTree,
    scheme: Scheme,
    steps: int | None = None,
    **options: Any,
) -> "Result":
    """Minimise the mean loss with an optax optimizer, on ranks that end when it returns.

    Each step gives the optimizer the gradient of (1/B) Σⱼ ℓ(θ, rowⱼ) over the step's B rows,
    whichever workers were late.

    Args:
        loss_fn, data, scheme: as for `coded_value_and_grad`.
        params: any pytree of floats or complex numbers; or an NNX model, whose dropout then draws
            anew in each step, and whose BatchNorm statistics follow the mean over the groups.
        optimizer: any of optax's that takes a mean gradient.
        steps: the run's length, including steps before `start` or a checkpoint; by default 100.
        **options: those of `Cluster`, and those of `crjax.options.TrainOptions`.

    Returns:
        A result with the trained `params`, the last `state` and `optimizer_state`, the next `step`,
        and a dict of `metrics` for each step taken.

    Examples:
        >>> import crjax, numpy as np, optax
        >>> data, scheme = np.arange(5.0), crjax.MasterWorker(1)
        >>> result = crjax.train(lambda w, x: (w - x) ** 2, 0.0, optax.sgd(0.5), data, scheme, 2)
        >>> print(result.params, [line["loss"] for line in result.metrics])
        2.0 [6.0, 2.0]
    """
    for_cluster = pick(ProblemOptions, options) | pick(ClusterOptions, options)
    with Cluster(loss_fn, data, scheme, **for_cluster) as cluster:
        return cluster.train(params, optimizer, steps, **pick(TrainOptions, options))
