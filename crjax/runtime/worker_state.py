"""All that a worker holds for one job, which it builds from the root's uploads."""

import copy
import socket
from typing import Self

import jax

from crjax.errors import Disagreement
from crjax.host import machine
from crjax.host.gpus import take_gpus
from crjax.loss.chunk_sizes import DeviceMemory
from crjax.loss.mesh import WorkerMesh
from crjax.loss.traced_function import own_platform
from crjax.protocol.messages import Readiness
from crjax.protocol.node import Link, WorkerNode
from crjax.protocol.transport import Transport
from crjax.pytrees import PyTree
from crjax.rows.batches import as_rows
from crjax.runtime.arithmetic import CompiledArithmetic, settle_transport
from crjax.runtime.computation import Computation
from crjax.runtime.job import Job, JobCode, Upload
from crjax.runtime.shard_store import ShardStore


class WorkerState:
    """A worker's rows, frozen arrays and compiled code.

    Args:
        script_data: what this rank's own script has passed as data, under a launcher.
    """

    job: Job
    _code: JobCode

    def __init__(self, transport: Transport, script_data: PyTree = None) -> None:
        self._transport, self._script_data = transport, script_data
        self._arithmetic = CompiledArithmetic(transport)
        self.store = ShardStore()
        self.computation: Computation | None = None
        """None before the job has come, and after an exception. The node then only relays."""

    def successor(self) -> Self:
        """The state for the next job, which keeps whatever that job's uploads do not replace."""
        other = copy.copy(self)
        other.store, other.computation = copy.copy(self.store), None
        return other

    def take(self, upload: Upload) -> Readiness | None:
        """Take an upload's content. A job comes last."""
        if isinstance(upload, Job):
            assert not self.store.missing_rows, "the job's rows have not all come"
            self.job = upload
            return self.prepare(upload)
        if callable(upload):
            upload()
        else:
            self.store.update(upload)
        return None

    def prepare(self, job: Job) -> Readiness:
        """Load the job's program and compile it, unless this worker has to refuse the job."""
        take_gpus(machine.host_rank().rank, job.mesh.size)
        if lack := _too_few_devices(job.mesh):
            return Readiness(lack_of_devices=f"on the host {socket.gethostname()}, {lack}")
        library, fallback = settle_transport(job.transport)
        self._arithmetic.use(library)
        self.store.frozen = self.store.frozen[: job.frozen_leaves]
        code = self._code = job.load_code() if job.code else self._code
        host, platform = socket.gethostname(), own_platform()
        answer = Readiness(
            fallback=fallback,
            devices=tuple(f"{platform}:{device.id}" for device in job.mesh.devices),
            device_bytes=DeviceMemory.of(job.mesh.devices).bytes,
        )
        if platform not in code.program.platforms:
            refusal = (
                f"on the host {host}, whose devices are of a kind ({platform}) that no worker had "
                "when the job began. Start the run again."
            )
            return answer._replace(refusal=refusal, other_platform=platform)
        try:
            self._check_script_data(job)
            kernel = code.program.kernel(self.store.frozen)
            supply, rank = job.row_supply(self.store), self._transport.rank
            computation = Computation(job, kernel, supply, shard=self.store.shard, rank=rank)
            computation.compile()
            trial_digest = code.trial.run(kernel) if code.trial else None
        except Disagreement as error:
            return answer._replace(refusal=f"on the host {host}, where {error}")
        self._arithmetic.use(library, code.update, self.store.take_optimizer_state())
        self.computation = computation
        return answer._replace(trial_digest=trial_digest)

    def make_node(self, link: Link) -> WorkerNode:
        """This worker's state machine for the job."""
        return self.job.nodes.worker(link, self.job.plan, self._arithmetic)

    def _check_script_data(self, job: Job) -> None:
        if job.script_data is None:
            return
        try:
            own = as_rows(self._script_data, by_name=True)[0]
        except (ValueError, TypeError):  # None, or whatever else stands in for no data
            return
        if part := job.script_data.difference(own):
            raise Disagreement(
                f"the script has passed other data than on rank 0: {part} differs. crjax trains "
                "only on rank 0's data, so pass all of it there, and the same or None elsewhere. "
                "For each rank to bring its own part, use crjax.Collective."
            )


def _too_few_devices(mesh: WorkerMesh) -> str | None:
    """The refusal of a worker with too few accelerators. A CPU gives any number of devices."""
    found = len(jax.local_devices())
    if own_platform() == "cpu" or found >= mesh.size:
        return None
    return (
        f"where it has {found} {own_platform()} devices, and mesh={dict(mesh.axes)} needs "
        f"{mesh.size}. Use a smaller mesh, or give each worker more devices."
    )
