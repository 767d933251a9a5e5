"""Checks that a cluster's ranks can be started where its options say, and makes their manager."""

import socket
from collections.abc import Callable, Sequence

from crjax.errors import InputError, log
from crjax.host import gpus, machine
from crjax.launch.host_list import HostList, Slots, name_hosts, names_this_host
from crjax.launch.host_monitor import HostMonitor
from crjax.launch.launch import Launch
from crjax.launch.manager import LaunchManager
from crjax.launch.mpiexec import check_memory, check_ranks
from crjax.launch.probe import Probe
from crjax.launch.remote import check_launcher
from crjax.runtime.fault_policy import FaultPolicy


def make_manager(
    listed: HostList | None,
    policy: FaultPolicy,
    *,
    workers: int,
    shard_bytes: int,
    data_paths: Callable[[], Sequence[str]],
) -> LaunchManager:
    """The manager of launches on the `listed` hosts, or else of this machine's or the launcher's.

    Args:
        shard_bytes: what all the workers will hold.
        data_paths: gives the files that workers read.

    Raises:
        InputError: if a host is not set up, or the hosts or the launcher have too few slots.
    """
    if listed:
        _check_hosts(listed, workers, policy)
    hosts = listed or HostList({socket.gethostname(): workers})
    check_ranks(workers, ulfm=policy.survives_deaths)
    if hosts.is_local and not machine.world_rank():
        check_memory(1 + min(workers, sum(hosts.slots.values())), shard_bytes)
    if any(map(names_this_host, hosts.slots)):
        gpus.warn_if_preallocated()
    monitor = HostMonitor(hosts, lambda name: Probe(name, data_paths, hosts.in_slurm))
    monitor.check_at_start(may_leave_out=policy.heals)
    tasks = hosts.slots if hosts.in_slurm else None

    def start(slots: Slots, seconds: float) -> Launch:
        if not machine.world_rank():
            log.info("Starting workers on %s", name_hosts(slots))
        return Launch(slots, monitor.reports, policy, slurm_tasks=tasks, start_seconds=seconds)

    # On the caller's own machine, a second set of workers would need memory that may have run out.
    return LaunchManager(monitor, start, policy, workers=workers, replaces_dead=bool(listed))


def _check_hosts(hosts: HostList, workers: int, policy: FaultPolicy) -> None:
    """Check that this process can start workers on other hosts, and that they have the slots."""
    if machine.world_rank():
        raise InputError(
            "hosts does not go with mpirun or srun, since crjax then starts the workers itself. "
            "Run the program without a launcher, or leave hosts out."
        )
    check_launcher()
    if (slots := sum(hosts.slots.values())) < workers and not policy.heals:
        raise InputError(
            f"The scheme has {workers} workers, but the hosts have only {slots} "
            f"{'slot' if slots == 1 else 'slots'} ({name_hosts(hosts.slots)}). Add hosts or slots, "
            "use fewer workers, or set heal=true to start on the slots that there are."
        )
