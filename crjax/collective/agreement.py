"""Checks each rank's arguments, and that all ranks agree on them. Any error is raised on all."""

import hashlib
import pickle
import socket
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from crjax.collective.call_layout import pack_structure
from crjax.errors import InputError, name_ranks, suggestion
from crjax.options import ClusterOptions
from crjax.pytrees import Leaves, PyTree
from crjax.rows.batches import as_rows
from crjax.rows.checks import is_table
from crjax.rows.groups import make_sampler
from crjax.rows.identity import SAME_ROWS_ADVICE, identify_source
from crjax.rows.source import Source, source_of
from crjax.runtime.arithmetic import choose_transport
from crjax.runtime.fault_policy import FaultPolicy
from crjax.schemes import Scheme
from crjax.simulation.delays import Delays, read_delays
from crjax.topology import Topology

if TYPE_CHECKING:
    from crjax.runtime.mpi_transport import MPITransport

_OPTIONS = (
    "batch_size",
    "sampling",
    "seed",
    "delays",
    "transport",
    "timeout_seconds",
    "check_loss",
)
_REFUSED = {
    "heal": "the ranks belong to your program, and crjax cannot go on without one",
    "survive_crashes": "the ranks belong to your program, and crjax cannot go on without one",
    "hosts": "the ranks belong to your program, and run where your launcher has put them",
    "reproducible": "crjax does not control how your function rounds",
    "group_size": "your function has to treat each row by itself",
    "frozen": "your function can close over any arrays",
    "has_aux": "your function can return any pytree of sums",
}
_ROWS = "the shapes and types of the rows"


@dataclass(frozen=True)
class Setup:
    """What all ranks of a collective have agreed on."""

    topology: Topology
    row_counts: list[int]
    """By rank: how many rows it has brought."""
    structure: PyTree
    """The `PyTreeDef` of a batch."""
    row_shapes: list[jax.ShapeDtypeStruct]
    """The leaves of one row."""
    source: Source | None
    delays: Delays
    transport: str
    policy: FaultPolicy


class _Report(NamedTuple):
    """What each rank tells the others."""

    error: str | None = None
    settings: Mapping[str, str] = {}
    rows: int = 0
    structure: bytes | None = None
    row_shapes: Sequence[tuple[tuple[int, ...], np.dtype]] = ()
    host: str = ""


def agree(
    mpi: "MPITransport",
    scheme: Scheme,
    data: PyTree,
    *,
    sampling: Mapping[str, Any],
    delays: Mapping[str, Any] | None,
    transport: str,
    timeout_seconds: float,
    unsupported: Mapping[str, object],
) -> tuple[Setup, Leaves]:
    """The set-up, and the leaves of this rank's own rows. `sampling` is for `make_sampler`."""
    rows, count, cause = None, 0, None
    try:
        _check_options(mpi, scheme, unsupported)
        checked_delays = read_delays(delays, scheme.workers)
        library = "mpi4py" if transport == "auto" else choose_transport(transport)
        policy = FaultPolicy.of(ClusterOptions(timeout_seconds=timeout_seconds))
        rows, count = (None, 0) if _has_no_rows(data) else as_rows(data)
        settings = {"the scheme": _describe_scheme(scheme), "transport": library}
        settings |= {name: str(value) for name, value in sampling.items()}
        report = _report_of_rows(rows, count, settings)
    except Exception as error:
        cause = error
        report = _Report(str(error) if isinstance(error, InputError) else repr(error))
    reports: list[_Report] = mpi.comm.allgather(report._replace(host=socket.gethostname()))
    _raise_errors(reports, cause)
    _check_agreement(reports)
    if scheme.workers + 1 != mpi.size:
        ranks = "1 rank" if mpi.size == 1 else f"{mpi.size} ranks"
        raise InputError(
            f"The communicator has {ranks}, but the scheme has "
            f"{scheme.workers} workers and a root. Use `mpirun -n {scheme.workers + 1}`, or a "
            "scheme with one worker for each rank but 0."
        )
    if source := source_of(rows):
        _check_same_source(mpi, rows)
    counts = [len(source), *[0] * scheme.workers] if source else [x.rows for x in reports]
    if not any(counts):
        raise InputError("No rank has any rows. Pass arrays with one row per example.")
    first = next(x for x in reports if x.rows)
    if not first.structure and not all(x.rows for x in reports):
        raise InputError("A rank without rows cannot rebuild these. Use dicts, lists and tuples.")
    sampler = make_sampler(sum(counts), group_size=None, **sampling)
    setup = Setup(
        Topology.of(scheme, sampler).on_hosts({rank: x.host for rank, x in enumerate(reports)}),
        row_counts=counts,
        structure=jax.tree.structure(rows) if count else pickle.loads(first.structure or b""),
        row_shapes=[jax.ShapeDtypeStruct(*form) for form in first.row_shapes],
        source=source,
        delays=checked_delays,
        transport=library,
        policy=policy,
    )
    return setup, jax.tree.leaves(rows)


def _check_same_source(mpi: "MPITransport", columns: PyTree) -> None:
    """Raise on every rank unless all of them read what rank 0 does."""
    identity, error = None, None
    try:
        identity = None if mpi.rank else identify_source(columns)
    except (InputError, OSError) as raised:
        error = str(raised)
    identity = mpi.comm.bcast(identity)
    try:
        if mpi.rank and identity and (part := identity.difference(columns)):
            host = socket.gethostname()
            error = f"On the host {host}, {part} is not what rank 0 has read. {SAME_ROWS_ADVICE}"
    except OSError as raised:
        error = str(raised)
    _raise_errors(mpi.comm.allgather(_Report(error)), cause=None)


def _check_options(mpi: "MPITransport", scheme: Scheme, unsupported: Mapping[str, object]) -> None:
    for name, value in unsupported.items():
        if name not in _REFUSED:
            raise InputError(f"Collective has no option {name}. {suggestion(name, _OPTIONS)}")
        if value is not None and value is not False:
            raise InputError(
                f"{name} does not go with Collective, since {_REFUSED[name]}. Leave it out, or use "
                "Cluster."
            )
    if not isinstance(scheme, Scheme):
        raise InputError(f"scheme is {scheme!r}. Pass one such as crjax.CodedReduce().")
    if not scheme.exact and not scheme.has_custom_code:
        raise InputError(
            f"Collective does not go with {scheme}, whose sum is not over `count` rows. Use an "
            "exact scheme, or a Code with exact = False."
        )
    if not mpi.allows_threads:
        raise InputError(
            "Collective calls MPI from a thread, but MPI was started without MPI_THREAD_MULTIPLE. "
            "Leave mpi4py.rc.thread_level and MPI4PY_RC_THREAD_LEVEL unset."
        )


def _has_no_rows(data: PyTree) -> bool:
    if isinstance(data, Source):
        return False
    return all(
        (is_table(leaf) and not len(leaf)) or getattr(leaf, "shape", ())[:1] == (0,)
        for leaf in jax.tree.leaves(data)
    )


def _describe_scheme(scheme: Scheme) -> str:
    """The scheme. A custom code is known by its values, since each rank has computed its own."""
    if not scheme.has_custom_code:
        return repr(scheme)
    codes = {code.size: code for code in scheme.tree.codes if code.size}.values()
    digest = hashlib.sha256(b"".join(code.groups[0].matrix.tobytes() for code in codes))
    block, code = scheme.to_config(), scheme.tree.codes[0]
    details = f"exact={code.exact}, deadline={code.deadline}, matrix {digest.hexdigest()[:8]}"
    return str(block | {"code": f"{block['code']['name']} ({details})"})


def _report_of_rows(rows: PyTree, count: int, settings: dict[str, str]) -> _Report:
    if not count:
        return _Report(settings=settings)
    leaves, structure = jax.tree.flatten(rows)
    form = str(jax.tree.map(lambda leaf: f"{leaf.dtype.name}{list(leaf.shape[1:])}", rows))
    if source_of(rows):
        form = f"a Source of {count} rows, {form}"
    shapes = [(leaf.shape[1:], leaf.dtype.newbyteorder("=")) for leaf in leaves]
    return _Report(None, settings | {_ROWS: form}, count, pack_structure(structure), shapes)


def _raise_errors(reports: list[_Report], cause: Exception | None) -> None:
    failed = {rank: report.error for rank, report in enumerate(reports) if report.error}
    if failed:
        text = failed[min(failed)]
        ranks = [rank for rank in failed if failed[rank] == text]
        where = "" if len(ranks) == len(reports) else f"On {name_ranks(ranks)}: "
        raise InputError(where + text) from (None if isinstance(cause, InputError) else cause)


def _check_agreement(reports: list[_Report]) -> None:
    for name in dict.fromkeys(name for report in reports for name in report.settings):
        values = {rank: x.settings[name] for rank, x in enumerate(reports) if name in x.settings}
        if any(value.startswith("a Source") for value in values.values()):
            values = dict.fromkeys(range(len(reports)), "no rows") | values
        usual = statistics.mode(values.values())
        if odd := [rank for rank, value in values.items() if value != usual]:
            other = next(rank for rank, value in values.items() if value == usual)
            raise InputError(
                f"The ranks disagree on {name}: rank {odd[0]} has {values[odd[0]]}, and rank "
                f"{other} has {usual}. Make it the same on {name_ranks(odd)}."
            )
