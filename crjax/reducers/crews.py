"""Two ways to give real ranks a job: all of them and for good, or with `heal` those that answer."""

import copy
import pickle
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from crjax.coding.formation import Formation
from crjax.collective.answers import Readiness, Reduced, Waiting
from crjax.collective.job import Code, Job
from crjax.collective.shelf import blocks, frozen_parts
from crjax.errors import log, name_ranks
from crjax.gradient.traces import under
from crjax.host.threads import Sideline
from crjax.launch.supervisor import Supervisor
from crjax.protocol.link import Plan
from crjax.reducers.problem import Problem
from crjax.reducers.sharing import Codes

Answers = dict[int, Readiness]
PlanFor = Callable[[Formation], Plan]


class Crew:
    heal: dict[str, Any] | None = None
    formation: Formation | None = None  # it is always the problem's own

    def __init__(self, ranks: Supervisor) -> None:
        self._ranks = ranks
        self.dead: set[int] = set()
        self._shards: object = None  # what the workers hold
        self._frozen: object = None

    def reduce(self, *round: Any) -> Reduced | Waiting:
        answer = self._ranks.root.reduce(*round)
        if isinstance(answer, Reduced) and (newly := set(answer.dead) - self.dead):
            log.warning("Going on without %s, which died.", name_ranks(newly))
            self.dead |= newly
        return answer

    def stock(self, problem: Problem) -> None:
        """End the workers' job, and send the rows and frozen leaves that they lack."""
        self._ranks.await_start(self._ranks.root.stop)
        if self._shards is not problem.shards:
            log.info("Handing out the shards and compiling")
            self._shards = None
            for rank, shard in problem.shards.items():
                self._ship([rank], blocks(problem.data, shard, problem.sampler))
            self._shards = problem.shards
        if self._frozen is not problem.frozen_leaves:
            self._frozen = None
            self._ship(list(problem.shards), frozen_parts(problem.frozen_leaves))
            self._frozen = problem.frozen_leaves

    def start(self, problem: Problem, code: Code, job: Job, plan_for: PlanFor) -> Answers:
        self.stock(problem)
        self._ranks.root.start(job.plan, pickle.dumps(job))
        return self._ranks.await_start(self._ranks.root.ready)

    def _ship(self, workers: list[int], parts: Iterable[Any]) -> None:
        """One part is on its way while the next is made."""
        for part in parts:
            parcel = pickle.dumps(part, protocol=5)
            self._ranks.await_start(self._ranks.root.shipped)
            self._ranks.root.ship(workers, parcel)


class HealingCrew:
    def __init__(
        self, ranks: Supervisor, workers: int, timeout: float, vet: Callable[[Answers], None]
    ) -> None:
        from crjax.healing.healer import Healer  # scipy is slow to import

        places, self._ranks, self._vet = ranks.await_start(ranks.root.places), ranks, vet
        hosts = {rank: host for rank, (host, _) in places.items()}
        self._healer = Healer(ranks.root, workers, hosts, timeout, Sideline().submit)
        self.reduce = self._healer.reduce

    @property
    def heal(self) -> dict[str, Any] | None:
        return self._healer.heal

    @property
    def formation(self) -> Formation | None:
        return self._healer.formation

    @property
    def dead(self) -> set[int]:
        return self._healer.attendance.dead

    def stock(self, problem: Problem) -> None:
        """Rows go out with each tree."""

    def start(self, problem: Problem, code: Code, job: Job, plan_for: PlanFor) -> Answers:
        from crjax.healing.move import Cargo

        log.info("Handing out the shards and compiling")
        self._ranks.await_start(self._ranks.root.stop)
        if code.objective:
            self._codes = Codes(problem, code, job.code)
        # A copy, since the caller may go on to other shapes while a thread plans for these.
        job_for = partial(_job_for, copy.copy(problem), job, plan_for, self._codes)
        held = problem.data, problem.frozen_leaves
        self._healer.begin(Cargo(problem.formation, *held, job_for, self._vet))
        return self._ranks.await_start(self._healer.ready)


def _job_for(
    problem: Problem, job: Job, plan_for: PlanFor, codes: Codes, formation: Formation
) -> Job:
    with under(job.settings):
        code = codes.for_tree(problem, formation)
    plan = replace(plan_for(formation), seating=formation.ranks)
    return replace(job, plan=plan, sampler=formation.sampler, code=code)
