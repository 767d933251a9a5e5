"""Distributed training that skips slow machines and keeps the exact gradient.

Names load on first use, so importing crjax starts neither MPI nor JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from crjax.host import gpus as _gpus
from crjax.host import machine as _machine
from crjax.launch import shutdown as _shutdown

if TYPE_CHECKING:
    from crjax.cluster import Cluster as Cluster
    from crjax.cluster import train as train
    from crjax.coding.code_interface import Code as Code
    from crjax.collective.collective import Collective as Collective
    from crjax.errors import InputError as InputError
    from crjax.errors import RunError as RunError
    from crjax.errors import Stop as Stop
    from crjax.errors import TooManyStragglers as TooManyStragglers
    from crjax.errors import WorkerError as WorkerError
    from crjax.files.load import load_data as load_data
    from crjax.files.public import load_public_data as load_public_data
    from crjax.loss.weighted import Weighted as Weighted
    from crjax.reducers.local import coded_value_and_grad as coded_value_and_grad
    from crjax.rows.source import Source as Source
    from crjax.runs.drawing import plot as plot
    from crjax.runs.loading import load_run as load_run
    from crjax.schemes import AllReduce as AllReduce
    from crjax.schemes import CodedReduce as CodedReduce
    from crjax.schemes import GradientCoding as GradientCoding
    from crjax.schemes import HedgedReduce as HedgedReduce
    from crjax.schemes import IgnoreStragglers as IgnoreStragglers
    from crjax.schemes import MasterWorker as MasterWorker
    from crjax.schemes import Scheme as Scheme
    from crjax.simulation.planner import plan as plan
    from crjax.simulation.planner import round_times as round_times
    from crjax.simulation.timing import TimeModel as TimeModel
    from crjax.training.simulated import simulate as simulate

__version__ = "0.2.0.dev0"

_MODULES = {
    "cluster": "Cluster train",
    "coding.code_interface": "Code",
    "collective.collective": "Collective",
    "errors": "InputError RunError Stop TooManyStragglers WorkerError",
    "files.load": "load_data",
    "files.public": "load_public_data",
    "loss.weighted": "Weighted",
    "reducers.local": "coded_value_and_grad",
    "rows.source": "Source",
    "runs.drawing": "plot",
    "runs.loading": "load_run",
    "schemes": (
        "AllReduce CodedReduce GradientCoding HedgedReduce IgnoreStragglers MasterWorker Scheme"
    ),
    "simulation.planner": "plan round_times",
    "simulation.timing": "TimeModel",
    "training.simulated": "simulate",
}
_MODULE_OF = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = list(_MODULE_OF)

# Now, since a program may compute with JAX before it starts workers on the same GPUs.
_gpus.avoid_preallocation()

# Under a launcher, a rank that fails must end the job even if it never reaches a `Cluster`.
if _machine.world_rank():
    _shutdown.install()


def __getattr__(name: str) -> Any:
    if name in ("testing", "codes"):
        return importlib.import_module(f"crjax.{name}")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'crjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"crjax.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
