"""One training step, for every scheme: a round of the reducer, and the optimizer's update."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from crjax.errors import NotFinite, log
from crjax.host.freed_memory import release_freed_memory
from crjax.loss.flax_models.split_model import own_part
from crjax.loss.inputs import all_finite, squared_norm
from crjax.loss.one_thread import on_one_thread, uncommitted
from crjax.loss.prepared import PreparedProblem
from crjax.loss.problem import Problem
from crjax.loss.recent import Recent
from crjax.pytrees import Leaves, PyTree
from crjax.reducers.reducer import Meanwhile, Reducer, Round
from crjax.runs.optimizer_state import evaluation_point
from crjax.runs.state import Metrics, TrainingState
from crjax.runtime.allreduce_update import OptimizerStep
from crjax.training.compiled_update import CompiledUpdate
from crjax.training.line_search import differentiable, same_values
from crjax.training.ties import Ties

NextState = Callable[[PyTree, PyTree, PyTree], PyTree]
"""Maps (state, new parameters, aux) to the next state."""


class OpenStep(NamedTuple):
    """A step whose round is done, and whose update is still to come."""

    before: TrainingState
    round: Round
    began: float
    is_known_finite: bool
    """Whether the loss and the gradient have been found finite. Only a large state's are tested."""


class StepRecord(NamedTuple):
    """A step that has been taken."""

    before: TrainingState
    after: TrainingState
    prepared: PreparedProblem
    """The problem that the step computed."""
    sums: np.ndarray
    """The sums that the root decoded for the parameters of `before`."""
    metrics: Metrics


class Update(NamedTuple):
    """The result of applying the optimizer to a gradient."""

    params: PyTree
    optimizer_state: PyTree
    loss: jax.Array
    is_finite: ArrayLike  # whether the loss and the gradient were
    squared_norms: jax.Array | None = None  # of the gradient, the parameters and their change


def first_state(
    params: PyTree, optimizer: optax.GradientTransformation, state: PyTree = None
) -> TrainingState:
    """The training state before step 0."""
    # A Python float would change type at the first update, and so cause a second compilation.
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), params)
    return TrainingState(step=0, params=params, optimizer=optimizer.init(params), state=state)


class Stepper:
    """Takes steps of one round, whose means and update are one compiled pass over its sums.

    A step is a call of `begin` and one of `finish`.
    Between two steps, the caller may change the reducer's problem, and `total_steps` with it.
    """

    def __init__(
        self,
        reducer: Reducer,
        optimizer: optax.GradientTransformation,
        *,
        keywords: tuple[str, ...],
        total_steps: int,
        ties: Ties,
        next_state: NextState,
    ) -> None:
        self.reducer, self.total_steps = reducer, total_steps
        self._optimizer, self._keywords = optimizer, keywords
        self._next_state, self._squared_norms = next_state, jax.jit(partial(_squared_norms, ties))
        self._update = partial(_apply_optimizer, optimizer, keywords)
        self._measured_update = partial(_measured_update, self._update, self._squared_norms)
        self._updates = Recent[CompiledUpdate]()
        self._start_time: float | None = None
        self._latest: TrainingState | None = None
        self._has_warned = False
        # Under AllReduce: the parameters that the workers hold, and the problem that they are for.
        self._workers_copy: tuple[Problem, list[jax.Array]] | None = None
        self._was_edited = False

    def prepare(self, like: TrainingState, compile_more: Meanwhile) -> None:
        """Compile for states of these shapes, in the caller and on the workers.

        `compile_more` is the rest of the caller's compiling. It may be called twice.
        """
        reproducible = self.reducer.problem.reproducible
        with on_one_thread(reproducible):
            like = uncommitted(like) if reproducible else like

            def compile_here(prepared: PreparedProblem) -> None:
                self._compile(prepared, like)
                compile_more(prepared)

            optimizer = self._for_workers(like)
            prepared = self.reducer.prepare(like.params, like.state, optimizer, compile_here)
            self._compile(prepared, like)
        compile_more(prepared)

    def begin(self, state: TrainingState) -> OpenStep:
        """Run the round of the step that begins with `state`."""
        continues = state is self._latest
        reproducible = self.reducer.problem.reproducible
        with on_one_thread(reproducible):
            before = uncommitted(state) if reproducible and not continues else state
            began = self.reducer.now()
            round = self._round_for(before, continues)
            return OpenStep(before, round, began, self._is_known_finite(round, before))

    def finish(self, step: OpenStep, unused: Leaves) -> StepRecord:
        """Apply the optimizer.

        Args:
            unused: none, or the leaves of the optimizer state from the step before, if nothing
                else refers to them. They are overwritten, and the list is emptied.

        Raises:
            NotFinite: if the loss, the gradient or the last update is not finite.
        """
        before, round = step.before, step.round
        if step.is_known_finite:  # the comparison needs memory, and now there is only one state
            state_bytes = self._compiled(round.prepared, before).state_bytes
            if round.prepared.is_check_due:
                unused.clear()
                release_freed_memory(state_bytes)
            round.prepared.check_if_due(before.params, before.step, before.state)
            release_freed_memory(state_bytes)
        with on_one_thread(self.reducer.problem.reproducible):
            params, loss_state = round.prepared.after_forward(
                before.params, before.step, before.state
            )
            update, aux = self._apply(round, params, before, unused)
            self._check_finite(before, update)
            is_finite = np.asarray(update.is_finite)  # quicker than JAX's own conversion
            if not is_finite and same_values(params, update.params):  # the optimizer has skipped it
                update, loss_state = update._replace(params=before.params), before.state
            elif is_finite or all_finite(aux):
                loss_state = self._next_state(loss_state, update.params, aux)
            metrics = self._metrics(before.step, round, update, own_part(aux), step.began)
        if not step.is_known_finite:
            round.prepared.check_if_due(before.params, before.step, before.state)
        self._latest = TrainingState(
            before.step + 1, update.params, optimizer=update.optimizer_state, state=loss_state
        )
        return StepRecord(before, self._latest, round.prepared, round.sums, metrics)

    def _compile(self, prepared: PreparedProblem, like: TrainingState) -> None:
        self._compiled(prepared, like)

    def _round_for(self, state: TrainingState, continues: bool) -> Round:
        """The round at `state`. `continues` says whether that is the last step's, unedited."""
        return self.reducer.reduce(state.params, state.step, state.state, self._for_workers(state))

    def _is_known_finite(self, round: Round, state: TrainingState) -> bool:
        return self._compiled(round.prepared, state).is_known_finite(round.sums)

    def _apply(
        self, round: Round, params: PyTree, state: TrainingState, unused: Leaves
    ) -> tuple[Update, PyTree]:
        """The optimizer's update of `params` with that round's gradient, and the loss's aux."""
        compiled = self._compiled(round.prepared, state)
        update, aux = compiled(params, state.optimizer, round.sums, unused)
        if self.reducer.problem.scheme.nodes.uses_collectives:
            self._workers_copy = self.reducer.problem, jax.tree.leaves(update.params)
        return update, aux

    def _compiled(self, prepared: PreparedProblem, like: TrainingState) -> CompiledUpdate:
        """The update for this problem, which a callback may have changed."""
        return self._updates.get(
            prepared.version.code, lambda: CompiledUpdate(prepared, like, self._measured_update)
        )

    def _for_workers(self, state: TrainingState) -> OptimizerStep | None:
        """The optimizer's step if the scheme is AllReduce and its workers can apply it.

        Their copy of the parameters misses an edit that the caller makes, until a new problem
        replaces it. So from the first such edit on, the root sends every model.
        """
        problem = self.reducer.problem
        if not problem.scheme.nodes.uses_collectives:
            return None
        if self._workers_copy and self._workers_copy[0] is problem:
            leaves = jax.tree.leaves(state.params)
            self._was_edited |= any(map(operator.is_not, leaves, self._workers_copy[1]))
        # Only the caller knows the next state, and only the root turns binned sums into floats.
        has_state = problem.sent(state.state) is not None or problem.loss.properties.after_forward
        if self._was_edited or has_state or problem.reproducible:
            return None
        return OptimizerStep(self._update, state.optimizer, last_step=self.total_steps - 1)

    def _metrics(
        self, step: int, round: Round, update: Update, aux: PyTree, began: float
    ) -> Metrics:
        loss = float(np.asarray(update.loss))
        gradient, size, change = np.asarray(update.squared_norms).tolist()
        problem, now = self.reducer.problem, self.reducer.now()
        if self._start_time is None:
            self._start_time = began
        metrics: Metrics = {"step": step, "loss": loss, "gradient_norm": math.sqrt(gradient)}
        metrics |= {"round_seconds": now - began, "elapsed": now - self._start_time}
        metrics |= {"used": list(round.used), "decoding_error": 0.0, **round.metrics}
        if size:
            metrics["relative_change"] = change / size
        if problem.sampler.epochs:
            metrics["epoch"] = problem.sampler.epoch_position(step)[0]
        if not problem.scheme.exact:
            # The round left out some rows. `BatchLoss` gives the whole batch's loss and aux later.
            metrics |= {"loss": math.nan, "partial_loss": loss}
        elif aux is not None:
            metrics["aux"] = as_lists(aux)
        return metrics

    def _check_finite(self, before: TrainingState, update: Update) -> None:
        step = before.step
        if np.asarray(update.is_finite):
            # A bad update shows in the next step's loss, but the last step has no next one.
            if step < self.total_steps - 1 or all_finite(jax.device_get(update.params), np):
                return
        elif all_finite(update.params) and self._skips_bad_gradients(before):
            if not self._has_warned:
                log.warning("Step %d is not finite. The optimizer deals with such steps.", step)
            self._has_warned = True
            return
        raise _not_finite(step, float(update.loss), gradient_is_finite=bool(update.is_finite))

    def _skips_bad_gradients(self, state: TrainingState) -> bool:
        """Whether the optimizer keeps parameters finite on purpose, as `apply_if_finite` does."""
        if "value_fn" in self._keywords:
            return False
        trial = _apply_optimizer(
            self._optimizer,
            self._keywords,
            params=state.params,
            optimizer_state=state.optimizer,
            loss=jnp.nan,
            grads=jax.tree.map(lambda leaf: leaf * jnp.nan, state.params),
        )
        return bool(all_finite(trial.params))


class _CachedRound(NamedTuple):
    """A round, with the version of the objective and the parameters that it was for."""

    version: object
    params: PyTree
    round: Round


class LineSearchStepper(Stepper):
    """Takes steps in which the optimizer evaluates the objective, at one round for each point.

    A line search usually accepts the last point that it tried, so the next step reuses that round.
    """

    _cached: _CachedRound | None = None

    def _compile(self, prepared: PreparedProblem, like: TrainingState) -> None:
        pass  # its update runs outside `jit`

    def _for_workers(self, state: TrainingState) -> None:
        return None

    def _round_for(self, state: TrainingState, continues: bool) -> Round:
        if not continues:
            self._cached = None
        return self._round_at(state.params, state)

    def _is_known_finite(self, round: Round, state: TrainingState) -> bool:
        return False

    def _apply(
        self, round: Round, params: PyTree, state: TrainingState, unused: Leaves
    ) -> tuple[Update, PyTree]:
        def objective(point: PyTree) -> tuple[jax.Array, PyTree]:
            trial = self._round_at(point, state)
            loss, _, grads = trial.prepared.means(trial.sums)
            return loss, grads

        loss, aux, grads = round.prepared.means(round.sums)
        with jax.disable_jit():
            value_fn = differentiable(objective)
            update = self._update(params, state.optimizer, loss, grads, value_fn=value_fn)
        norms = self._squared_norms(params, state.optimizer, grads, update)
        return update._replace(squared_norms=norms), aux

    def _round_at(self, params: PyTree, state: TrainingState) -> Round:
        prepared = self.reducer.prepare(params, state.state)
        problem, cached = prepared.problem, self._cached
        varies_by_step = problem.draws or "step" in problem.loss.properties.takes
        varies_by_step |= problem.sent(state.state) is not None
        version = prepared.version, state.step if varies_by_step else 0
        if not (cached and cached.version == version and same_values(cached.params, params)):
            round = self.reducer.reduce(params, state.step, state.state)
            cached = self._cached = _CachedRound(version, params, round)
        return cached.round


def as_lists(aux: PyTree) -> PyTree:
    """The aux with Python numbers and lists in place of arrays, as the metrics hold it."""
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), aux)


def _measured_update(
    apply_optimizer: Callable[..., Update],
    squared_norms: Callable[..., jax.Array],
    params: PyTree,
    optimizer_state: PyTree,
    loss: ArrayLike,
    grads: PyTree,
) -> Update:
    update = apply_optimizer(params, optimizer_state, loss, grads)
    return update._replace(squared_norms=squared_norms(params, optimizer_state, grads, update))


def _squared_norms(
    ties: Ties, params: PyTree, optimizer_state: PyTree, grads: PyTree, update: Update
) -> jax.Array:
    old = evaluation_point(params, optimizer_state)
    new = evaluation_point(update.params, update.optimizer_state)
    sized = ties.summed(grads), *map(ties.without_copies, (old, optax.tree.sub(new, old)))
    return jnp.stack([squared_norm(tree) for tree in sized])


def _apply_optimizer(
    optimizer: optax.GradientTransformation,
    keywords: tuple[str, ...],
    params: PyTree,
    optimizer_state: PyTree,
    loss: ArrayLike,
    grads: PyTree,
    value_fn: Callable[[PyTree], jax.Array] | None = None,
) -> Update:
    """Update the parameters. `keywords` are those that the optimizer needs."""
    grads = jax.tree.map(jnp.conj, grads)  # optax descends along this, for complex parameters
    offered = {"value": loss, "grad": grads, "value_fn": value_fn}
    extra = {name: offered[name] for name in keywords}
    updates, optimizer_state = optimizer.update(grads, optimizer_state, params, **extra)
    params = optax.apply_updates(params, updates)
    return Update(
        params, optimizer_state, loss=jnp.asarray(loss), is_finite=all_finite((loss, grads))
    )


def _not_finite(step: int, loss: float, gradient_is_finite: bool) -> NotFinite:
    part = "update" if gradient_is_finite else "gradient" if math.isfinite(loss) else "loss"
    causes = (
        "Try a lower learning rate, gradient clipping, standardized features or float64."
        if step
        else "Look for NaN in the data, and for a log, root or division of zero in the loss."
    )
    return NotFinite(
        f"The {part} is not finite at step {step}. The last good parameters are kept. {causes}"
    )
