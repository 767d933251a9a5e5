"""Ranks that the user's launcher started: rank 0 runs the program, and the others are workers.

The workers serve one cluster after another, until the program on rank 0 ends.
"""

import itertools
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Literal

from crjax.errors import InputError, RunError, log
from crjax.host import machine
from crjax.host.awake_clock import LEAST_START_SECONDS, AwakeClock
from crjax.host.gpus import take_gpus
from crjax.host.threads import in_daemon_thread
from crjax.launch import ranks, shutdown

if TYPE_CHECKING:
    from crjax.runtime.root import Root

LAGGING_SECONDS = 30.0  # how long a script's end waits for its workers, if it cannot abort them

_calls_on_root = itertools.count()
_root: "Root | None" = None
_state: Literal["free", "in use", "unknown"] = "free"


def serve_if_worker(own_data: object = None) -> bool:
    """Under a launcher, every rank but 0 becomes a worker here, and never returns.

    `own_data` is what this rank's script has passed as data. Rank 0's first call returns True,
    since that is the call which the workers have made too.
    """
    if (world := machine.world_rank()) is None or world.size == 1:
        return False
    if world.rank > 0:
        ranks.serve_and_exit(own_data)
    if is_first := next(_calls_on_root) == 0:
        shutdown.set_exit_handler(_release_waiting_workers)
    return is_first


def connected_root(seconds: float = LEAST_START_SECONDS) -> "Root":
    """The root on rank 0. The first call waits so long for the others to reach a `Cluster`."""
    global _root
    if _root is None:
        machine.limit_threads()
        if warning := machine.idle_cores_warning():
            log.warning(warning)
        transport = ranks.connect(seconds=seconds)
        from crjax.runtime.root import Root

        _root = Root(transport)
        shutdown.set_exit_handler(_end_workers)
        _save_and_die_with_launcher()
    return _root


def acquire_root(seconds: float) -> "Root":
    """`connected_root`, reserved for one cluster."""
    global _state
    if _state != "free":
        raise InputError(
            "The launcher's ranks are taken, by a cluster that is open or was interrupted "
            "in mid-round. Close it, or start the job again."
        )
    take_gpus(machine.host_rank().rank)
    root = connected_root(seconds)
    _state = "in use"
    return root


def release_root(reusable: bool) -> None:
    """Free the ranks. They are not `reusable` if an exception has left their state unknown."""
    global _state
    _state = "unknown"  # until the end, in case this call is interrupted too
    if reusable:
        _stop_workers(connected_root())
        _state = "free"


def on_workers(call: Callable[[], object]) -> None:
    """Have every worker make this call between two rounds. Benchmarks run their baselines so."""
    root, world = connected_root(), machine.world_rank()
    assert world
    root.upload(list(range(1, world.size)), pickle.dumps(call))
    while root.finish_uploads():
        pass


def _end_workers(status: int | None) -> None:
    """The exit handler of a rank 0 that has connected to its workers."""
    from mpi4py import MPI

    root = connected_root()
    shutdown.flush()
    shutdown.announce_exit()  # which ends a worker's injected pause
    have_stopped = _await_workers(root, ranks.GRACE_SECONDS)
    if not have_stopped and status is None and not machine.ulfm_enabled():
        # Only MPI_Finalize leaves a script its own status, so it is worth a longer wait.
        root.signal_local_workers(signal.SIGCONT)
        have_stopped = _await_workers(root, LAGGING_SECONDS)
    if have_stopped:
        shutdown.set_kill_timer(ranks.SAVE_SECONDS)  # in case a rank freezes at the very end
        root.release_workers()
        MPI.Finalize()
        shutdown.set_kill_timer(0)
    elif machine.ulfm_enabled():  # the launcher then takes the status of rank 0 alone
        root.terminate_workers()
        shutdown.set_kill_timer(shutdown.ABORT_SECONDS)
    elif status == 0:
        shutdown.abort(0)
    else:
        if status is None:
            print(
                "error: A rank does not answer, so the job is aborted with the status 1, even if "
                "this script has succeeded. `mpirun --with-ft ulfm` keeps the script's status.",
                file=sys.stderr,
            )
        shutdown.abort_at_exit(status)


def _await_workers(root: "Root", seconds: float) -> bool:
    """Whether every worker is idle within so long. Only then can all reach MPI_Finalize."""
    clock = AwakeClock()
    while _state != "unknown" and not root.dead and clock.seconds() < seconds:
        if _stop_workers(root):
            return True
    return False


def _stop_workers(root: "Root") -> bool:
    """End the current job, and wait briefly. Returns whether every worker is now idle."""
    with suppress(RunError):  # the error of a job that is over
        return root.close()
    return False


def _release_waiting_workers(status: int | None) -> None:
    """The exit handler of a rank 0 that never connected to its workers.

    They wait inside MPI, and only there can they be told to exit. Open MPI's launcher would end
    them after a failure, but it may crash if one of them is just connecting to it.
    """
    shutdown.flush()
    shutdown.set_kill_timer(LEAST_START_SECONDS)
    ranks.dismiss_workers()
    shutdown.set_kill_timer(0)


def _save_and_die_with_launcher() -> None:
    """When the launcher ends, send this rank SIGTERM, and SIGKILL once it has had time to save.

    Open MPI's launcher exits without signalling its ranks when it loses a host.
    """
    launcher = os.getppid()

    def kill_later() -> None:
        while os.getppid() == launcher:
            time.sleep(1)
        time.sleep(ranks.SAVE_SECONDS)
        os.kill(os.getpid(), signal.SIGKILL)

    in_daemon_thread(kill_later)
    machine.die_with_launcher(by=signal.SIGTERM)
