"""Building a scheme and a time model from a config's `scheme`, `delays` and `network` blocks."""

import inspect
import re

from crjax import codes, schemes
from crjax.cli.config.factories import call, import_named
from crjax.cli.config.schema import Config, SchemeConfig
from crjax.coding.code_interface import Code
from crjax.coding.parent_codes import CODES
from crjax.errors import InputError, suggestion
from crjax.host import machine
from crjax.simulation.delays import read_delays
from crjax.simulation.timing import TimeModel

_SHIPPED_CODES = {re.sub(r"\B([A-Z])", r"_\1", x).lower(): getattr(codes, x) for x in codes.__all__}


def build_scheme(config: Config) -> schemes.Scheme:
    """The config's scheme. It also fills in the `scheme` block, and checks `delays` against it."""
    scheme = scheme_from(config.scheme)
    config.scheme = block_of(scheme, config.scheme)
    read_delays(config.delays, scheme.workers)
    return scheme.with_plain_sums() if config.reproducible else scheme


def block_of(scheme: schemes.Scheme, given: SchemeConfig) -> SchemeConfig:
    """The scheme's block. A custom code keeps the name under which `given` has found it."""
    code = {"code": given.code} if scheme.has_custom_code else {}
    return SchemeConfig(**scheme.to_config() | code)


def scheme_from(block: SchemeConfig) -> schemes.Scheme:
    """The scheme that a block names, built from those of its keys that the scheme takes."""
    given = {key: value for key, value in block if value is not None}
    kind = schemes.SCHEMES[block.name]
    taken = {key: given[key] for key in inspect.signature(kind).parameters if key in given}
    if "code" in taken:
        taken["code"] = _code_from(taken["code"])
    if "depth" not in taken:
        taken["workers"] = count_workers(block)
    return kind(**taken)


def _code_from(value: object) -> object:
    """What the value of `scheme.code` stands for, as a scheme takes it."""
    if not isinstance(value, str | dict):
        return value
    options = {"name": value} if isinstance(value, str) else dict(value)
    name = options.pop("name")
    if name in CODES:
        if options:
            raise InputError(
                f"The code {name} takes no arguments. Remove scheme.code.{min(options)}."
            )
        return name
    if ":" not in name and name not in _SHIPPED_CODES:
        choices = [*CODES, *_SHIPPED_CODES, "my_module:MyCode"]
        raise InputError(f"scheme.code {name!r} is unknown. {suggestion(name, choices)}")
    factory = _SHIPPED_CODES.get(name) or import_named(name, "scheme.code")
    code = call(factory, "scheme.code", options)
    if not isinstance(code, Code):
        raise InputError(f"scheme.code names {name}, which is no subclass of crjax.Code.")
    return code


def count_workers(block: SchemeConfig) -> int:
    """The number of workers: as given, or else that of the launcher's ranks or of the tree."""
    if block.workers is not None:
        return block.workers
    place = machine.world_rank()
    if block.depth is None and place and place.size > 1:
        return place.size - 1
    tree = block.model_dump(exclude_none=True, include={"fanout", "depth"})
    return schemes.CodedReduce(**tree, stragglers=0).workers


def time_model(config: Config, workers: int) -> TimeModel:
    """The simulator's model of computing and message times."""
    delays = read_delays(config.delays, workers)
    return TimeModel(
        delays,
        config.network.model_dump(),
        seed=config.seed,
        timeout_seconds=config.timeout_seconds,
    )
