"""Two ways to decode, add and send a gradient. The parent receives both with mpi4py."""

import importlib.util
import itertools
from typing import TYPE_CHECKING

import numpy as np

from crjax.errors import InputError, suggestion
from crjax.protocol.buffers import Pool, Terms, combine
from crjax.protocol.link import Plan, SendSum
from crjax.protocol.node_table import TreeLink

if TYPE_CHECKING:
    from crjax.runtime.mpi_transport import MPITransport

TRANSPORTS = ("auto", "mpi4jax", "mpi4py")
MPI4JAX_FIX = "Build it as docs/install.md says, or use transport=mpi4py."


def choose_transport(name: str, survive_crashes: bool = False, reproducible: bool = False) -> str:
    if name not in TRANSPORTS:
        raise InputError(f"transport {name!r} is unknown. {suggestion(name, TRANSPORTS)}")
    if name == "mpi4jax" and survive_crashes:
        raise InputError(
            "mpi4jax aborts when a rank dies. For survive_crashes or heal, use transport=auto."
        )
    if name == "mpi4jax" and reproducible:
        raise InputError("mpi4jax adds floats. For reproducible, use transport=auto.")
    if survive_crashes or reproducible:
        return "mpi4py"
    installed = importlib.util.find_spec("mpi4jax") is not None  # importing it would start MPI
    if name == "mpi4jax" and not installed:
        raise InputError(f"transport is mpi4jax, which is not installed. {MPI4JAX_FIX}")
    return "mpi4jax" if installed and name != "mpi4py" else "mpi4py"


def settle_transport(name: str) -> tuple[str, str | None]:
    """On a worker: the transport that it can use, and for "auto" why that is not mpi4jax.

    Both send the same messages, so each worker may decide for itself.
    """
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
    import jax

    backend = jax.default_backend()  # first, so that a handler that it rejects is mpi4jax's error
    import mpi4jax

    if backend != "cpu" and not (mpi4jax.has_cuda_support() or mpi4jax.has_sycl_support()):
        raise RuntimeError(f"it was built for CPUs alone, and JAX runs on a {backend}.")


def mpi4py_sender(seat: TreeLink, plan: Plan) -> SendSum:
    parent = plan.tree.parents[seat.number]
    sums = Pool(max(piece.stop - piece.start for piece in plan.message_pieces), plan.sum_dtype)

    def send_sum(terms: Terms) -> None:
        own = terms[0][1]
        seat.send(parent, combine(terms, sums.take()[: len(own)]) if len(terms) > 1 else own)

    return send_sum


def mpi4jax_sender(wire: "MPITransport", plan: Plan) -> SendSum:
    import jax
    import mpi4jax

    from crjax.runtime.mpi_transport import DATA
    from crjax.runtime.quick_jit import quick_jit

    def decode_and_send(coefficients: jax.Array, own: jax.Array, *pieces: jax.Array) -> jax.Array:
        for index, piece in enumerate(pieces):
            own = own + coefficients[index] * piece
        mpi4jax.send(own, plan.tree.parents[wire.rank], tag=DATA + plan.channel, comm=wire.comm)
        return coefficients  # something to wait for, which takes no code to be generated

    # Compiled now, so that a rank that is first needed at step 1000 does not hold up that step.
    code = plan.tree.codes[wire.rank]
    counts = {code.size, 0} if plan.hedged else {code.needed}
    lengths = {piece.stop - piece.start for piece in plan.message_pieces}
    examples = (
        tuple(np.empty(size, plan.dtype) for size in [count, *[length] * (count + 1)])
        for count, length in itertools.product(counts, lengths)
    )
    jitted, sums = quick_jit(decode_and_send, *examples), Pool(max(lengths), plan.dtype)

    def send_sum(terms: Terms) -> None:
        if plan.hedged and len(terms) - 1 not in counts:  # a rescue, or a child with no work
            terms = [(1.0, combine(terms, sums.take()[: len(terms[0][1])]))]
        coefficients = np.array([coefficient for coefficient, _ in terms[1:]], plan.dtype)
        # Wait for it, or later sends could overtake this one.
        jitted(coefficients, *(piece for _, piece in terms)).block_until_ready()

    return send_sum
