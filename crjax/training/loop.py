"""The one training loop, for every scheme."""

import math
import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from crjax.errors import NotFinite, log
from crjax.gradient.inputs import all_finite
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import OptimizerStep
from crjax.gradient.one_thread import on_one_thread, unpinned
from crjax.gradient.prepared import PreparedProblem
from crjax.gradient.problem import Problem
from crjax.runtime.reducer import Reducer, Round
from crjax.training.line_search import differentiable, extra_arguments, same_values

Penalty = Callable[[PyTree], Any]
Follow = Callable[[PyTree, PyTree, PyTree], tuple[PyTree, PyTree]]
"""From (state, new parameters, aux): the next state, and the aux that goes into the metrics."""


class State(NamedTuple):
    step: int  # the next one to take
    params: PyTree
    optimizer: PyTree
    state: PyTree = None  # the loss's


class Step(NamedTuple):
    before: State
    after: State
    prepared: PreparedProblem  # what the step computed
    sums: np.ndarray  # what the root decoded at `before`
    metrics: dict[str, Any]


def first_state(
    params: PyTree, optimizer: optax.GradientTransformation, state: PyTree = None
) -> State:
    # A Python float would change type at the first update, and so cause a second compilation.
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), params)
    return State(0, params, optimizer.init(params), state)


class Descent:
    """The steps up to `steps`. `penalty(params)` is added to the loss at the root.

    Between two steps, the caller may change `steps` together with the reducer's problem.
    """

    def __init__(
        self,
        reducer: Reducer,
        optimizer: optax.GradientTransformation,
        steps: int,
        penalty: Penalty | None = None,
        follow: Follow | None = None,
    ) -> None:
        self.reducer, self.steps = reducer, steps
        self._optimizer, self._penalty, self._follow = optimizer, penalty, follow
        self._began: float | None = None
        self._latest: State | None = None
        self._passed_over = False

    def prepare(self, like: State) -> PreparedProblem:
        extras = self._extras = extra_arguments(self._optimizer, like.params)
        update = partial(_update, self._optimizer, extras, self._penalty)
        self._take_step = (
            _Search(self.reducer, update, self._penalty)
            if "value_fn" in extras
            else _Plain(self.reducer, update, last_step=lambda: self.steps - 1)
        )
        with on_one_thread(reproducible := self.reducer.problem.reproducible):
            return self._take_step.prepare(unpinned(like) if reproducible else like)

    def step(self, state: State) -> Step:
        continues = state is self._latest
        if not continues and isinstance(self._take_step, _Search):
            self._take_step.forget()
        with on_one_thread(reproducible := self.reducer.problem.reproducible):
            step = self._step(unpinned(state) if reproducible and not continues else state)
        self._latest = step.after
        return step

    def _step(self, state: State) -> Step:
        step, round_began = state.step, self.reducer.now()
        self._began = round_began if self._began is None else self._began
        evaluation, (params, optimizer_state, loss, finite), aux = self._take_step(state)
        if not finite and _passes_over(self._optimizer, self._extras, state, params):
            if not self._passed_over:
                log.warning("Step %d is not finite. The optimizer deals with such steps.", step)
            self._passed_over = True
        elif not finite or (step == self.steps - 1 and not all_finite(jax.device_get(params), np)):
            raise _not_finite(step, float(loss), bool(finite))
        carried = state.state
        if self._follow:
            carried, aux = self._follow(carried, params, aux)
        metrics: dict[str, Any] = {"step": step, "loss": float(loss)}
        now = self.reducer.now()
        metrics |= {"round_seconds": now - round_began, "elapsed": now - self._began}
        metrics |= {"used": list(evaluation.used), **evaluation.metrics}
        if (sampler := self.reducer.problem.sampler).epochs:
            metrics["epoch"] = sampler.epoch_position(step)[0]
        if not self.reducer.problem.scheme.exact:
            # The round left out some rows. `BatchLoss` gives the whole batch's loss and aux later.
            metrics |= {"loss": math.nan, "partial_loss": float(loss)}
        elif aux is not None:
            metrics["aux"] = as_lists(aux)
        after = State(step + 1, params, optimizer_state, carried)
        return Step(state, after, evaluation.prepared, evaluation.sums, metrics)


def descend(
    reducer: Reducer, optimizer: optax.GradientTransformation, state: State, *options: Any
) -> Iterator[Step]:
    """All the steps of a `Descent` with these options."""
    descent = Descent(reducer, optimizer, *options)
    descent.prepare(state)
    while state.step < descent.steps:
        yield (step := descent.step(state))
        state = step.after


def as_lists(aux: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), aux)


def _passes_over(
    optimizer: optax.GradientTransformation, extras: tuple[str, ...], before: State, after: PyTree
) -> bool:
    """Whether the optimizer keeps parameters finite on purpose, as `apply_if_finite` does."""
    if "value_fn" in extras or not all_finite(after):
        return False
    spoilt = jax.tree.map(lambda leaf: leaf * jnp.nan, before.params)
    trial = _update(optimizer, extras, None, before.params, before.optimizer, jnp.nan, spoilt)
    return bool(all_finite(trial[0]))


class _Plain:
    """Steps of one round. Division, penalty and update are one pass over the sums."""

    def __init__(
        self, reducer: Reducer, update: Callable[..., Any], last_step: Callable[[], int]
    ) -> None:
        self._reducer, self._update, self._last_step = reducer, update, last_step
        self._code_version: int | None = None
        self._returned: tuple[Problem, list[jax.Array]] | None = None
        self._root_updates_alone = False

    def prepare(self, like: State) -> PreparedProblem:
        optimizer_step = OptimizerStep(self._update, like.optimizer, self._last_step())
        prepared = self._reducer.prepare(like.params, like.state, optimizer_step)
        self._compile(prepared, like)
        return prepared

    def _compile(self, prepared: PreparedProblem, like: State) -> None:
        """Between two steps, a callback may have given the reducer other work."""
        if prepared.version.code != self._code_version:

            @jax.jit
            def apply(params: PyTree, state: PyTree, sums: jax.Array) -> Any:
                loss, aux, grads = prepared.means(sums)
                return self._update(params, state, loss, grads), aux

            sums = np.empty(prepared.objective.message.size, prepared.objective.dtype)
            apply.lower(like.params, like.optimizer, sums).compile()
            self._code_version, self._apply = prepared.version.code, apply

    def __call__(self, state: State) -> tuple[Round, Any, PyTree]:
        round = self._reducer.reduce(state.params, state.step, state.state, self._stepper(state))
        self._compile(round.prepared, state)
        updated, aux = self._apply(state.params, state.optimizer, round.sums)
        if self._reducer.problem.scheme.nodes.uses_collectives:
            self._returned = self._reducer.problem, jax.tree.leaves(updated[0])
        return round, updated, aux

    def _stepper(self, state: State) -> OptimizerStep | None:
        """What AllReduce's workers need to update their own copy of the parameters.

        Their copy misses an edit that is made at the root, until a new problem replaces it. So
        from the first such edit on there is no optimizer_step, and the root sends every model.
        """
        if self._returned and self._returned[0] is self._reducer.problem:
            leaves = jax.tree.leaves(state.params)
            self._root_updates_alone |= any(map(operator.is_not, leaves, self._returned[1]))
        if self._root_updates_alone:
            return None
        return OptimizerStep(self._update, state.optimizer, self._last_step())


def _penalized(penalty: Penalty | None, params: PyTree, loss: Any, grads: PyTree) -> Any:
    if penalty is None:
        return loss, grads
    extra, extra_grads = jax.value_and_grad(penalty)(params)
    return loss + extra, jax.tree.map(jnp.add, grads, extra_grads)


def _update(
    optimizer: optax.GradientTransformation,
    extras: tuple[str, ...],
    penalty: Penalty | None,
    params: PyTree,
    state: PyTree,
    loss: Any,
    grads: PyTree,
    value_fn: Callable[[PyTree], Any] | None = None,
) -> tuple[PyTree, PyTree, Any, Any]:
    loss, grads = _penalized(penalty, params, loss, grads)
    grads = jax.tree.map(jnp.conj, grads)  # optax descends along this, for complex parameters
    known = {"value": loss, "grad": grads, "value_fn": value_fn}
    updates, state = optimizer.update(grads, state, params, **{n: known[n] for n in extras})
    return optax.apply_updates(params, updates), state, loss, all_finite((loss, grads))


def _not_finite(step: int, loss: float, gradient_finite: bool) -> NotFinite:
    part = "update" if gradient_finite else "gradient" if math.isfinite(loss) else "loss"
    causes = (
        "Try a lower learning rate, gradient clipping, standardized features or float64."
        if step
        else "Look for NaN in the data, and for a log, root or division of zero in the loss."
    )
    return NotFinite(
        f"The {part} is not finite at step {step}. The last good parameters are kept. {causes}"
    )


class _Search:
    """Steps with a line search. The point that it accepts is usually the last that it tried."""

    def __init__(self, reducer: Reducer, update: Callable[..., Any], penalty: Penalty | None):
        self._reducer, self._update, self._penalty = reducer, update, penalty
        self._last: tuple[Any, PyTree, Round] | None = None

    def prepare(self, like: State) -> PreparedProblem:
        return self._reducer.prepare(like.params, like.state)

    def forget(self) -> None:
        """Drop the last evaluation, which the next step would otherwise use again."""
        self._last = None

    def __call__(self, state: State) -> tuple[Round, Any, PyTree]:
        def objective(params: PyTree) -> tuple[Any, PyTree]:
            trial = self._evaluate(params, state)
            loss, _, grads = trial.prepared.means(trial.sums)
            return _penalized(self._penalty, params, loss, grads)

        round = self._evaluate(state.params, state)
        loss, aux, grads = round.prepared.means(round.sums)
        with jax.disable_jit():
            arguments = state.params, state.optimizer, loss, grads, differentiable(objective)
            return round, self._update(*arguments), aux

    def _evaluate(self, params: PyTree, at: State) -> Round:
        prepared = self._reducer.prepare(params, at.state)
        problem = prepared.problem
        varies = problem.draws or "step" in problem.loss.traits.takes
        varies |= problem.sent(at.state) is not None
        version = prepared.version, at.step if varies else 0
        if not (self._last and self._last[0] == version and same_values(self._last[1], params)):
            self._last = version, params, self._reducer.reduce(params, at.step, at.state)
        return self._last[2]
