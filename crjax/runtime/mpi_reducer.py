"""The reducer that runs rounds on MPI ranks."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from crjax.errors import Disagreement, InputError, RunError, WorkerDied, WorkerError, flag, log
from crjax.gradient.data_identity import DataIdentity
from crjax.gradient.dataset import as_rows, row_bytes
from crjax.gradient.inputs import plain_leaves
from crjax.gradient.layout import PyTree
from crjax.gradient.prepared import PreparedProblem
from crjax.gradient.problem import Problem
from crjax.gradient.source import source_of
from crjax.gradient.worker_update import OptimizerStep
from crjax.host import machine
from crjax.host.threads import BackgroundExecutor
from crjax.options import ClusterOptions
from crjax.protocol.buffers import Pool
from crjax.protocol.messages import Readiness
from crjax.runtime.arithmetic import choose_transport
from crjax.runtime.call_arguments import checked_timeout
from crjax.runtime.coordinator import Coordinator
from crjax.runtime.failures import survival_advice
from crjax.runtime.hosts.host_group import HostGroup
from crjax.runtime.hosts.host_list import read_hosts
from crjax.runtime.job_installer import JobInstaller, JobRequest
from crjax.runtime.launch.rank_group import RankGroup, RankOptions, check_ranks
from crjax.runtime.reconfiguration import JobSpec
from crjax.runtime.reducer import Round
from crjax.runtime.round_checks import check_round, check_rows_read
from crjax.simulation.delays import Delays, read_delays
from crjax.topology import Topology


class MPIReducer:
    """A `Reducer` that owns a group of MPI ranks, and runs its problem's rounds on them.

    `problem` may be replaced between rounds. The next round then installs a new job, which also
    takes up the current `delays` and `timed`.

    `compares_data` says whether the workers' own scripts have passed data too, under a launcher.
    """

    now = staticmethod(time.perf_counter)

    def __init__(
        self, problem: Problem, options: ClusterOptions, compares_data: bool = False
    ) -> None:
        heal, hosts, transport = flag("heal", options.heal), options.hosts, options.transport
        self._heal: bool = heal
        timeout_seconds = checked_timeout(options.timeout_seconds)
        self._options = RankOptions(timeout_seconds, options.survive_crashes or heal, heal)
        self.problem = problem
        self.delays: Delays = read_delays(options.delays, problem.scheme.workers)
        self.timed: bool = False
        """Whether workers report how long they compute, for `compute_times`."""
        self.used: tuple[int, ...] = ()
        """The workers whose gradients went into the latest round."""
        chosen = choose_transport(transport, self._options.survive_crashes, problem.reproducible)
        self._installer: JobInstaller = JobInstaller(
            chosen,
            may_fall_back=(transport, chosen) == ("auto", "mpi4jax"),
            heal=self._heal,
            networked=hosts is not None or not machine.all_share_memory(),
            script_data=_identity(problem.data) if compares_data else None,
        )
        workers = problem.scheme.workers
        self._hosts: HostGroup | None = None
        if hosts is None:
            check_ranks(workers, self._options.survive_crashes, _bytes_on_workers(problem))
        else:
            self._hosts = HostGroup(read_hosts(hosts), workers, self._options, self._data_paths)
        self._has_started = False
        self._ranks: RankGroup | HostGroup | None = None
        self._connected: RankGroup | HostGroup | None = None  # it stays after `close`
        self._only_coordinator: Coordinator | None = None  # that of a `RankGroup`
        self._placement: tuple[Topology, dict[str, Any]] | None = None  # a tree, and its metrics

    @property
    def problem(self) -> Problem:
        return self._problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        if self._heal:
            problem.scheme.over(problem.scheme.workers)  # it raises if the scheme cannot heal
        self._problem: Problem = problem

    @property
    def transport(self) -> str:
        """The library that moves gradients: "mpi4jax" or "mpi4py"."""
        return self._installer.transport

    @property
    def dead(self) -> tuple[int, ...]:
        return tuple(sorted(self._coordinator.detector.dead)) if self._coordinator else ()

    def start(self) -> None:
        """Start the ranks, or take the launcher's, unless that was done. It does not wait."""
        if self._has_started:
            return
        self._has_started = True
        if self._hosts:
            self._hosts.start()
        self._ranks = self._hosts or RankGroup(self.problem.scheme.workers, self._options)

    def prepare(
        self, params: PyTree, state: PyTree = None, optimizer_step: OptimizerStep | None = None
    ) -> PreparedProblem:
        self.start()
        optimizer_step = self._for_workers(optimizer_step, state)
        while True:  # `install` may ask for another try
            prepared = self._installer.prepare(self.problem, params, state)
            if self._installer.is_installed(prepared, optimizer_step):
                return prepared
            self._sums = Pool(prepared.objective.sum_layout.size, prepared.objective.dtype)
            request = JobRequest(
                prepared,
                optimizer_step,
                model_leaves=plain_leaves((params, self.problem.sent(state))),
                delays=self.delays,
                timed=self.timed,
            )
            self._installer.install(request, self._start_job)
            if self._hosts and self._installer.is_installed(prepared, optimizer_step):
                self._hosts.accept_job()

    def reduce(
        self,
        params: PyTree,
        step: int,
        state: PyTree = None,
        optimizer_step: OptimizerStep | None = None,
    ) -> Round:
        prepared = self.prepare(params, state, optimizer_step)
        updates = self._for_workers(optimizer_step, state) and self._installer.workers_update
        sums = self._sums.take()
        model = prepared.objective.pack(params, self.problem.sent(state))
        with self._using_ranks() as ranks:
            reduce = self._connect(ranks).reduce
            reduced = ranks.await_round(reduce, model, step, evaluation_only=not updates, out=sums)
        coordinator = self._coordinator
        assert coordinator and coordinator.topology
        self.used = tuple(reduced.used)
        try:
            check_rows_read(prepared.data, reduced.rows_read, ranks.processes)
        except Disagreement:
            self._installer.forget_job()  # so that a later call is not accepted unchecked
            raise
        metrics = check_round(
            prepared,
            step=step,
            sums=sums,
            summary=reduced.summary,
            decodings=reduced.decodings,
            topology=coordinator.topology,
        )
        heal = {"heal": coordinator.heal} if coordinator.heal else {}
        return Round(
            prepared, sums, self.used, metrics | heal | self._host_metrics(coordinator.topology)
        )

    def describe_ranks(self) -> list[dict[str, Any]]:
        """`Problem.describe_ranks` for the current tree. It also works after `close`."""
        if self._ranks or not self._connected:
            with self._using_ranks() as ranks:
                self._connect(ranks)
                ranks.connect()
        assert self._connected and self._coordinator
        processes, problem = self._connected.processes, self._installer.as_run(self.problem)
        topology = self._coordinator.topology if self._heal else None
        return problem.describe_ranks(
            processes, topology or self._coordinator.first_tree(problem.topology)
        )

    def compute_times(self) -> list[tuple[int, float]]:
        """With `timed`: the rows and the seconds of each computation that a worker has reported."""
        with self._using_ranks() as ranks:
            return ranks.root.compute_times()

    def broadcast(self, upload: bytes) -> None:
        """Send every worker a pickled function to call, and wait until all have it."""
        with self._using_ranks() as ranks:
            ranks.root.upload(list(self.problem.shards), upload)
            ranks.await_start(ranks.root.finish_uploads)

    def close(self) -> None:
        if self._ranks:
            self._ranks.close()
        self._ranks = None

    def _for_workers(
        self, optimizer_step: OptimizerStep | None, state: PyTree
    ) -> OptimizerStep | None:
        """The optimizer's step if the workers can apply it themselves, and otherwise None."""
        problem = self.problem
        if not problem.scheme.nodes.uses_collectives:
            return None
        # Only the root knows the next state, and only it turns binned sums into floats.
        needs_root = problem.sent(state) is not None or problem.reproducible
        needs_root |= problem.loss.properties.after_forward is not None
        return None if needs_root else optimizer_step

    def _host_metrics(self, topology: Topology) -> dict[str, Any]:
        """The metrics `hosts` and `placement`, unless the workers simply share one machine."""
        if self._placement is None or self._placement[0] is not topology:
            assert self._connected
            ranks = self.problem.describe_ranks(self._connected.processes, topology)
            hosts = Counter(x["host"] for x in ranks if x["parent"] is not None and x["host"])
            is_spread = self._hosts or len({x["host"] for x in ranks[1:]} - {None}) > 1
            metrics = {"hosts": dict(hosts), "placement": ranks} if is_spread else {}
            self._placement = topology, metrics
        return self._placement[1]

    def _start_job(self, spec: JobSpec) -> dict[int, Readiness]:
        """Stop the workers' job, send them this one, and wait for their answers."""
        with self._using_ranks() as ranks:
            coordinator = self._connect(ranks)
            ranks.await_start(coordinator.stop)
            log.info("Sending the shards and compiling")
            coordinator.begin(spec)
            return ranks.await_start(coordinator.ready)

    def _connect(self, ranks: RankGroup | HostGroup) -> Coordinator | HostGroup:
        """What runs jobs on the ranks. The first call waits until they have started."""
        if self._connected is not ranks:
            ranks.connect()
            if isinstance(ranks, RankGroup):
                self._only_coordinator = Coordinator(
                    ranks.root,
                    workers=self.problem.scheme.workers,
                    hosts={rank: host for rank, (host, _) in ranks.processes.items()},
                    submit=BackgroundExecutor().submit,
                    **self._options._asdict(),
                )
            self._connected = ranks
        runner = ranks if isinstance(ranks, HostGroup) else self._only_coordinator
        assert runner
        return runner

    @property
    def _coordinator(self) -> Coordinator | None:
        """That of the latest round. With `hosts`, each launch has its own."""
        ranks = self._connected
        return ranks.coordinator if isinstance(ranks, HostGroup) else self._only_coordinator

    def _data_paths(self) -> list[str]:
        source = source_of(self.problem.arrays.tree)
        return source.paths() if source else []

    @contextmanager
    def _using_ranks(self) -> Iterator[RankGroup | HostGroup]:
        """The ranks, for one exchange. If it is cut short, their state is unknown and they end."""
        if self._ranks is None:
            raise InputError("This cluster is closed. Start a new one.")
        try:
            yield self._ranks
        except WorkerError:
            self._installer.forget_job()  # the ranks themselves can still be used
            raise
        except BaseException as error:
            ranks, self._ranks = self._ranks, None
            ranks.close(reusable=isinstance(error, RunError))
            if isinstance(error, WorkerDied):
                raise WorkerDied(f"{error} {survival_advice(self.problem.scheme)}") from None
            raise


def _identity(data: PyTree) -> DataIdentity:
    return DataIdentity.of(as_rows(data, by_name=True)[0])


def _bytes_on_workers(problem: Problem) -> int:
    """The size of all the shards and frozen arrays that the workers will hold."""
    data = problem.arrays.tree
    rows = 0 if source_of(data) else sum(map(len, problem.shards.values()))
    frozen_bytes = sum(getattr(leaf, "nbytes", 0) for leaf in problem.frozen_leaves)
    return rows * row_bytes(data) + problem.scheme.workers * frozen_bytes
