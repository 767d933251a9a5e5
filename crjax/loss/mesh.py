"""The devices of one worker, as the option `mesh` names them."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxlib import xla_client

from crjax.errors import InputError, whole_number
from crjax.loss.one_thread import uncommitted
from crjax.loss.traced_function import own_platform
from crjax.pytrees import Leaves, PyTree

ROW_AXIS = "data"
MOST_DEVICES = 256


@dataclass(frozen=True)
class WorkerMesh:
    """The named axes of a worker's devices. Without axes, it is JAX's default device.

    It holds no device, so it can be sent to another process, and used for tracing there.
    """

    axes: tuple[tuple[str, int], ...] = ()

    @classmethod
    def of(cls, option: object) -> "WorkerMesh":
        """The mesh that the option describes."""
        if option is None:
            return cls()
        if not isinstance(option, Mapping) or not all(isinstance(name, str) for name in option):
            raise InputError(
                f"mesh is {option!r:.60}. Give the size of each axis of a worker's devices, as in "
                "{'data': 2, 'model': 4}. For a jax.sharding.Mesh, pass its shape."
            )
        mesh = cls(tuple((x, whole_number(f"mesh.{x}", option[x], least=1)) for x in option))
        if mesh.size > MOST_DEVICES:
            raise InputError(
                f"mesh has {mesh.size:,} devices, and a worker can have {MOST_DEVICES}. It "
                "describes one worker's devices, and not those of all."
            )
        return mesh

    @property
    def size(self) -> int:
        return math.prod(size for _, size in self.axes)

    @property
    def row_parts(self) -> int:
        """The number of parts into which the rows of a chunk are split."""
        return dict(self.axes).get(ROW_AXIS, 1)

    @property
    def row_spec(self) -> PartitionSpec:
        return PartitionSpec(ROW_AXIS if self.row_parts > 1 else None)

    @property
    def devices(self) -> Sequence[jax.Device]:
        """This process's own devices if it has enough, and otherwise that many CPU devices."""
        own, default = jax.local_devices(), jax.config.values["jax_default_device"]
        own = own[own.index(default) :] if default in own else own
        return own[: self.size] if len(own) >= self.size else _cpu_devices(self.size)

    @property
    def platform(self) -> str:
        """The kind of those devices, as `jax.export` names it."""
        is_cpu = self.devices[0].platform == "cpu"
        return "cpu" if is_cpu else own_platform()

    def tracing(self) -> AbstractContextManager[object]:
        """The context in which the loss is traced, so that it can name the axes."""
        if not self.axes:
            return nullcontext()
        active = jax.sharding.get_abstract_mesh()
        if not (active.empty or (active.shape_tuple == self.axes and active.are_all_axes_auto)):
            raise InputError(
                f"jax.set_mesh has made {active} active, but the loss is traced under "
                f"mesh={dict(self.axes)}, whose axes are of the type Auto. Call crjax outside it."
            )
        return jax.sharding.use_abstract_mesh(self._abstract)

    def constrain(self, arrays: Leaves, specs: Sequence[PartitionSpec]) -> Leaves:
        """Under `jit`: the arrays, sharded as `specs` say."""
        if not self.axes:
            return arrays
        shardings = [NamedSharding(self._abstract, spec) for spec in specs]
        return jax.lax.with_sharding_constraint(arrays, shardings)

    def annotated(self, shapes: Leaves, specs: Sequence[PartitionSpec]) -> Leaves:
        """The shapes of arguments that are sharded as `specs` say, for a trace."""
        if not self.axes:
            return shapes
        pairs = zip(shapes, specs, strict=True)
        return [like.update(sharding=NamedSharding(self._abstract, spec)) for like, spec in pairs]

    def shardings(self, specs: Sequence[PartitionSpec]) -> list[jax.sharding.Sharding] | None:
        """The shardings on `devices`, or None for the default device."""
        return [NamedSharding(_concrete(self), spec) for spec in specs] if self.axes else None

    def active(self) -> AbstractContextManager[object]:
        """The context in which a jitted function that calls the loss runs on `devices`."""
        return jax.set_mesh(_concrete(self)) if self.axes else self.without_other_devices()

    def without_other_devices(self) -> AbstractContextManager[object]:
        """A context in which a worker with one device ignores a mesh that the user has set."""
        is_other = not self.axes and jax.sharding.get_abstract_mesh().size > 1
        return jax.set_mesh(None) if is_other else nullcontext()

    def running(self, jitted: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """A function that calls the loss, made to take and return arrays that are on no mesh."""
        if not self.axes:
            return jitted

        def run(*arguments: PyTree) -> PyTree:
            arguments = uncommitted(arguments)
            with self.active():
                results = jitted(*arguments)
            return uncommitted(results)

        return run

    @property
    def _abstract(self) -> AbstractMesh:
        # JAX treats two meshes as unequal if only one names a kind of device. So this one names it
        # if the user may have the same mesh, but not if CPU devices only replace the workers' own.
        concrete, active = _concrete(self), jax.sharding.get_abstract_mesh()
        if active == concrete.abstract_mesh or self.devices[0] in jax.local_devices():
            return concrete.abstract_mesh
        return AbstractMesh(concrete.axis_sizes, concrete.axis_names, concrete.axis_types)


@cache
def _concrete(mesh: WorkerMesh) -> Mesh:
    names, sizes = zip(*mesh.axes, strict=True)
    return jax.make_mesh(sizes, names, (AxisType.Auto,) * len(names), devices=mesh.devices)


@cache
def _cpu_devices(count: int) -> Sequence[jax.Device]:
    # JAX fixes its number of CPU devices when it starts, and has no public way to make more.
    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=count)
    return client.devices()
