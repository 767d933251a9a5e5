"""The reducer that runs rounds on MPI ranks."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from crjax.errors import Disagreement, InputError, RunError, WorkerDied, WorkerError, log
from crjax.host import machine
from crjax.host.threads import BackgroundExecutor
from crjax.launch.host_list import read_hosts
from crjax.launch.launch import Launch
from crjax.launch.set_up import make_manager
from crjax.loss.chunk_sizes import DeviceMemory
from crjax.loss.prepared import PreparedProblem, prepare
from crjax.loss.problem import Problem, Version
from crjax.options import ClusterOptions
from crjax.protocol.messages import ComputeTime
from crjax.pytrees import Leaves, PyTree, plain_leaves
from crjax.reducers.reducer import Meanwhile, Round
from crjax.reducers.round_checks import check_round, check_rows_read
from crjax.rows.batches import as_rows, row_bytes
from crjax.rows.identity import DataIdentity
from crjax.rows.source import source_of
from crjax.runtime.allreduce_update import OptimizerStep, UpdateTracer
from crjax.runtime.arithmetic import choose_transport
from crjax.runtime.fault_policy import FaultPolicy, survival_advice
from crjax.runtime.job_spec import make_spec
from crjax.runtime.root_calls import RoundRequest
from crjax.simulation.delays import Delays, read_delays
from crjax.topology import Topology


class MPIReducer:
    """A `Reducer` that runs its problem's rounds on MPI ranks.

    `problem` may be replaced between rounds. The next round then installs a new job, which also
    takes up the current `delays` and `timed`.

    `compares_data` says whether the workers' own scripts have passed data too, under a launcher.
    Until a job is accepted, they then compare theirs with the problem's.
    """

    now = staticmethod(time.perf_counter)

    def __init__(
        self, problem: Problem, options: ClusterOptions, compares_data: bool = False
    ) -> None:
        self._policy: FaultPolicy = FaultPolicy.of(options)
        self.problem = problem
        self.delays: Delays = read_delays(options.delays, problem.scheme.workers)
        self.timed: bool = False
        """Whether workers report how long they compute, for the metric `compute_times`."""
        self.used: tuple[int, ...] = ()
        """The workers whose gradients went into the latest round."""
        hosts = None if options.hosts is None else read_hosts(options.hosts)
        self._transport = choose_transport(
            options.transport, ulfm=self._policy.survives_deaths, reproducible=problem.reproducible
        )
        self._networked = not hosts.is_local if hosts else not machine.all_share_memory()
        self._script_data = _identity(problem.data) if compares_data else None
        self._launches = make_manager(
            hosts,
            self._policy,
            workers=problem.scheme.workers,
            shard_bytes=_bytes_on_workers(problem),
            data_paths=self._data_paths,
        )
        self._has_hosts, self._has_started, self._is_closed = hosts is not None, False, False
        self._first_launch: Launch | None = None
        self._prepared: PreparedProblem | None = None
        self._platforms: list[str] = []  # those of the workers that are not the caller's
        self._memory: DeviceMemory | None = None  # the workers', if the first chunk size was wrong
        self._background, self._first_check_failed = BackgroundExecutor(), False
        self._installed: Version | None = None  # that of the job which the workers hold
        self._updates = UpdateTracer()
        # Under AllReduce: the optimizer that the job was made for, and whether workers have it.
        self._job_optimizer: object = None
        self._workers_update = False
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
        return "mpi4py" if self._transport == "mpi4py" else "mpi4jax"

    @property
    def dead(self) -> tuple[int, ...]:
        launch = self._launches.latest
        return tuple(sorted(launch.coordinator.detector.dead)) if launch else ()

    @property
    def idle_local_workers(self) -> int:
        if self._prepared or self._has_hosts:
            return 0
        return machine.host_rank().size - 1 if machine.launcher() else self.problem.scheme.workers

    def start(self) -> None:
        """Start the ranks, or take the launcher's, unless that was done. It does not wait."""
        if not self._has_started:
            self._has_started = True
            self._launches.start()

    def prepare(
        self,
        params: PyTree,
        state: PyTree = None,
        optimizer: OptimizerStep | None = None,
        meanwhile: Meanwhile | None = None,
    ) -> PreparedProblem:
        self.start()
        while True:  # the answers to a job may call for another
            prepared = self._prepare_problem(params, state)
            has_optimizer = optimizer is None or optimizer.update is self._job_optimizer
            if self._installed == prepared.version and has_optimizer:
                return prepared
            leaves = plain_leaves((params, self.problem.sent(state)))
            self._install(prepared, leaves, optimizer, meanwhile)

    def reduce(
        self,
        params: PyTree,
        step: int,
        state: PyTree = None,
        optimizer: OptimizerStep | None = None,
    ) -> Round:
        prepared = self.prepare(params, state, optimizer)
        model = prepared.objective.pack(params, self.problem.sent(state))
        last_step = optimizer.last_step if optimizer and self._workers_update else None
        with self._using_ranks():
            reduced = self._launches.run_round(RoundRequest(model, step, last_step))
        launch = self._launches.latest
        assert launch and launch.coordinator.topology
        self.used, topology = tuple(reduced.used), launch.coordinator.topology
        try:
            check_rows_read(prepared.data, reduced.reports, launch.processes)
        except Disagreement:
            self._installed = None  # so that a later call is not accepted unchecked
            raise
        metrics = check_round(
            prepared,
            step=step,
            sums=reduced.sums,
            summary=reduced.summary,
            decodings=reduced.decodings,
            topology=topology,
        )
        if launch.coordinator.heal:
            metrics["heal"] = launch.coordinator.heal
        if self.timed:
            metrics["compute_times"] = [x for _, x in reduced.reports if isinstance(x, ComputeTime)]
        metrics |= self._host_metrics(launch, topology)
        return Round(prepared, reduced.sums, self.used, metrics)

    def describe_ranks(self) -> list[dict[str, Any]]:
        """`Problem.describe_ranks` for the current tree. It also works after `close`."""
        launch = self._launches.latest
        if launch is None or not self._is_closed:
            with self._using_ranks():
                launch = self._launches.connected()
        problem = self.problem
        if self._prepared and self._prepared.problem.scheme == problem.scheme:
            problem = problem.with_scheme(self._prepared.problem.scheme)  # with the code that runs
        topology = launch.coordinator.topology if self._policy.heals else None
        return problem.describe_ranks(
            launch.processes,
            topology or launch.coordinator.first_tree(problem.topology),
            launch.coordinator.devices,
        )

    def close(self, reusable: bool = True) -> None:
        self._is_closed = True
        self._launches.close(reusable)

    def _prepare_problem(self, params: PyTree, state: PyTree) -> PreparedProblem:
        """The problem, prepared with as much of the last one as still holds."""
        # The first comparison with `jax.grad` runs while the workers load their rows and compile.
        submit = None if self._first_check_failed else self._background.submit
        self._first_check_failed = False
        self._prepared = prepare(
            self.problem,
            params,
            state,
            earlier=self._prepared,
            platforms=self._platforms,
            memory=self._memory,
            submit=submit,
        )
        return self._prepared

    def _install(
        self,
        prepared: PreparedProblem,
        model_leaves: Leaves,
        optimizer: OptimizerStep | None,
        meanwhile: Meanwhile | None,
    ) -> None:
        """Send the workers a job. Unless its answers are accepted, no version is installed."""
        self._installed = None
        update = self._updates.update_for(prepared, optimizer) if optimizer else None
        self._job_optimizer, self._workers_update = optimizer and optimizer.update, bool(update)
        spec = make_spec(
            prepared,
            model_leaves=model_leaves,
            update=update,
            tree_may_change=self._policy.heals,
            networked=self._networked,
            script_data=self._script_data,
            transport=self._transport,
            delays=self.delays,
            timed=self.timed,
            reports_compiled=self._policy.heals and not machine.world_rank(),
        )
        spec.optimizer_state = plain_leaves(optimizer.state) if optimizer and update else []
        with self._using_ranks():
            answers = self._launches.install(
                spec, meanwhile and partial(_attempt, meanwhile, prepared)
            )
        spec.optimizer_state = []
        memory = DeviceMemory(
            min(answer.device_bytes for answer in answers.values()),
            is_cpu=all(x.startswith("cpu") for answer in answers.values() for x in answer.devices),
        )
        if reasons := [answer.fallback for answer in answers.values() if answer.fallback]:
            log.warning("Continuing with transport=mpi4py, because %s", reasons[0])
            self._transport = "mpi4py"
        first_check = prepared.traced.first_check
        if first_check and first_check.exception():
            # The next attempt repeats the comparison, and finds a remedy or raises the error.
            self._prepared, self._first_check_failed = None, True
        elif platforms := {x.other_platform for x in answers.values() if x.other_platform}:
            self._platforms += sorted(platforms)  # the next attempt traces the loss for these too
            self._memory = memory
        elif self._memory is None and not prepared.suits(memory):
            self._memory = memory  # the next attempt has chunks of another size
        else:
            spec.validate(answers)
            self._installed, self._script_data = prepared.version, None
            self._launches.accept(spec)

    def _host_metrics(self, launch: Launch, topology: Topology) -> dict[str, Any]:
        """The metrics `hosts` and `placement`, unless the same workers simply share one machine."""
        if self._placement is None or self._placement[0] is not topology:
            self._first_launch = self._first_launch or launch
            ranks = self.problem.describe_ranks(
                launch.processes, topology, launch.coordinator.devices
            )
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
            self._installed = None  # the ranks themselves can still be used
            raise
        except BaseException as error:
            self.close(reusable=isinstance(error, RunError))
            if isinstance(error, WorkerDied):
                raise WorkerDied(f"{error} {survival_advice(self.problem.scheme)}") from None
            raise


def _attempt(meanwhile: Meanwhile, prepared: PreparedProblem) -> None:
    """Call `meanwhile`, and ignore its error, which would end the ranks if it were raised here.

    The caller repeats the call once the workers are ready, and gets the error then.
    """
    with suppress(Exception):
        meanwhile(prepared)


def _identity(data: PyTree) -> DataIdentity:
    return DataIdentity.of(as_rows(data, by_name=True)[0])


def _bytes_on_workers(problem: Problem) -> int:
    """The size of all the shards and frozen arrays that the workers will hold."""
    data = problem.arrays.tree
    rows = 0 if source_of(data) else sum(map(len, problem.shards.values()))
    frozen_bytes = sum(getattr(leaf, "nbytes", 0) for leaf in problem.frozen_leaves)
    return rows * row_bytes(data) + problem.scheme.workers * frozen_bytes
