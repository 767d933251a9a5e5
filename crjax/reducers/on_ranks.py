"""Gradients from real ranks: handing out shards and jobs, and asking for rounds."""

import numbers
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from crjax.buffers import Pool
from crjax.checks.agreement import UNSURE, Objection, Witness
from crjax.checks.samples import nudged
from crjax.coding.formation import Formation
from crjax.collective.job import Code, Job
from crjax.collective.pickling import fingerprint
from crjax.collective.transports import choose_transport
from crjax.delays import Delays, read_delays
from crjax.errors import InputError, RunError, WorkerError, flag, log, name_ranks
from crjax.gradient.dataset import row_bytes
from crjax.gradient.inputs import plain_leaves
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective, Stepper
from crjax.gradient.precompiled import begin_compiling
from crjax.gradient.source import source_of
from crjax.host import machine
from crjax.launch.supervisor import Supervisor, check_ranks
from crjax.protocol.link import Plan
from crjax.reducers.crews import Answers, Crew, HealingCrew
from crjax.reducers.problem import Problem
from crjax.reducers.reducer import Round
from crjax.reducers.sharing import may_share
from crjax.reducers.tally import tally


class OnRanks:
    """`Cluster`'s options. `problem` may be replaced between rounds, and `delays` with it."""

    now = staticmethod(time.perf_counter)

    def __init__(
        self,
        problem: Problem,
        delays: Mapping[str, Any] | None = None,
        transport: str = "auto",
        timeout_seconds: float = 600.0,
        survive_crashes: bool = False,
        heal: bool = False,
    ) -> None:
        if not isinstance(timeout_seconds, numbers.Real) or not timeout_seconds > 0:
            raise InputError(f"timeout_seconds is {timeout_seconds!r}. Use a number above 0.")
        self._heal: bool = flag("heal", heal)
        self._timeout: float = timeout_seconds
        workers, survive_crashes = problem.scheme.workers, survive_crashes or heal
        self.problem = problem
        self.delays: Delays = read_delays(delays, workers)
        self.transport: str = choose_transport(transport, survive_crashes, problem.reproducible)
        self.used: tuple[int, ...] = ()
        self.timed: bool = False  # whether the next job's workers report how long they compute
        self._may_fall_back: bool = (transport, self.transport) == ("auto", "mpi4jax")
        self._survive_crashes: bool = survive_crashes
        self._crew: Crew | HealingCrew | None = None
        # What the workers hold.
        self._problem: Problem | None = None
        self._objective: Objective | None = None
        self._fingerprint: object = None  # of its loss
        self._update: Callable[..., Any] | None = None
        self._proofs: dict[int, bytes] = {}
        rows = 0 if source_of(problem.data) else sum(map(len, problem.shards.values()))
        held = rows * row_bytes(problem.data)
        held += workers * sum(getattr(leaf, "nbytes", 0) for leaf in problem.frozen_leaves)
        check_ranks(workers, survive_crashes, held)
        self._supervise: Any = partial(Supervisor, workers, timeout_seconds, survive_crashes, heal)
        self._ranks: Supervisor | None = None

    @property
    def problem(self) -> Problem:
        return self._wanted

    @problem.setter
    def problem(self, problem: Problem) -> None:
        if self._heal:
            problem.scheme.over(problem.scheme.workers)  # it refuses if it cannot heal
        self._wanted: Problem = problem

    @property
    def dead(self) -> tuple[int, ...]:
        return tuple(sorted(self._crew.dead)) if self._crew else ()

    def start(self) -> None:
        """Start the ranks, or take the launcher's. It does not wait for them."""
        self._ranks = self._ranks or self._supervise()

    def prepare(self, params: PyTree, state: PyTree = None, stepper: Stepper | None = None) -> None:
        if self.problem is not self._problem and self._holds_loss_of(self.problem):
            assert self._problem
            self.problem.inherit(self._problem)
        objective, state = self.problem.objective_for(params, state), self.problem.sent(state)
        stepper = stepper if self._workers_update(state) else None
        compiled = objective is self._objective and (not stepper or stepper.update is self._update)
        if compiled and self.problem is self._problem:
            return
        self._objective, self._sums = None, Pool(objective.message.size, objective.dtype)
        if compiled:
            self._hand_out(Code(stepper=stepper))
        else:
            self._install(objective, plain_leaves((params, state)), stepper)
            self._fingerprint = fingerprint(self.problem.loss_fn)
        self._problem, self._objective = self.problem, objective
        self._update = stepper.update if stepper else None

    def _workers_update(self, sent: PyTree) -> bool:
        """Only the root knows the next state, and only it turns binned sums into floats."""
        return self.problem.scheme.allreduce and sent is None and not self.problem.reproducible

    def _holds_loss_of(self, problem: Problem) -> bool:
        """With new data, a program may also have changed a variable that the loss reads."""
        related = self._problem is not None and self._problem.lineage is problem.lineage
        return related and fingerprint(problem.loss_fn) == self._fingerprint

    def reduce(
        self, params: PyTree, step: int, state: PyTree = None, stepper: Stepper | None = None
    ) -> Round:
        self.prepare(params, state, stepper)
        state, total = self.problem.sent(state), self._sums.take()
        model = self.problem.objective.pack(params, state)
        aside = not (stepper and self._workers_update(state))
        with self._talking() as ranks:
            crew = self._muster(ranks)
            used, _, outcome, _ = ranks.await_round(crew.reduce, model, step, aside, total)
        self.used = tuple(used)
        metrics = tally(self.problem, step, total, outcome, crew.formation)
        return Round(total, self.used, metrics | ({"heal": crew.heal} if crew.heal else {}))

    def describe_ranks(self) -> list[dict[str, Any]]:
        if self._ranks or not self._crew:
            with self._talking() as ranks:
                self._muster(ranks)
                self._places = ranks.await_start(ranks.root.places)
        assert self._crew
        return self.problem.describe_ranks(self._places, self._crew.formation)

    def timings(self) -> list[tuple[int, float]]:
        with self._talking() as ranks:
            return ranks.root.timings()

    def broadcast(self, parcel: bytes) -> None:
        """Hand every worker a pickled function to call, and wait until all have it."""
        with self._talking() as ranks:
            ranks.root.ship(list(self.problem.shards), parcel)
            ranks.await_start(ranks.root.shipped)

    def close(self) -> None:
        if self._ranks:
            self._ranks.close()
        self._ranks = None

    def _install(self, objective: Objective, sent: list[Any], stepper: Stepper | None) -> None:
        """The caller's part comes first, so that it fills the time in which the ranks start."""
        problem, data = self.problem, self.problem.data
        shared = (problem.loss.traits.pure or objective.is_large) and may_share(problem)
        self._proofs = {}
        code = Code(objective, stepper, trial=self._trial(sent) if problem.reproducible else None)
        if shared and (compiled := begin_compiling(problem.common_kernel(), data)):
            with self._talking() as ranks:
                self._muster(ranks).stock(problem)
            self._hand_out(code._replace(objective=compiled()))
            return
        witness, objections = Witness.of(objective, stepper, data), {0: UNSURE}
        if not witness.trace.opaque:
            objections = self._hand_out(code._replace(witness=witness))
        if set(objections.values()) == {UNSURE}:
            witness = witness.with_numbers(objective, stepper, sent, problem.frozen_leaves, data)
            objections = self._hand_out(code._replace(witness=witness))
        if sure := {rank: found for rank, found in objections.items() if found != UNSURE}:
            evidence = witness.explain(sure[min(sure)])
            raise InputError(
                f"The loss or the optimizer is not the same on {name_ranks(sure)} as in the "
                f"caller, so the gradient would be wrong. On rank {min(sure)}: {evidence}"
            )

    def _trial(self, sent: list[Any]) -> tuple[np.ndarray, Any]:
        objective, kernel = self.problem.objective, self.problem.common_kernel()
        leaves = nudged(objective.inputs, sent, np.random.default_rng(0), True)
        group = kernel.example(self.problem.data, kernel.lengths[0])
        return np.concatenate(objective.model.gather(leaves)), group

    def _hand_out(self, code: Code) -> dict[int, Objection]:
        """Start a job. Returns what the workers have against its witness."""
        problem, objective = self.problem, self.problem.objective
        vectors = objective.dtype, objective.model.segments, objective.message.segments
        last_step = code.stepper.last_step if code.stepper else None

        def plan_for(formation: Formation) -> Plan:
            networked = not machine.all_share_memory()
            plan = Plan.make(formation.scheme, *vectors, networked, problem.reproducible)
            units, survive = formation.sampler.units, self._survive_crashes
            return replace(plan, survive_crashes=survive, last_step=last_step, units=units)

        transport = "auto" if self._may_fall_back else self.transport
        options = {"delays": self.delays, "sampler": problem.sampler, "timed": self.timed}
        job = Job.make(
            code,
            problem.data,
            plan=plan_for(problem.formation),
            transport=transport,
            frozen_leaves=len(problem.frozen_leaves),
            **options,
        )
        with self._talking() as ranks:
            answers = self._muster(ranks).start(problem, code, job, plan_for)
        if reasons := [answer.fallback for answer in answers.values() if answer.fallback]:
            log.warning("Going on with transport=mpi4py, because %s", reasons[0])
            self.transport, self._may_fall_back = "mpi4py", False
        objections = {rank: x.objection for rank, x in answers.items() if x.objection}
        if not (objections and code.witness):
            self._vet(answers, InputError)
        return objections

    def _vet(self, answers: Answers, error: type[Exception] = RunError) -> None:
        """Also for ranks that come late to a job, when it is too late to settle a doubt."""
        if objecting := [rank for rank, answer in answers.items() if answer.objection]:
            raise error(
                f"The loss may not be the same on {name_ranks(objecting)} as in the caller. "
                "Start the ranks again, with the same code and versions on every host."
            )
        self._proofs |= {rank: answer.proof for rank, answer in answers.items() if answer.proof}
        usual = statistics.mode(self._proofs.values() or [None])
        if odd := [rank for rank, proof in self._proofs.items() if proof != usual]:
            raise error(
                f"reproducible needs the same arithmetic everywhere, but a common group of rows "
                f"gives other bits on {name_ranks(odd)} than on the other workers. Give all hosts "
                "one kind of CPU, the same versions and the same XLA_FLAGS."
            )

    def _muster(self, ranks: Supervisor) -> Crew | HealingCrew:
        if self._crew is None:
            ranks.await_start(partial(ranks.root.open, self._heal))
            self._places = ranks.await_start(ranks.root.places)
            healing = self.problem.scheme.workers, self._timeout, self._vet
            self._crew = HealingCrew(ranks, *healing) if self._heal else Crew(ranks)
        return self._crew

    @contextmanager
    def _talking(self) -> Iterator[Supervisor]:
        """A conversation with the ranks. If it breaks off, they cannot be trusted, and end."""
        if self._ranks is None:
            raise InputError("This cluster is closed. Start a new one.")
        try:
            yield self._ranks
        except WorkerError:
            self._objective = None  # the ranks are sound, and the next call gives them a new job
            raise
        except BaseException as error:
            ranks, self._ranks = self._ranks, None
            ranks.close(sound=isinstance(error, RunError))
            raise
