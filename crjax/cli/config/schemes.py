"""Building a scheme and a time model from a config's `scheme`, `delays` and `network` blocks."""

import inspect

from crjax import schemes
from crjax.cli.config.schema import Config, SchemeConfig
from crjax.host import machine
from crjax.simulation.delays import read_delays
from crjax.simulation.timing import TimeModel

_SCHEMES = (
    schemes.CodedReduce,
    schemes.HedgedReduce,
    schemes.GradientCoding,
    schemes.MasterWorker,
    schemes.AllReduce,
    schemes.IgnoreStragglers,
)


def build_scheme(config: Config) -> schemes.Scheme:
    """The config's scheme. It also fills in the `scheme` block, and checks `delays` against it."""
    scheme = scheme_from(config.scheme)
    config.scheme = SchemeConfig(**scheme.to_config())
    read_delays(config.delays, scheme.workers)
    return scheme.with_plain_sums() if config.reproducible else scheme


def scheme_from(block: SchemeConfig) -> schemes.Scheme:
    """The scheme that a block names, built from those of its keys that the scheme takes."""
    given = {key: value for key, value in block if value is not None}
    (kind,) = (kind for kind in _SCHEMES if kind.name == block.name)
    taken = {key: given[key] for key in inspect.signature(kind).parameters if key in given}
    return kind(**taken | ({} if "depth" in taken else {"workers": count_workers(block)}))


def count_workers(block: SchemeConfig) -> int:
    """The number of workers: as given, or else that of the launcher's ranks or of the tree."""
    if block.workers is not None:
        return block.workers
    if block.depth is None and (place := machine.world_rank()) and place.size > 1:
        return place.size - 1
    tree = block.model_dump(exclude_none=True, include={"fanout", "depth"})
    return schemes.CodedReduce(**tree, stragglers=0).workers


def time_model(config: Config, workers: int) -> TimeModel:
    """The simulator's model of computing and message times."""
    delays = read_delays(config.delays, workers)
    return TimeModel(delays, **config.network.model_dump(), seed=config.seed)
