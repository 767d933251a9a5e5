"""How a worker on a real rank adds up sums and sends them: with mpi4py, or jitted with mpi4jax.

Both put the same bytes on the network, and a parent receives them with mpi4py.
"""

import importlib.util
import itertools
from collections.abc import Collection
from functools import partial
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import InputError, suggestion
from crjax.loss.recent import Recent
from crjax.protocol.buffers import Pool, Terms, combine
from crjax.protocol.node import AllReduceStep, Arithmetic, Link, SendSum
from crjax.protocol.payload import LABEL_ENTRIES, Label
from crjax.protocol.plan import Plan
from crjax.protocol.transport import Transport
from crjax.pytrees import Leaves
from crjax.runtime.allreduce_update import (
    AllReduce,
    AllReduceAndUpdate,
    WorkerUpdate,
    mpi4jax_allreduce,
    mpi4py_allreduce,
)
from crjax.runtime.quick_jit import quick_jit

if TYPE_CHECKING:
    from crjax.runtime.mpi_transport import MPITransport

TRANSPORTS = ("auto", "mpi4jax", "mpi4py")
MPI4JAX_FIX = "Build it as docs/install.md says, or use transport=mpi4py."


def choose_transport(name: str, ulfm: bool = False, reproducible: bool = False) -> str:
    """In the caller: what the option `transport` comes to, given the other options.

    It stays "auto" only if the workers are to try mpi4jax.
    """
    if name not in TRANSPORTS:
        raise InputError(f"transport {name!r} is unknown. {suggestion(name, TRANSPORTS)}")
    if name == "mpi4jax" and ulfm:
        raise InputError(
            "mpi4jax aborts when a rank dies. For survive_crashes or heal, use transport=auto."
        )
    if name == "mpi4jax" and reproducible:
        raise InputError("mpi4jax adds floats. For reproducible, use transport=auto.")
    if ulfm or reproducible:
        return "mpi4py"
    installed = importlib.util.find_spec("mpi4jax") is not None  # importing it would start MPI
    if name == "mpi4jax" and not installed:
        raise InputError(f"transport is mpi4jax, which is not installed. {MPI4JAX_FIX}")
    return name if installed else "mpi4py"


def settle_transport(name: str) -> tuple[str, str | None]:
    """On a worker: the transport that it can use, and for "auto" why that is not mpi4jax."""
    if name == "mpi4py":
        return name, None
    try:
        _try_mpi4jax()
    except Exception as error:
        reason = f"mpi4jax does not work here: {str(error).strip()[:500]}\n{MPI4JAX_FIX}"
        if name == "mpi4jax":
            raise RuntimeError(reason) from error
        return "mpi4py", reason
    return "mpi4jax", None


def _try_mpi4jax() -> None:
    backend = jax.default_backend()  # first, so that a handler that it rejects is mpi4jax's error
    import mpi4jax

    if backend != "cpu" and not (mpi4jax.has_cuda_support() or mpi4jax.has_sycl_support()):
        raise RuntimeError(f"it was built for CPUs alone, and JAX runs on a {backend}.")


class CompiledArithmetic(Arithmetic):
    """A worker's arithmetic. A later job that needs the same functions reuses them."""

    def __init__(self, transport: Transport) -> None:
        self._transport = cast("MPITransport", transport)
        self.use("mpi4py")
        # Compiled functions, each keyed by all the values that are compiled into it.
        self._senders: Recent[SendSum] = Recent()
        self._allreduces: Recent[AllReduce] = Recent()

    def use(
        self, library: str, update: WorkerUpdate | None = None, state: Leaves | None = None
    ) -> None:
        """Take the next job's transport, and the optimizer for its `allreduce_step`."""
        self._use_mpi4jax, self._update, self._state = library == "mpi4jax", update, state or []

    def sum_sender(self, link: Link, plan: Plan, term_counts: Collection[int]) -> SendSum:
        if not self._use_mpi4jax:
            return super().sum_sender(link, plan, term_counts)
        parent = plan.ranks[plan.tree.parents[link.position]]
        key = plan.channel, parent, frozenset(term_counts), str(plan.sum_pieces), plan.dtype
        compile = partial(_mpi4jax_sender, self._transport, plan, parent, term_counts)
        return self._senders.get(key, compile)

    def allreduce_step(self, plan: Plan) -> AllReduceStep:
        if self._use_mpi4jax:
            compile = partial(mpi4jax_allreduce, self._transport, plan)
            allreduce = self._allreduces.get((str(plan.sum_pieces), plan.sum_dtype), compile)
        else:
            allreduce = mpi4py_allreduce(self._transport, plan)
        state, self._state = self._state, []
        return AllReduceAndUpdate(allreduce, plan, self._update, state)


def _mpi4jax_sender(
    transport: "MPITransport", plan: Plan, parent: int, term_counts: Collection[int]
) -> SendSum:
    """Decodes, adds and sends to the rank `parent`, inside one jitted function."""
    import mpi4jax

    tag = transport.tag_of(plan.channel)

    def decode_and_send(numbers: jax.Array, own: jax.Array, *pieces: jax.Array) -> jax.Array:
        """`numbers` holds a coefficient for each of `pieces`, and then any label."""
        for index, piece in enumerate(pieces):
            own = own + numbers[index] * piece
        if len(numbers) > len(pieces):
            own = jnp.concatenate([own, numbers[len(pieces) :]])
        mpi4jax.send(own, parent, tag=tag, comm=transport.comm)
        return numbers  # something to wait for, which takes no code to be generated

    # Compiled now, so that a rank that is first needed at step 1000 does not hold up that step.
    *lengths, last_length = (piece.stop - piece.start for piece in plan.sum_pieces)
    shapes = {(length, 0) for length in lengths} | {(last_length, LABEL_ENTRIES)}
    examples = [
        tuple(np.empty(size, plan.dtype) for size in [count + label, *[length] * (count + 1)])
        for count, (length, label) in itertools.product(term_counts, shapes)
    ]
    jitted = quick_jit(decode_and_send, examples)
    buffers = Pool(max([*lengths, last_length]), plan.dtype)

    def send_sum(terms: Terms, label: Label | None) -> None:
        if len(terms) - 1 not in term_counts and 0 in term_counts:  # or it would compile
            terms = [(1.0, combine(terms, buffers.take()[: len(terms[0][1])]))]
        numbers = [coefficient for coefficient, _ in terms[1:]] + list(label or ())
        # Wait for it, or later sends could overtake this one.
        jitted(np.array(numbers, plan.dtype), *(piece for _, piece in terms)).block_until_ready()

    return send_sum
