"""A config's data, model and loss as objects. No rank has started yet."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from flax import nnx

from crjax import models
from crjax.cli.config.adapters import Bound, Check, Model, adapt_loss, adapt_model
from crjax.cli.config.factories import call, import_named, parameters_of, user_error
from crjax.cli.config.model_size import require_room
from crjax.cli.config.optimizers import make_optimizer
from crjax.cli.config.rows import load_rows
from crjax.cli.config.schema import Config
from crjax.cli.config.trainable import freeze_others
from crjax.coding.groups import make_sampler
from crjax.data.prepare import Prepared
from crjax.errors import InputError
from crjax.gradient.dataset import take
from crjax.gradient.flax_models.forward_pass import ForwardPass
from crjax.gradient.flax_models.statistics import moved
from crjax.gradient.inputs import Arguments
from crjax.gradient.jaxprs import unoptimized_jit
from crjax.gradient.layout import PyTree, leaf_name
from crjax.gradient.loss import Loss, Traits, pure, with_traits
from crjax.gradient.prepared import prepare
from crjax.gradient.problem import Problem
from crjax.schemes import MasterWorker, Scheme
from crjax.training.evaluation_point import evaluation_point
from crjax.training.options import RunOptions
from crjax.training.ties import Ties


@dataclass(frozen=True)
class Workload:
    data: Prepared
    notes: list[str]
    true_weights: np.ndarray | None
    model: Model
    loss_fn: Callable[..., jax.Array]
    penalty: Callable[[PyTree], Any] | None
    ties: Ties

    @property
    def params(self) -> PyTree:
        return self.model.arguments.params

    @property
    def state(self) -> PyTree:
        return self.model.arguments.state

    def follow(self, state: PyTree, params: PyTree, aux: PyTree) -> tuple[PyTree, None]:
        return None if state is None else moved(state, aux), None


def build_workload(config: Config, workers_here: int = 0) -> Workload:
    """Also fills in the config's defaults that depend on the data set or the model."""
    data, notes, true_weights = load_rows(config)
    config.sampling = run_options(config).sampling(config.sampling)
    drawing = config.batch_size, config.seed, config.group_size, config.sampling
    config.steps = run_options(config).total(make_sampler(len(data.train[0]), *drawing))
    name = config.model.name

    def check(params: PyTree) -> None:
        shapes = jax.eval_shape(lambda tree: tree, params)
        optimizer = make_optimizer(config.optimizer, shapes)
        state = jax.eval_shape(optimizer.init, shapes)
        require_room(shapes, state, workers_here)
        jax.eval_shape(evaluation_point, shapes, state)  # it may refuse

    module = _make_model(config, data, check)
    grouped = config.group_size is not None
    model = adapt_model(module, take(data.train, slice(1))[0], config.seed, check, grouped)
    ties = Ties.of(model.arguments.params)
    if config.trainable:
        model = freeze_others(model, module, config.trainable)
        _check_tied_alike(ties, trained=model.arguments.params)
    if ":" in name:
        check(model.arguments.params)
    row_loss = models.squared_error if data.classes is None else models.cross_entropy
    function = import_named(config.loss, "loss") if config.loss else row_loss
    if config.loss or ":" in name:
        model = _checked(config, function, model, data)
        loss_fn = adapt_loss(function, model, grouped)
    else:
        loss_fn = pure(adapt_loss(function, model, grouped))
    if ":" in name and isinstance(module, nnx.Module):
        _warn_of_lost_state(config, function, module, data)
    penalty = partial(_l2_penalty, ties=ties, l2=config.model.l2) if config.model.l2 else None
    return Workload(data, notes, true_weights, model, loss_fn, penalty, ties)


def make_problem(config: Config, workload: Workload, scheme: Scheme) -> Problem:
    # A user's loss was checked with the workload, before any rank started.
    job = workload.loss_fn, workload.model, workload.data, scheme
    return _problem(config, *job, check_loss=False)


def run_options(config: Config) -> RunOptions:
    steps = config.steps if config.epochs is None else None
    tensorboard = config.tensorboard and config.output is not None  # it may be yet to be named
    keeping = config.checkpoint_every, config.evaluate_every, tensorboard
    return RunOptions(steps, config.epochs, config.start, config.output, config.resume, *keeping)


def _l2_penalty(params: PyTree, ties: Ties, l2: float) -> jax.Array:
    return models.l2_penalty(ties.without_copies(params), l2)


def _check_tied_alike(ties: Ties, trained: PyTree) -> None:
    paths = dict(jax.tree.leaves_with_path(trained))
    for copy, first in ties.copies.items():
        if (copy in paths) != (first in paths):
            raise InputError(
                f"{leaf_name(first)} and {leaf_name(copy)} are one parameter, and trainable picks "
                "only one of the two. Name both, or neither."
            )


def _warn_of_lost_state(
    config: Config, function: Callable[..., Any], module: nnx.Module, data: Prepared
) -> None:
    def of_module(bound: nnx.Module, batch: Any, **given: Any) -> Any:
        model = Model(Arguments(None), lambda *_: Bound(bound))
        return adapt_loss(function, model, False)(nnx.state(bound, nnx.Param), batch, **given)

    loss_fn = with_traits(of_module, Traits(frozenset({"keys", "step"})))
    loss = Loss(loss_fn, False, 0, config.group_size)
    ForwardPass(loss, Arguments(module), data.train).warn_of_changes()


def _checked(config: Config, function: Callable[..., Any], model: Model, data: Prepared) -> Model:
    """The model in a form in which the loss can be split over workers."""
    loss_fn = adapt_loss(function, model, config.group_size is not None)
    try:
        problem = _problem(config, loss_fn, model, data, MasterWorker(1), check_loss=True)
        prepare(problem, model.arguments.params, model.arguments.state)
    except Exception as error:
        if model.arguments.frozen is not None:
            return _checked(config, function, model.closed(), data)
        if isinstance(error, InputError):
            raise
        raise user_error("The model or its loss", error) from None
    return model


def _problem(
    config: Config,
    loss_fn: Callable[..., Any],
    model: Model,
    data: Prepared,
    scheme: Scheme,
    check_loss: bool,
) -> Problem:
    return Problem(
        loss_fn,
        data.train,
        scheme,
        batch_size=config.batch_size,
        seed=config.seed,
        has_aux=model.arguments.state is not None,
        check_loss=check_loss,
        group_size=config.group_size,
        frozen=model.arguments.frozen,
        sampling=config.sampling,
        reproducible=config.reproducible,
    )


def _make_model(config: Config, data: Prepared, check: Check) -> Any:
    x, y = data.train
    classes = 0 if data.classes is None else len(data.classes)
    offered = {
        "features": math.prod(x.shape[1:]),
        "shape": x.shape[1:],
        "outputs": classes if classes > 2 else math.prod(y.shape[1:]),
        "classes": classes,
        "seed": config.seed,
        "dtype": np.dtype(config.dtype),
    }
    name = config.model.name
    factory = models.MODELS.get(name) or import_named(name, "model.name")
    for key, parameter in parameters_of(factory).items():
        if key not in offered and isinstance(parameter.default, int | float | str):
            config.model.options.setdefault(key, parameter.default)

    def make() -> Any:
        rngs = {"rngs": nnx.Rngs(config.seed)}
        return call(factory, "model", config.model.options, offered | rngs, ("name", "l2"))

    if name not in models.MODELS:
        return make()
    compiled = unoptimized_jit(make)  # one compilation, and not one for each shape
    check(nnx.state(compiled.eval_shape(), nnx.Param))
    return compiled()
