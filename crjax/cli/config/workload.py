"""Building the arguments of `crjax.train` from a config."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import nnx
from jax.sharding import PartitionSpec

from crjax import models
from crjax.cli.config.factories import call, import_named, parameters_of, user_error, user_files
from crjax.cli.config.loading import dump_config
from crjax.cli.config.measures import make_callback, make_evaluate
from crjax.cli.config.optimizers import make_optimizer
from crjax.cli.config.rows import load_rows
from crjax.cli.config.schema import Config
from crjax.cli.config.schemes import build_scheme
from crjax.cli.config.user_models import Model, make_model
from crjax.errors import InputError
from crjax.files.prepare import Prepared
from crjax.host import machine
from crjax.host.memory import require_memory
from crjax.loss.jaxprs import unoptimized_jit
from crjax.loss.problem import Problem
from crjax.options import DEFAULT_STEPS, ProblemOptions, RunOptions, TrainOptions, pick
from crjax.pytrees import PyTree
from crjax.reducers.reducer import Reducer
from crjax.rows.batches import take
from crjax.runs.folder import read_npz
from crjax.runs.identity import RunDescription
from crjax.schemes import Scheme
from crjax.training.options import CheckedOptions
from crjax.training.trainer import Trainer


@dataclass(frozen=True)
class Workload:
    """A config with its defaults filled in, and its data, model and scheme."""

    config: Config
    data: Prepared
    model: Model
    scheme: Scheme
    modules: dict[str, Path]
    """The user's modules that these come from."""

    @property
    def has_own_code(self) -> bool:
        """Whether the config names a model or a loss of the user's."""
        return bool(self.config.loss) or ":" in self.config.model.name

    def problem(self) -> Problem:
        """What the ranks compute. The built-in models and losses need no checks."""
        options = pick(ProblemOptions, dict(self.config) | self.model.options)
        options["check_loss"] &= self.has_own_code
        if specs := self.config.sharding:
            options["sharding"] = {path: PartitionSpec(*axes) for path, axes in specs.items()}
        return Problem(self.model.loss_fn, self.data.train, self.scheme, **options)

    def trainer(self, reducer: Reducer, **changes: Any) -> Trainer:
        """The config's run on a reducer of `problem()`, with some options of `train` changed."""
        config, data, model = self.config, self.data, self.model
        options = pick(RunOptions, dict(config)) | pick(TrainOptions, model.options)
        options |= {
            "output": config.output,
            "start": config.start,
            "validation": data.validation,
            "evaluate": make_evaluate(config, data, model),
            "callback": make_callback(config, data, model),
        }
        optimizer = make_optimizer(config.optimizer)
        start = read_npz(Path(config.start, "params.npz")) if config.start else None
        others = {"test rows": data.test, "parameters to start from": start}
        modules = self.modules | user_files()
        keys = config.model_dump(mode="json", include={"model", "loss", "dtype"})
        keys |= config.model_dump(include={"group_size", "trainable"}, exclude_none=True)
        description = RunDescription(
            model=keys.pop("model") | keys,
            others={name: arrays for name, arrays in others.items() if arrays},
            config=dump_config(config.model_copy(update={"resume": False})),
            preprocessing=data.scaling
            | ({} if data.classes is None else {"classes": data.classes}),
            features=data.feature_names,
            modules={f"{name.replace('.', '/')}.py": x for name, x in modules.items()},
        )
        return Trainer(reducer, model.params, optimizer, description, **options | changes)


def build_workload(config: Config, *, simulate: bool = True) -> Workload:
    """Load the data and make the model, and fill in the config's defaults that depend on them.

    Unless `simulate`, the model must fit in memory beside the copies of the workers on this host.
    """
    scheme = build_scheme(config)
    length = {key: getattr(config, key) for key in ("steps", "epochs", "resume", "output", "start")}
    config.sampling = CheckedOptions(**length).sampling(config.sampling)  # type: ignore[assignment]
    if config.steps is None and config.epochs is None:
        config.steps = DEFAULT_STEPS
    data = load_rows(config)
    local_workers = 0 if simulate or config.hosts or machine.world_rank() else scheme.workers
    check_shapes = partial(_check_shapes, config, local_workers)
    module = _make_module(config, data, check_shapes)
    row_loss = models.squared_error if data.classes is None else models.cross_entropy
    function = import_named(config.loss, "loss") if config.loss else row_loss
    try:
        model = make_model(config, module, function, take(data.train, slice(1))[0], check_shapes)
    except InputError:
        raise
    except Exception as error:
        raise user_error("The model", error) from None
    if ":" in config.model.name:
        check_shapes(model.trained(model.params))
    return Workload(config, data, model, scheme, user_files())


def _check_shapes(config: Config, local_workers: int, params: PyTree) -> None:
    """Refuse parameters that the optimizer cannot train, or that a run could not hold in memory."""
    shapes = jax.eval_shape(lambda tree: tree, params)
    state = jax.eval_shape(make_optimizer(config.optimizer, shapes).init, shapes)
    size = _bytes(shapes)
    # The root holds the first parameters, a gradient, and the whole state before and after a step.
    root = 2 * size + 2 * (size + _bytes(state))
    count = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))
    holders = f"the root and {local_workers} workers hold" if local_workers else "a run holds"
    require_memory(
        root + 2 * size * local_workers,  # a model and a gradient each
        f"The model's {count:,} parameters, with the copies and optimizer state that {holders},",
        "Make the model smaller, as with model.hidden.",
    )


def _bytes(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def _make_module(config: Config, data: Prepared, check_shapes: Callable[[PyTree], None]) -> object:
    """Call the function that `model.name` names, and add its defaults to the config."""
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

    def make() -> object:
        rngs = {"rngs": nnx.Rngs(config.seed)}
        return call(factory, "model", config.model.options, offered | rngs, ("name", "l2"))

    if name not in models.MODELS:
        with nnx.use_eager_sharding(False):  # only the workers have the devices that it may name
            return make()
    compiled = unoptimized_jit(make)  # one compilation, and not one for each shape
    check_shapes(nnx.state(compiled.eval_shape(), nnx.Param))
    return compiled()
