"""When to install a job on a new set of ranks, and when to change over to them."""

from collections import deque
from collections.abc import Mapping
from statistics import median
from typing import Any

import numpy as np

from crjax.errors import TooManyStragglers, WorkerDied, log, name_ranks
from crjax.protocol.buffers import Vector
from crjax.protocol.hedged import Submit
from crjax.runtime.advice import survival_advice
from crjax.runtime.failure_detector import FailureDetector
from crjax.runtime.reconfiguration import Holding, JobSpec, Reconfiguration
from crjax.runtime.replies import Readiness, Reduced, Waiting, WorkerStatus
from crjax.runtime.root import SLICE_SECONDS
from crjax.topology import Topology, describe_heal

LINK_SHARE = 1 / 3  # of the full speed at which shards go out, while training goes on
GLANCE_SECONDS = 0.005  # between looks at a plan that another thread is making


class Coordinator:
    """Keeps a job installed on the workers that answer, and runs its rounds through a `Root`.

    A new job, a heal and a rank's return all take the same steps: a `Reconfiguration` sends each
    rank what it lacks, and once all have answered, the root changes over between two rounds.

    With `heal`, each tree is formed over the present ranks alone. Without it the tree never
    changes, and a job may start without the ranks that the scheme can cover for.

    Times are by the root's clock.
    """

    def __init__(
        self,
        root: Any,
        *,
        workers: int,
        hosts: Mapping[int, str],
        timeout_seconds: float,
        survive_crashes: bool,
        heal: bool,
        submit: Submit,
    ) -> None:
        self._root, self._workers, self._hosts, self._submit = root, workers, hosts, submit
        self._survive_crashes, self._heals = survive_crashes, heal
        self.detector = FailureDetector(workers, timeout_seconds, answers_in_set_up=heal)
        self.topology: Topology | None = None
        self.heal: dict[str, Any] | None = None
        """How the tree came to be as it is: a new object with each change, and None before any."""
        self._spec: JobSpec | None = None
        self._holdings: dict[int, Holding] = {}
        self._active: set[int] = set()  # the ranks that take part in rounds
        self._change: Reconfiguration | None = None
        self._settled = False  # the active ranks hold this job, and nothing of a reconfiguration
        self._speed = 0.0  # bytes a second, in the largest transfer that went at full speed
        self._speed_sample = 0  # the bytes of that transfer
        self._looked = 0.0  # when parcels last had their chance
        self._calm_rounds: deque[float] = deque(maxlen=5)  # seconds, with no parcels beside them
        self._model: Vector | None = None
        self._round_began: float | None = None  # None until the tree has the model
        self._since: float | None = None  # when the tree ceased to be the right one
        self._note(root.listen(0))

    def stop(self) -> Waiting | None:
        """End the job, so that another can `begin`. Only allreduce has to wait for slow ranks."""
        self._give_up()
        waiting = self._root.stop_for_next_job()
        if waiting and waiting.roll.dead:
            raise WorkerDied(f"Rank {min(waiting.roll.dead)} died.")
        return waiting

    def begin(self, spec: JobSpec) -> None:
        """Start to install a job, after `stop`."""
        if self._spec:
            spec.follow(self._spec)
        self._spec = spec
        self._calm_rounds.clear()
        self.detector.begin_job()
        self._note(self._root.begin_job())

    def ready(self) -> dict[int, Readiness] | Waiting:
        """After `begin`: the answers of the workers, once the first tree stands."""
        self._steer()
        if not self._change_is_done():
            return self._hurry()
        answers = self._roll.answers
        self._switch()
        return answers

    def reduce(
        self, model: Vector | None, step: int, aside: bool, out: np.ndarray
    ) -> Reduced | Waiting:
        """`Root.reduce`, on whichever tree can finish the round."""
        if model is not None:
            self._model, self._round_began = model, None
        self._steer()
        assert self.topology and self._spec
        stuck = bool(self._change) and not self.topology.covers(self._missing())
        if self._change_is_done() and (stuck or self._round_began is None):
            self._spec.vet(self._roll.answers)
            self._switch()
        elif stuck:
            return self._hurry()
        elif self._change and self._change.planned:
            self._ship(self._room())
        model, self._looked = None, self._roll.clock
        if self._round_began is None:
            model, self._round_began = self._model, self._roll.clock
        answer = self._root.reduce(model, step, aside, out)
        self._note(answer.roll)
        if isinstance(answer, Reduced):
            self.detector.note_round(seconds := self._roll.clock - self._round_began)
            self._model = None
            if not self._change:
                self._calm_rounds.append(seconds)
        return answer

    def _note(self, roll: WorkerStatus | None) -> None:
        if roll is None:
            return
        self._roll = roll
        if change := self._change:
            for rank in change.newly_received_job(roll):
                self.detector.note_job_received(rank, change.draft.generation, roll.clock)
        self.detector.note(roll)

    def _missing(self) -> set[int]:
        """The ranks that cannot answer in the tree that trains."""
        assert self.topology
        return self.detector.absent | (self.topology.shards.keys() - self._active)

    def _check_deaths(self, full: Topology) -> None:
        dead = self.detector.dead
        if self._heals:
            self.detector.require_a_worker()
        elif dead and not self._survive_crashes:
            raise WorkerDied(f"Rank {min(dead)} died.")
        elif dead and not full.covers(dead):
            raise TooManyStragglers(
                f"The code cannot cover for {name_ranks(dead)}, which died. "
                f"{survival_advice(full.scheme, survive_crashes=True)}"
            )

    def _steer(self) -> None:
        """Start a reconfiguration if one is needed, and give up one that has lost a rank.

        A rank that returns in the middle of one waits for the next.
        """
        spec = self._spec
        assert spec
        self._check_deaths(spec.full)
        wanted = self.detector.present
        if not self._heals and self.detector.absent and not spec.full.covers(self.detector.absent):
            wanted = spec.full.shards.keys() - self.detector.dead  # it has to wait for them
        if self._change and not self._change.ranks <= wanted:
            self._give_up()
        up_to_date = wanted == self._active if self._heals else wanted <= self._active
        if self._change or not wanted or (self._settled and up_to_date):
            return
        self._change = Reconfiguration(
            spec,
            wanted,
            heal=self._heals,
            holdings=self._holdings,
            last=self.topology,
            hosts=self._hosts,
            draft=self._root.redraft(),
            submit=self._submit,
        )
        self._roll = self._roll._replace(answers={})
        self._change_began = self._roll.clock
        self._since = self._roll.clock if self._since is None else self._since

    def _give_up(self) -> None:
        if self._change:
            self._change.give_up()
            self.detector.note_draft_given_up()
        self._change, self._settled = None, False

    def _change_is_done(self) -> bool:
        return self._change is not None and self._change.ranks <= self._roll.answers.keys()

    def _room(self) -> float:
        """In bytes. If a delayed round earned more, its parcels would delay the next one more."""
        seconds = self._roll.clock - self._looked
        return LINK_SHARE * self._speed * min(seconds, median(self._calm_rounds or [seconds]))

    def _ship(self, room: float | None) -> None:
        assert self._change
        before = self._change.bytes
        for ranks, parcel in self._change.due(self._roll, room):
            self._root.ship(ranks, parcel, self._heals)
        if room is None and self._roll.untaken and before > self._speed_sample:
            self._speed_sample = before
            self._speed = before / max(self._roll.clock - self._change_began, GLANCE_SECONDS)

    def _hurry(self) -> Waiting:
        """Go on with the reconfiguration at full speed, since no round can finish without it."""
        change = self._change
        planned = not change or change.planned
        if change:
            self._ship(None)
        self._note(self._root.listen(SLICE_SECONDS if planned else GLANCE_SECONDS))
        lacking = change.ranks - self._roll.answers.keys() if change else self.detector.absent
        return Waiting({0: sorted(lacking - self.detector.dead)})

    def _switch(self) -> None:
        change, self._change = self._change, None
        assert change
        self._root.switch(change.job.plan)
        self._holdings |= change.holdings()
        self.topology, self._active = change.topology, change.ranks
        left_out = change.job.plan.absent - self.detector.dead
        if self._heals or left_out:  # only then is anything sent a second time
            change.spec.data_checksums.record()
            change.spec.frozen_checksums.record()
        else:
            self._note(self._root.end_heartbeats())
        if self._heals:
            self._record_heal(change)
        elif left_out:
            log.warning("Going on without %s, which may catch up later.", name_ranks(left_out))
        self._settled, self._round_began, self._since = True, None, None

    def _record_heal(self, change: Reconfiguration) -> None:
        assert self._since is not None
        full, scheme = change.spec.full, change.topology.scheme
        parents = change.topology.parents(self._workers)
        if parents != (self.heal["parents"] if self.heal else full.parents(self._workers)):
            self.heal = {
                "workers": scheme.workers,
                "stragglers": scheme.stragglers,
                "parents": parents,
                "dead": sorted(self.detector.dead),
                "rows_moved": change.rows,
                "seconds": self._roll.clock - self._since,
            }
            log.warning("Healed: a new tree of %s.", describe_heal(self.heal, full.scheme))
