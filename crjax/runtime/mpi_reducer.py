"""The reducer that runs rounds on MPI ranks."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from crjax.errors import Disagreement, InputError, RunError, WorkerDied, WorkerError
from crjax.gradient.data_identity import DataIdentity
from crjax.gradient.dataset import as_rows, row_bytes
from crjax.gradient.inputs import plain_leaves
from crjax.gradient.layout import Leaves, PyTree
from crjax.gradient.prepared import PreparedProblem
from crjax.gradient.problem import Problem
from crjax.gradient.source import source_of
from crjax.host import machine
from crjax.options import ClusterOptions
from crjax.protocol.buffers import Pool
from crjax.protocol.messages import UpdateUntil
from crjax.runtime.allreduce_update import OptimizerStep, UpdateTracer
from crjax.runtime.arithmetic import choose_transport
from crjax.runtime.deadlines import Deadlines
from crjax.runtime.fault_policy import FaultPolicy, survival_advice
from crjax.runtime.job_installer import JobInstaller, JobRequest
from crjax.runtime.launch.host_list import read_hosts
from crjax.runtime.launch.launch import Launch
from crjax.runtime.launch.set_up import make_manager
from crjax.runtime.reducer import Round
from crjax.runtime.round_checks import check_round, check_rows_read
from crjax.simulation.delays import Delays, read_delays
from crjax.topology import Topology


class MPIReducer:
    """A `Reducer` that runs its problem's rounds on MPI ranks.

    `problem` may be replaced between rounds. The next round then installs a new job, which also
    takes up the current `delays` and `timed`.

    `compares_data` says whether the workers' own scripts have passed data too, under a launcher.
    """

    now = staticmethod(time.perf_counter)

    def __init__(
        self, problem: Problem, options: ClusterOptions, compares_data: bool = False
    ) -> None:
        self._policy: FaultPolicy = FaultPolicy.of(options)
        self.problem = problem
        self.delays: Delays = read_delays(options.delays, problem.scheme.workers)
        self.timed: bool = False
        """Whether workers report how long they compute, for `compute_times`."""
        self.used: tuple[int, ...] = ()
        """The workers whose gradients went into the latest round."""
        hosts = None if options.hosts is None else read_hosts(options.hosts)
        chosen = choose_transport(
            options.transport, ulfm=self._policy.survives_deaths, reproducible=problem.reproducible
        )
        self._installer: JobInstaller = JobInstaller(
            chosen,
            may_fall_back=(options.transport, chosen) == ("auto", "mpi4jax"),
            tree_may_change=self._policy.heals,
            networked=not hosts.is_local if hosts else not machine.all_share_memory(),
            script_data=_identity(problem.data) if compares_data else None,
        )
        self._launches = make_manager(
            hosts,
            self._policy,
            workers=problem.scheme.workers,
            shard_bytes=_bytes_on_workers(problem),
            data_paths=self._data_paths,
        )
        self._has_hosts, self._has_started, self._is_closed = hosts is not None, False, False
        self._first_launch: Launch | None = None
        self._updates = UpdateTracer()
        # Under AllReduce: the optimizer that the job was made for, and whether workers have it.
        self._job_optimizer: object = None
        self._workers_update = False
        self._last_step: int | None = None  # up to which they were last told to apply it
        self._placement: tuple[Topology, dict[str, Any]] | None = None  # a tree, and its metrics

    @property
    def problem(self) -> Problem:
        return self._problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        if self._policy.heals:
            problem.scheme.over(problem.scheme.workers)  # it raises if the scheme cannot heal
        self._problem: Problem = problem

    @property
    def transport(self) -> str:
        """The library that moves gradients: "mpi4jax" or "mpi4py"."""
        return self._installer.transport

    @property
    def dead(self) -> tuple[int, ...]:
        launch = self._launches.latest
        return tuple(sorted(launch.coordinator.detector.dead)) if launch else ()

    def start(self) -> None:
        """Start the ranks, or take the launcher's, unless that was done. It does not wait."""
        if not self._has_started:
            self._has_started = True
            self._launches.start()

    def prepare(
        self, params: PyTree, state: PyTree = None, optimizer: OptimizerStep | None = None
    ) -> PreparedProblem:
        """`Reducer.prepare`. AllReduce's workers apply the `optimizer` themselves, if they can."""
        self.start()
        while True:  # the answers to a job may call for another
            prepared = self._installer.prepare(self.problem, params, state)
            has_optimizer = optimizer is None or optimizer.update is self._job_optimizer
            if self._installer.version == prepared.version and has_optimizer:
                return prepared
            self._install(prepared, plain_leaves((params, self.problem.sent(state))), optimizer)

    def reduce(
        self,
        params: PyTree,
        step: int,
        state: PyTree = None,
        optimizer: OptimizerStep | None = None,
    ) -> Round:
        prepared = self.prepare(params, state, optimizer)
        sums = self._sums.take()
        model = prepared.objective.pack(params, self.problem.sent(state))
        with self._using_ranks():
            if self._workers_update:
                self._update_until(optimizer.last_step if optimizer else None)
            reduced = self._launches.reduce(model, step, sums)
        launch = self._launches.latest
        assert launch and launch.coordinator.topology
        self.used, topology = tuple(reduced.used), launch.coordinator.topology
        try:
            check_rows_read(prepared.data, reduced.rows_read, launch.processes)
        except Disagreement:
            self._installer.version = None  # so that a later call is not accepted unchecked
            raise
        metrics = check_round(
            prepared,
            step=step,
            sums=sums,
            summary=reduced.summary,
            decodings=reduced.decodings,
            topology=topology,
        )
        if launch.coordinator.heal:
            metrics["heal"] = launch.coordinator.heal
        return Round(prepared, sums, self.used, metrics | self._host_metrics(launch, topology))

    def describe_ranks(self) -> list[dict[str, Any]]:
        """`Problem.describe_ranks` for the current tree. It also works after `close`."""
        launch = self._launches.latest
        if launch is None or not self._is_closed:
            with self._using_ranks():
                launch = self._launches.connected()
        problem = self._installer.as_run(self.problem)
        topology = launch.coordinator.topology if self._policy.heals else None
        return problem.describe_ranks(
            launch.processes, topology or launch.coordinator.first_tree(problem.topology)
        )

    def compute_times(self) -> list[tuple[int, float]]:
        """With `timed`: the rows and the seconds of each computation that a worker has reported."""
        with self._using_ranks(), (launch := self._launches.connected()).explaining_deaths():
            return launch.root.compute_times()

    def broadcast(self, upload: bytes) -> None:
        """Send every worker a pickled function to call, and wait until all have it."""
        with self._using_ranks(), (launch := self._launches.connected()).explaining_deaths():
            launch.root.upload(list(self.problem.shards), upload)
            Deadlines(self._policy).await_start(launch.root.finish_uploads)

    def close(self, reusable: bool = True) -> None:
        self._is_closed = True
        self._launches.close(reusable)

    def _install(
        self, prepared: PreparedProblem, model_leaves: Leaves, optimizer: OptimizerStep | None
    ) -> None:
        """Send the workers a job. Unless its answers are accepted, no version is installed."""
        self._installer.version = None
        self._sums = Pool(prepared.objective.sum_layout.size, prepared.objective.dtype)
        update = self._updates.update_for(prepared, optimizer) if optimizer else None
        self._job_optimizer, self._workers_update = optimizer and optimizer.update, bool(update)
        self._last_step = None
        request = JobRequest(prepared, update, model_leaves, self.delays, self.timed)
        spec = self._installer.spec(request)
        with self._using_ranks():
            answers = self._launches.install(spec)
        if self._installer.accept(request, spec, answers):
            self._launches.accept(spec)

    def _update_until(self, last_step: int | None) -> None:
        if last_step != self._last_step:
            self._last_step = last_step
            self._launches.call(lambda launch: launch.root.tell_node(UpdateUntil(0, last_step)))

    def _host_metrics(self, launch: Launch, topology: Topology) -> dict[str, Any]:
        """The metrics `hosts` and `placement`, unless the same workers simply share one machine."""
        if self._placement is None or self._placement[0] is not topology:
            self._first_launch = self._first_launch or launch
            ranks = self.problem.describe_ranks(launch.processes, topology)
            hosts = Counter(x["host"] for x in ranks if x["parent"] is not None and x["host"])
            is_spread = len({x["host"] for x in ranks[1:]} - {None}) > 1
            is_reported = self._has_hosts or is_spread or launch is not self._first_launch
            metrics = {"hosts": dict(hosts), "placement": ranks} if is_reported else {}
            self._placement = topology, metrics
        return self._placement[1]

    def _data_paths(self) -> list[str]:
        source = source_of(self.problem.arrays.tree)
        return source.paths() if source else []

    @contextmanager
    def _using_ranks(self) -> Iterator[None]:
        """One exchange with the ranks. If it is cut short, their state is unknown and they end."""
        if self._is_closed:
            raise InputError("This cluster is closed. Start a new one.")
        try:
            yield
        except WorkerError:
            self._installer.version = None  # the ranks themselves can still be used
            raise
        except BaseException as error:
            self.close(reusable=isinstance(error, RunError))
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
