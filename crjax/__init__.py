"""Distributed training that skips slow machines and keeps the exact gradient.

Names load on first use, so importing crjax starts neither MPI nor JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from crjax.host import machine as _machine
from crjax.runtime.launch import shutdown as _shutdown

if TYPE_CHECKING:
    from crjax.cluster import Cluster as Cluster
    from crjax.cluster import train as train
    from crjax.data.load import load_data as load_data
    from crjax.data.source import Source as Source
    from crjax.errors import InputError as InputError
    from crjax.errors import RunError as RunError
    from crjax.errors import Stop as Stop
    from crjax.errors import TooManyStragglers as TooManyStragglers
    from crjax.errors import WorkerError as WorkerError
    from crjax.gradient.weighted import Weighted as Weighted
    from crjax.runtime.local_reducer import coded_value_and_grad as coded_value_and_grad
    from crjax.schemes import AllReduce as AllReduce
    from crjax.schemes import CodedReduce as CodedReduce
    from crjax.schemes import GradientCoding as GradientCoding
    from crjax.schemes import HedgedReduce as HedgedReduce
    from crjax.schemes import IgnoreStragglers as IgnoreStragglers
    from crjax.schemes import MasterWorker as MasterWorker

__version__ = "0.1.0"

_MODULES = {
    "cluster": "Cluster train",
    "schemes": "AllReduce CodedReduce GradientCoding HedgedReduce IgnoreStragglers MasterWorker",
    "data.load": "load_data",
    "errors": "InputError RunError Stop TooManyStragglers WorkerError",
    "data.source": "Source",
    "gradient.weighted": "Weighted",
    "runtime.local_reducer": "coded_value_and_grad",
}
_MODULE_OF = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = list(_MODULE_OF)

# Under a launcher, a rank that fails must end the job even if it never reaches a `Cluster`.
if _machine.world_rank():
    _shutdown.install()


def __getattr__(name: str) -> Any:
    if name == "testing":
        return importlib.import_module("crjax.testing")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'crjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"crjax.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
