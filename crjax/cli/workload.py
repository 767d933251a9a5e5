"""A config's data, model, loss and optimizer as objects. No rank has started yet."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from flax import nnx

from crjax import models
from crjax.cli.config import Config
from crjax.cli.factories import call, parameters_of
from crjax.cli.optimizers import make_optimizer
from crjax.data import builtin
from crjax.data.npz import read_npz
from crjax.data.prepare import Prepared, prepare
from crjax.data.public import SOURCES, read_public
from crjax.data.table import Table
from crjax.errors import InputError, suggestion
from crjax.gradient.layout import PyTree

DATA_SETS = ("digits", "synthetic", *SOURCES)
_CLASSIFIES = {"linear": False, "logistic": True}


@dataclass(frozen=True)
class Workload:
    data: Prepared
    notes: list[str]
    true_weights: np.ndarray | None
    params: PyTree
    predict: Callable[[PyTree, Any], jax.Array]
    loss_fn: Callable[..., jax.Array]
    penalty: Callable[[PyTree], Any] | None
    optimizer: optax.GradientTransformation


def build_workload(config: Config) -> Workload:
    """Also fills in the config's defaults that depend on the data set or the model."""
    jax.config.update("jax_enable_x64", config.dtype == "float64")
    name = config.model.name
    if name not in models.MODELS:
        raise InputError(f"model.name {name!r} is unknown. {suggestion(name, models.MODELS)}")
    table = _load_table(config)
    data = prepare(
        table,
        classify=_CLASSIFIES.get(name),
        rows=None if config.data.name == "synthetic" else config.data.rows,
        test_fraction=config.data.test_fraction,
        standardize=config.data.standardize,
        dtype=config.dtype,
        seed=config.seed,
    )
    graph, params = nnx.split(_make_model(config, data))
    row_loss = models.squared_error if data.classes is None else models.cross_entropy

    def predict(params: PyTree, x: Any) -> jax.Array:
        return nnx.merge(graph, params)(x)

    def loss_fn(params: PyTree, batch: Any) -> jax.Array:
        return row_loss(predict(params, batch[0]), batch[1])

    penalty = partial(models.l2_penalty, l2=config.model.l2) if config.model.l2 else None
    optimizer = make_optimizer(config.optimizer, params)
    return Workload(
        data, table.notes, table.true_weights, params, predict, loss_fn, penalty, optimizer
    )


def _load_table(config: Config) -> Table:
    data = config.data
    if data.name is None:
        assert data.path
        if not Path(data.path).is_file():
            raise InputError(f"There is no file {data.path}. Check data.path.")
        return read_npz(Path(data.path))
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


def _make_model(config: Config, data: Prepared) -> nnx.Module:
    x, y = data.train
    classes = 0 if data.classes is None else len(data.classes)
    offered = {
        "features": math.prod(x.shape[1:]),
        "shape": x.shape[1:],
        "outputs": classes if classes > 2 else math.prod(y.shape[1:]),
        "dtype": np.dtype(config.dtype),
        "rngs": nnx.Rngs(config.seed),
    }
    factory = models.MODELS[config.model.name]
    for key, parameter in parameters_of(factory).items():
        if parameter.default is not parameter.empty:
            config.model.options.setdefault(key, parameter.default)
    return call(factory, "model", config.model.options, offered, own_keys=("name", "l2"))
