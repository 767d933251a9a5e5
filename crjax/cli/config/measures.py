"""A config's `evaluate` and `callback`, which add the accuracies and the paper's error."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from flax import nnx

from crjax.cli.config.factories import import_named, user_error
from crjax.cli.config.schema import Config
from crjax.cli.config.user_models import Model
from crjax.errors import RunError, Stop
from crjax.files.prepare import Examples, Prepared
from crjax.loss.flax_models.split_model import model_part
from crjax.loss.mesh import WorkerMesh
from crjax.models import MODELS, predicted_class
from crjax.pytrees import PyTree
from crjax.rows.batches import take
from crjax.runs.state import Metrics
from crjax.training import interrupts

SLICE_ROWS = 2048  # predicted at a time, which bounds the memory


def make_evaluate(
    config: Config, data: Prepared, model: Model
) -> Callable[[PyTree, PyTree], Metrics] | None:
    """The function that gives a classifier's accuracies, and the metrics of the user's own."""
    own = _named(config.evaluate, "evaluate")
    splits = {"validation_accuracy": data.validation, "test_accuracy": data.test}
    held_out = {name: rows for name, rows in splits.items() if rows and data.classes is not None}

    def evaluate(params: PyTree, state: PyTree) -> Metrics:
        predict = model.predictor(params, state)
        if config.model.name in MODELS:  # a user's model may need the values of its arrays
            predict = partial(_jitted_call, predict)
        metrics = {name: _accuracy(predict, rows, config) for name, rows in held_out.items()}
        return metrics | (own(params, model_part(state)) if own else {})

    return evaluate if held_out or own else None


def make_callback(
    config: Config, data: Prepared, model: Model
) -> Callable[[Metrics, PyTree], None] | None:
    """The function that adds `normalized_error`, and calls the user's with the trained arrays."""
    own = _named(config.callback, "callback")
    is_linear = config.model.name == "linear" and not config.trainable
    truth = data.true_weights if is_linear else None

    def callback(metrics: Metrics, params: PyTree) -> None:
        if truth is not None:
            weights = np.ravel(params.kernel[...]) / data.scaling.get("scale", 1)
            metrics["normalized_error"] = float(np.sum((weights - truth) ** 2) / np.sum(truth**2))
        if own:
            trained = model.trained(params)
            try:
                own(metrics, trained)
            finally:
                if trained is not params:  # so that its edits count
                    nnx.update(params, trained)

    return callback if own or truth is not None else None


@jax.jit
def _jitted_call(module: Any, inputs: np.ndarray) -> jax.Array:
    return module(inputs)


def _accuracy(predict: Callable[[np.ndarray], jax.Array], rows: Examples, config: Config) -> float:
    mesh, size, correct = WorkerMesh.of(config.mesh), config.microbatch_size or SLICE_ROWS, 0
    for start in range(0, len(rows[0]), size):
        interrupts.check()  # so that the last checkpoint need not wait for this
        x, y = take(rows, slice(start, start + size))
        padded = np.resize(x, (len(x) + -len(x) % mesh.row_parts, *x.shape[1:]))
        outputs = np.asarray(mesh.running(predict)(padded))[: len(x)]
        correct += int(np.sum(predicted_class(outputs) == y))
    return correct / len(rows[0])


def _named(name: str | None, key: str) -> Callable[..., Any] | None:
    """The user's function, whose errors are reported in one line, with no traceback."""
    if name is None:
        return None
    function = import_named(name, key)

    def call(*arguments: object) -> object:
        try:
            return function(*arguments)
        except Stop:
            raise
        except Exception as error:
            raise RunError(str(user_error(f"The {key}", error))) from None

    return call
