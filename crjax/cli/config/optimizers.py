"""Building an optax optimizer from a config's `optimizer` block."""

import inspect
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import optax

from crjax.cli.config.factories import call, import_named
from crjax.cli.config.schema import OptimizerConfig
from crjax.errors import InputError, suggestion
from crjax.loss.checks.optimizers import extra_arguments
from crjax.pytrees import PyTree

DEFAULT_LEARNING_RATE = 0.1


def make_optimizer(config: OptimizerConfig, params: PyTree = None) -> optax.GradientTransformation:
    """The block's optimizer. If `params` or their shapes are given, a step is traced on them."""
    factory = _find(config.name, "optimizer.name", "sgd or adam", optax, optax.contrib)
    rate = inspect.signature(factory).parameters.get("learning_rate")
    if config.learning_rate is None and rate and rate.default is rate.empty:
        config.learning_rate = DEFAULT_LEARNING_RATE
    options = dict(config.options)
    if config.learning_rate is not None:
        options["learning_rate"] = learning_rate(config.learning_rate)
    optimizer = call(factory, "optimizer", options)
    if params is None:
        return optimizer
    try:
        extra_arguments(optimizer, params)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"The optimizer {config.name} cannot take a step with {config.options}: "
            f"{str(error).splitlines()[0]}. Check the optimizer block against optax's docs."
        ) from None
    return optimizer


def inverse_time(c1: float, c2: float) -> optax.Schedule:
    """The learning rate c₁ / (step + c₂), which the paper gives its SGD baseline."""
    if not (c1 >= 0 and c2 > 0):
        raise ValueError("c1 must be 0 or more, and c2 above 0")
    return lambda step: c1 / (step + c2)


def learning_rate(setting: Any) -> float | optax.Schedule:
    """The number or the schedule that the key `optimizer.learning_rate` describes."""
    if isinstance(setting, dict) and isinstance(setting.get("name"), str):
        name, block = setting["name"], "optimizer.learning_rate"
        options = {key: _step_keys(value) for key, value in setting.items() if key != "name"}
        if name == "inverse_time":
            return call(inverse_time, block, options)
        return call(
            _find(name, f"{block}.name", "linear_schedule", optax.schedules), block, options
        )
    if type(setting) not in (int, float) or not 0 <= setting < math.inf:
        raise InputError(
            f"optimizer.learning_rate is {setting!r}. Use a number, 0 or more, or a schedule such "
            "as {name: cosine_decay_schedule, init_value: 0.1, decay_steps: 100}."
        )
    return setting


def _step_keys(value: object) -> object:
    """Turn a dict's keys into steps, which JSON and overrides can only spell as text."""
    if not isinstance(value, dict):
        return value
    return {int(key) if str(key).isdigit() else key: item for key, item in value.items()}


def _find(name: str, key: str, examples: str, *modules: ModuleType) -> Callable[..., object]:
    """The function that `name`, the value of the config's `key`, means in these modules."""
    if ":" in name:
        return import_named(name, key)
    found = {n: f for m in modules[::-1] for n, f in vars(m).items() if inspect.isfunction(f)}
    for spelling in (name, f"{name}_schedule"):
        if spelling in found:
            return found[spelling]
    hint = suggestion(name, found, otherwise=f"Use one such as {examples}.")
    raise InputError(f"{key} {name!r} is not in optax. {hint}")
