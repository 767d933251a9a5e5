"""A config's data, model, loss and optimizer as objects. No rank has started yet."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import nnx

from crjax import models
from crjax.coding.groups import make_sampler
from crjax.coding.schemes import MasterWorker, Scheme
from crjax.config.adapters import Bound, Check, Model, adapt_loss, adapt_model
from crjax.config.factories import call, import_named, parameters_of, user_error
from crjax.config.model_size import require_room
from crjax.config.optimizers import make_optimizer
from crjax.config.schema import Config
from crjax.config.trainable import freeze_others
from crjax.data import builtin
from crjax.data.files.load import load_data
from crjax.data.prepare import Prepared, prepare
from crjax.data.public import SOURCES, read_public
from crjax.data.table import Table
from crjax.errors import InputError, suggestion
from crjax.gradient.inputs import Arguments
from crjax.gradient.layout import PyTree
from crjax.gradient.loss import Loss, Traits, pure, with_traits
from crjax.gradient.traces import hasty_jit
from crjax.modules.forward_pass import ForwardPass
from crjax.modules.statistics import moved
from crjax.reducers.problem import Problem
from crjax.training.evaluation_point import evaluation_point

DATA_SETS = ("digits", "synthetic", *SOURCES)
_CLASSIFIES = {"linear": False, "logistic": True}


@dataclass(frozen=True)
class Workload:
    data: Prepared
    notes: list[str]
    true_weights: np.ndarray | None
    model: Model
    loss_fn: Callable[..., jax.Array]
    penalty: Callable[[PyTree], Any] | None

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
    table, data = load_rows(config)
    name = config.model.name

    def check(params: PyTree) -> None:
        shapes = jax.eval_shape(lambda tree: tree, params)
        optimizer = make_optimizer(config.optimizer, shapes)
        state = jax.eval_shape(optimizer.init, shapes)
        require_room(shapes, state, workers_here)
        jax.eval_shape(evaluation_point, shapes, state)  # it may refuse

    module = _make_model(config, data, check)
    grouped = config.group_size is not None
    model = adapt_model(module, data.train[0][:1], config.seed, check, grouped)
    if config.trainable:
        model = freeze_others(model, module, config.trainable)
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
    penalty = partial(models.l2_penalty, l2=config.model.l2) if config.model.l2 else None
    return Workload(data, table.notes, table.true_weights, model, loss_fn, penalty)


def make_problem(config: Config, workload: Workload, scheme: Scheme) -> Problem:
    # A user's loss was checked with the workload, before any rank started.
    job = workload.loss_fn, workload.model, workload.data, scheme
    return _problem(config, *job, check_loss=False)


def load_rows(config: Config) -> tuple[Table, Prepared]:
    jax.config.update("jax_enable_x64", config.dtype == "float64")
    name = config.model.name
    if name not in models.MODELS and ":" not in name:
        raise InputError(f"model.name {name!r} is unknown. {suggestion(name, models.MODELS)}")
    if config.loss is not None and ":" not in config.loss:
        raise InputError(f"loss is {config.loss!r}. Name your function, as in my_module:my_loss.")
    table = _load_table(config)
    data = prepare(
        table,
        classify=_CLASSIFIES.get(name),
        rows=None if config.data.name == "synthetic" else config.data.rows,
        test_fraction=config.data.test_fraction,
        standardize=config.data.standardize,
        dtype=config.dtype,
        seed=config.seed,
        keep_integers=":" in name,  # they may be tokens
    )
    make_sampler(len(data.train[0]), config.batch_size, config.seed, config.group_size)
    return table, data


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
        problem.objective_for(model.arguments.params, model.arguments.state)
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
    )


def _load_table(config: Config) -> Table:
    data = config.data
    if data.name is None:
        assert data.path
        return load_data(data.path, **data.reading_options())
    if ":" in data.name:
        offered = {"seed": config.seed} | ({"path": data.path} if data.path else {})
        return _as_table(call(import_named(data.name, "data.name"), "data", {}, offered))
    if data.name not in DATA_SETS:
        raise InputError(f"data.name {data.name!r} is unknown. {suggestion(data.name, DATA_SETS)}")
    if data.name in SOURCES:
        return read_public(data.name, Path(data.path) if data.path else None)
    if data.path is not None:
        raise InputError(f"{data.name} is not read from a path. For your file, set data.name=null.")
    if data.name == "digits":
        return builtin.digits()
    data.rows, data.features = data.rows or 1000, data.features or 20
    return builtin.synthetic(data.rows, data.features, config.seed, config.dtype)


def _as_table(loaded: Any) -> Table:
    if isinstance(loaded, Table):
        return loaded
    if isinstance(loaded, Mapping):
        names = ("x", "y") if "x" in loaded else ("x_train", "y_train", "x_test", "y_test")
        loaded = [loaded[name] for name in names if name in loaded]
    if not isinstance(loaded, tuple | list) or len(loaded) not in (2, 4):
        raise InputError("The data's function must return (x, y) or (x, y, x_test, y_test).")
    x, y, *test = map(np.asarray, loaded)
    return Table(x, y, test[0], test[1]) if test else Table(x, y)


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
    compiled = hasty_jit(make)  # one compilation, and not one for each shape
    check(nnx.state(compiled.eval_shape(), nnx.Param))
    return compiled()
