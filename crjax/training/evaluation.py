"""What the caller measures beside the rounds: validation, and checks on a step's whole batch."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from crjax.errors import InputError
from crjax.loss.chunk_sizes import DeviceMemory
from crjax.loss.chunks import Chunker
from crjax.loss.flax_models.split_model import own_part
from crjax.loss.inputs import Arguments
from crjax.loss.layout import widened
from crjax.loss.objective import Objective
from crjax.loss.prepared import PreparedProblem
from crjax.loss.problem import Problem
from crjax.loss.program import shapes_for_rows
from crjax.loss.recent import Recent
from crjax.loss.reference import Verifier
from crjax.pytrees import Leaves, PyTree, plain_leaves
from crjax.rows.batches import as_rows, matching_columns
from crjax.rows.supply import SelectedRows
from crjax.runs.optimizer_state import evaluation_point
from crjax.runs.state import Metrics, TrainingState
from crjax.runs.trace_digest import trace_digest
from crjax.training.metrics_writer import IsWanted, Measurement
from crjax.training.step import StepRecord, as_lists

_CHUNKS_AT_A_TIME = 64  # so that no array has an entry for each row of a source


class Evaluator:
    """Runs an objective's forward pass over up to `max_rows` rows, a chunk at a time.

    It compiles at once, for inputs like `leaves` and `data`, so that no step has to wait for that.
    """

    def __init__(self, objective: Objective, leaves: Leaves, data: PyTree, max_rows: int) -> None:
        mesh = objective.loss.mesh
        shapes = shapes_for_rows(objective, max_rows, DeviceMemory.of(mesh.devices))
        self._objective, self._shardings = objective, mesh.shardings(objective.specs)
        self._sums = jax.jit(lambda *inputs: objective.sums(*inputs)[0])
        self._chunker, self.chunk_rows = Chunker(shapes), shapes.lengths[0]
        leaves = self._on_devices(leaves)
        for kind in shapes.kinds:
            with mesh.active():
                self._sums.lower(leaves, np.uint32(0), *self._chunker.example(data, kind)).compile()

    def _on_devices(self, leaves: Leaves) -> Leaves:
        # Arrays can change over to other devices only through the host.
        return jax.device_put(
            jax.device_get(leaves) if self._shardings else leaves, self._shardings
        )

    def means(
        self,
        leaves: Leaves,
        step: int,
        data: PyTree,
        parts: Iterable[np.ndarray],
        is_wanted: IsWanted,
    ) -> tuple[float, PyTree] | None:
        """The mean loss and aux, or None if the measurement is cancelled.

        `leaves` are the objective's inputs. Each of `parts` lists rows of `data`, in whole groups.
        """
        leaves, columns = self._on_devices(leaves), jax.tree.leaves(data)
        total: list[np.ndarray] = []
        row_count = 0
        for rows in parts:
            row_count += len(rows)
            picked = SelectedRows(columns, indices=rows, ids=rows, weights=np.ones(len(rows)))
            for chunk in self._chunker.chunks(picked):
                if not is_wanted():
                    return None
                with self._objective.loss.mesh.active():
                    sums = [*map(widened, self._sums(leaves, np.uint32(step), *chunk))]
                total = [*map(np.add, total, sums)] if total else sums
        with np.errstate(invalid="ignore", divide="ignore"):  # weights may add up to 0
            loss, aux = self._objective.outputs(total, row_count)
        return float(loss), aux


class GradientError:
    """Measures `gradient_error`: the distance of a step's gradient from `jax.grad`'s."""

    _prepared: PreparedProblem | None = None

    def measurement(self, step: StepRecord) -> Measurement:
        if step.prepared is not self._prepared:
            self._prepared, self._verifier = step.prepared, Verifier(step.prepared)
        verifier, before = self._verifier, step.before

        def measure(is_wanted: IsWanted) -> Metrics:
            grads = step.prepared.means(step.sums)[2]
            state = step.prepared.problem.sent(before.state)
            return {
                "gradient_error": verifier.gradient_error(before.params, grads, before.step, state)
            }

        return measure


class BatchLoss:
    """Measures `loss` and `aux` over a step's whole batch, for a scheme that leaves out rows."""

    def __init__(self) -> None:
        self._evaluators: Recent[Evaluator] = Recent()

    def prepare(self, prepared: PreparedProblem, like: TrainingState) -> Evaluator:
        """Compile for this problem, unless that is done."""
        problem = prepared.problem
        leaves = _input_leaves(problem, like.params, like.state)
        compile = partial(
            Evaluator, prepared.objective, leaves, prepared.data, problem.sampler.size
        )
        return self._evaluators.get(prepared.version.code, compile)

    def measurement(self, step: StepRecord) -> Measurement:
        """The work of measuring the batch at the parameters from before this step."""
        evaluator, before = self.prepare(step.prepared, step.before), step.before
        problem, data = step.prepared.problem, step.prepared.data

        def measure(is_wanted: IsWanted) -> Metrics:
            rows = problem.sampler.ids(problem.sampler.draw(before.step))
            leaves = _input_leaves(problem, before.params, before.state)
            if (means := evaluator.means(leaves, before.step, data, [rows], is_wanted)) is None:
                return {}
            loss, aux = means[0], own_part(means[1])
            return {"loss": loss} | ({} if aux is None else {"aux": as_lists(aux)})

        return measure


class Validation:
    """Measures `validation_loss` and `validation_aux` on held-out rows, in evaluation mode.

    A group consists of consecutive rows.
    """

    def __init__(self, data: PyTree) -> None:
        self._given = data
        self._evaluators: Recent[Evaluator] = Recent()
        self._prepared: PreparedProblem | None = None
        self._training_data: PyTree = None

    def prepare(self, prepared: PreparedProblem, like: TrainingState) -> None:
        """Compile for this problem, unless that is done."""
        if prepared is self._prepared:
            return
        problem = prepared.problem
        if problem.data is not self._training_data:  # its columns may be in another order
            self._given = matching_columns(self._given, problem.data)
            self._training_data = problem.data
        data = as_rows(self._given, by_name=prepared.by_name, name="validation")[0]
        objective = _validation_objective(prepared, like, data)
        leaves = _input_leaves(problem, evaluation_point(like.params, like.optimizer), like.state)
        # The version does not cover what the loss does only in evaluation mode.
        key = prepared.version.code, trace_digest(objective.jaxpr)
        compile = partial(Evaluator, objective, leaves, data, max_rows=_row_count(data))
        self._evaluator, self._data = self._evaluators.get(key, compile), data
        self._prepared = prepared

    def measurement(self, step: StepRecord, point: PyTree, state: PyTree) -> Measurement:
        """The work of validating the parameters and the state that this step ends with."""
        self.prepare(step.prepared, step.after)
        evaluator, data, number = self._evaluator, self._data, step.before.step
        leaves = _input_leaves(step.prepared.problem, point, state)

        def measure(is_wanted: IsWanted) -> Metrics:
            rows, stride = _row_count(data), _CHUNKS_AT_A_TIME * evaluator.chunk_rows
            parts = (np.arange(at, min(at + stride, rows)) for at in range(0, rows, stride))
            if (means := evaluator.means(leaves, number, data, parts, is_wanted)) is None:
                return {}
            metrics, aux = {"validation_loss": means[0]}, own_part(means[1])
            return metrics | ({} if aux is None else {"validation_aux": as_lists(aux)})

        return measure


def user_measurement(
    evaluate: Callable[[PyTree, PyTree], Mapping[str, Any]],
    params: PyTree,
    state: PyTree,
    line: Metrics,
) -> Measurement:
    """The work of the option `evaluate`, which adds to this line of metrics."""

    def measure(is_wanted: IsWanted) -> Metrics:
        if not isinstance(metrics := evaluate(params, state), Mapping):
            raise InputError(f"evaluate returned {metrics!r:.60}. Return a dict of metrics.")
        if taken := sorted(metrics.keys() & line.keys()):
            raise InputError(f"evaluate returned {taken[0]}, which is one of crjax's. Rename it.")
        return dict(metrics)

    return measure


def _validation_objective(
    prepared: PreparedProblem, like: TrainingState, data: PyTree
) -> Objective:
    if len({jax.tree.structure(data), jax.tree.structure(prepared.data)}) > 1:
        raise InputError(
            f"validation has the structure {jax.tree.structure(data)}, and data "
            f"{jax.tree.structure(prepared.data)}. Give both in the same form."
        )
    problem, rows = prepared.problem, _row_count(data)
    loss = problem.loss
    loss = replace(loss, function=loss.properties.for_validation or loss.function, training=False)
    arguments = Arguments(like.params, state=problem.sent(like.state), frozen=problem.frozen)
    try:
        return Objective(
            loss,
            arguments,
            data,
            batch_sizes=[rows],
            copies=prepared.objective.copies,
            sharding=problem.sharding,
            microbatch_size=problem.microbatch_size,
        )
    except Exception as error:
        error.add_note("That was for the rows of validation.")
        raise


def _row_count(data: PyTree) -> int:
    return len(jax.tree.leaves(data)[0])


def _input_leaves(problem: Problem, params: PyTree, state: PyTree) -> Leaves:
    return plain_leaves((params, problem.sent(state))) + problem.frozen_leaves
