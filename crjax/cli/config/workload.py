"""Building a config's data, model and loss, and checking them before any rank starts."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, cast

import jax
import numpy as np
from flax import nnx

from crjax import models
from crjax.cli.config import user_models
from crjax.cli.config.factories import call, import_named, parameters_of, user_error
from crjax.cli.config.optimizers import make_optimizer
from crjax.cli.config.rows import load_rows
from crjax.cli.config.schema import Config
from crjax.coding.groups import make_sampler
from crjax.data.prepare import Prepared
from crjax.errors import InputError
from crjax.gradient.dataset import take
from crjax.gradient.flax_models.nnx_models import NO_CHANGES
from crjax.gradient.flax_models.split_model import SplitModel
from crjax.gradient.jaxprs import unoptimized_jit
from crjax.gradient.layout import PyTree, leaf_name
from crjax.gradient.prepared import PreparedProblem, prepare
from crjax.gradient.problem import Problem
from crjax.host import machine
from crjax.host.memory import require_memory
from crjax.schemes import MasterWorker, Scheme
from crjax.training.optimizers import evaluation_point
from crjax.training.options import RunOptions, checked_output, checked_start
from crjax.training.step import Penalty
from crjax.training.ties import Ties


@dataclass(frozen=True)
class Workload:
    """What a config trains, whatever the scheme."""

    data: Prepared
    notes: list[str]
    """How the data file was read, for the run's header."""
    true_weights: np.ndarray | None
    """The weights from which synthetic data was made."""
    model: SplitModel
    loss_fn: Callable[..., jax.Array]
    """A function of the model's arrays."""
    penalty: Penalty | None
    ties: Ties
    checked: PreparedProblem | None = None
    """For the user's own model or loss: the problem as it was traced and checked."""

    @property
    def params(self) -> PyTree:
        """The trained parameters before step 0."""
        return self.model.arguments.params

    @property
    def state(self) -> PyTree:
        """The model's running statistics before step 0, or None."""
        return self.model.arguments.state


def build_workload(
    config: Config, scheme: Scheme | None = None, *, simulate: bool = True
) -> Workload:
    """Load the data and make the model, and fill in the config's defaults that depend on them.

    The user's own model or loss is checked under `scheme`, by default with a single worker. Unless
    `simulate`, the model must fit in memory beside the copies of the workers on this host.
    """
    data, notes, true_weights = load_rows(config)
    _resolve_length(config, rows=len(data.train[0]))
    is_own_model, grouped = ":" in config.model.name, config.group_size is not None
    scheme = scheme or MasterWorker(1)
    local_workers = 0 if simulate or config.hosts or machine.world_rank() else scheme.workers
    check_shapes = partial(_check_shapes, config, local_workers)
    module = _make_model(config, data, check_shapes)
    sample = take(data.train, slice(1))[0]
    whole = user_models.adapt_model(
        module, sample, seed=config.seed, check_shapes=check_shapes, grouped=grouped
    )
    ties, trained = Ties.of(whole.arguments.params), None
    if config.trainable:
        trained = user_models.trained_paths(config.trainable, module, whole.arguments.params)
        _check_tied_alike(ties, trained)
    row_loss = models.squared_error if data.classes is None else models.cross_entropy
    function = import_named(config.loss, "loss") if config.loss else row_loss
    penalty = partial(_l2_penalty, ties=ties, l2=config.model.l2) if config.model.l2 else None

    changes = NO_CHANGES
    if is_own_model:
        with _as_users_error():
            changes = user_models.forward_changes(function, module, data.train, config.group_size)

    def build(traced: bool) -> Workload:
        model = user_models.with_frozen(
            module, whole, trained=trained, traced=traced, changes=changes
        )
        return Workload(
            data=data,
            notes=notes,
            true_weights=true_weights,
            model=model,
            loss_fn=user_models.adapt_loss(function, model, grouped=grouped),
            penalty=penalty,
            ties=ties,
        )

    workload = build(traced=True)
    if not has_own_code(config):
        return workload
    if is_own_model:
        check_shapes(workload.params)
    try:
        workload = _with_checked_loss(config, workload, scheme, simulate)
    except InputError:
        if workload.model.arguments.frozen is None:
            raise
        # The model may need the values of a frozen array to be traced.
        workload = _with_checked_loss(config, build(traced=False), scheme, simulate)
    return workload


def has_own_code(config: Config) -> bool:
    """Whether the config names a model or a loss of the user's."""
    return bool(config.loss) or ":" in config.model.name


def make_problem(config: Config, workload: Workload, scheme: Scheme) -> Problem:
    """The workload under this scheme. The built-in models and losses need no checks."""
    return Problem(
        workload.loss_fn,
        workload.data.train,
        scheme,
        batch_size=config.batch_size,
        seed=config.seed,
        has_aux=workload.state is not None,
        check_loss=config.check_loss and has_own_code(config),
        group_size=config.group_size,
        frozen=workload.model.arguments.frozen,
        sampling=config.sampling,
        reproducible=config.reproducible,
    )


def run_options(config: Config) -> RunOptions:
    return RunOptions(
        steps=config.steps if config.epochs is None else None,
        epochs=config.epochs,
        start=checked_start(config.start),
        output=checked_output(config.output),
        resume=config.resume,
        checkpoint_every=config.checkpoint_every,
        evaluate_every=config.evaluate_every,
        tensorboard=config.tensorboard and config.output is not None,  # it may be yet to be named
    )


def _resolve_length(config: Config, rows: int) -> None:
    """Set the config's `sampling` and `steps`, which may follow from `epochs` or an earlier run."""
    options = run_options(config)
    config.sampling = cast(Literal["random", "epochs"] | None, options.sampling(config.sampling))
    sampler = make_sampler(
        rows,
        batch_size=config.batch_size,
        seed=config.seed,
        group_size=config.group_size,
        sampling=config.sampling,
    )
    config.steps = options.total_steps(sampler)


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
    jax.eval_shape(evaluation_point, shapes, state)  # it may refuse


def _bytes(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def _with_checked_loss(
    config: Config, workload: Workload, scheme: Scheme, simulate: bool
) -> Workload:
    """The workload with `checked` set, or an InputError if workers cannot share its loss."""
    with _as_users_error():
        problem = make_problem(config, workload, scheme)
        checked = prepare(problem, workload.params, workload.state, one_process=simulate)
    return replace(workload, checked=checked)


@contextmanager
def _as_users_error() -> Iterator[None]:
    """Report an exception in the user's model or loss as an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise user_error("The model or its loss", error) from None


def _l2_penalty(params: PyTree, ties: Ties, l2: float) -> jax.Array:
    return models.l2_penalty(ties.without_copies(params), l2)


def _check_tied_alike(ties: Ties, trained: set[str]) -> None:
    for copy, first in ties.copies.items():
        if (leaf_name(copy) in trained) != (leaf_name(first) in trained):
            raise InputError(
                f"{leaf_name(first)} and {leaf_name(copy)} are one parameter, and trainable picks "
                "only one of the two. Name both, or neither."
            )


def _make_model(config: Config, data: Prepared, check_shapes: Callable[[PyTree], None]) -> object:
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
        return make()
    compiled = unoptimized_jit(make)  # one compilation, and not one for each shape
    check_shapes(nnx.state(compiled.eval_shape(), nnx.Param))
    return compiled()
