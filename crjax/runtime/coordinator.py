"""When to install a job on a new set of ranks, and when to change over to them."""

from collections import deque
from collections.abc import Mapping
from statistics import median

from crjax.errors import TooManyStragglers, WorkerDied, log, name_ranks
from crjax.protocol.messages import Compiled, Readiness
from crjax.protocol.node import Submit
from crjax.runtime.failure_detector import FailureDetector
from crjax.runtime.fault_policy import FaultPolicy, survival_advice
from crjax.runtime.job_spec import JobSpec
from crjax.runtime.reconfiguration import Installed, Reconfiguration
from crjax.runtime.relay import RelayedRoot
from crjax.runtime.root import SLICE_SECONDS, Root
from crjax.runtime.root_calls import Reduced, RoundRequest, Waiting, WorkerStatus
from crjax.topology import Heal, Topology, describe_heal

LINK_SHARE = 1 / 3  # of the full speed at which shards go out, while training goes on
POLL_SECONDS = 0.005  # between checks on a reassignment that another thread computes


class Coordinator:
    """Keeps a job installed on the workers that answer, and runs its rounds through a `Root`.

    A new job, a heal and a rank's return all take the same steps: a `Reconfiguration` sends each
    rank what it lacks, and once all have answered, the root changes over between two rounds.

    If the policy heals, each tree is formed over the present ranks alone. If not, the tree never
    changes, and a job may start without the ranks that the scheme can cover for.

    Times are by the root's clock.

    Args:
        workers: how many the root has. If the policy heals, the scheme may have more.
        hosts: by rank.
    """

    def __init__(
        self,
        root: Root | RelayedRoot,
        policy: FaultPolicy,
        *,
        workers: int,
        hosts: Mapping[int, str],
        submit: Submit,
    ) -> None:
        self._root, self._workers, self._hosts, self._submit = root, workers, hosts, submit
        self._policy = policy
        self.detector = FailureDetector(workers, policy, hosts)
        self.topology: Topology | None = None
        self.switches = 0
        """How many times the root has changed over to a job or a tree."""
        self.heal: Heal | None = None
        """How the tree came to be as it is: a new object with each change, and None before any."""
        self.devices: dict[int, tuple[str, ...]] = {}
        """Those of each worker that has had a job."""
        self._spec: JobSpec | None = None
        self._fixed: Topology | None = None  # the job's only tree, unless the policy heals
        self._installed: dict[int, Installed] = {}
        self._active: set[int] = set()  # the ranks that take part in rounds
        self._change: Reconfiguration | None = None
        # Whether the active ranks hold this job, and nothing of a reconfiguration.
        self._is_installed = False
        self._rows_moved = 0  # for the present tree
        self._speed = 0.0  # bytes a second, in the largest transfer that went at full speed
        self._speed_sample = 0  # the bytes of that transfer
        self._last_upload_time = 0.0  # when uploads last had a chance to start
        self._usual_rounds: deque[float] = deque(maxlen=5)  # seconds, with no uploads beside them
        self._request: RoundRequest | None = None  # of the open round
        self._round_began: float | None = None  # None until the tree has the model
        self._outdated_since: float | None = None  # when the tree ceased to be the right one
        self._note_status(root.listen(0))

    @property
    def is_uploading(self) -> bool:
        """Whether some worker has not yet taken all that it was sent."""
        return bool(self._status.uploading)

    @property
    def awaits_only_answers(self) -> bool:
        """Whether the workers have all that they need to get ready for a new job."""
        return self._change is not None and self._change.has_sent_all(self._status)

    def install(self, spec: JobSpec) -> dict[int, Readiness] | Waiting:
        """Go on replacing the workers' job by this one. Returns their answers once all have one."""
        if spec is not self._spec:
            if waiting := self._stop():
                return waiting
            self._begin(spec)
        self._update_change()
        if not self._change_is_done():
            return self._upload_at_full_speed()
        answers = self._status.ready
        self._switch()
        return answers

    def advance_round(self, request: RoundRequest) -> Reduced | Waiting:
        """Go on with this round, on whichever tree can finish it."""
        if request is not self._request:
            self._request, self._round_began = request, None
        self._update_change()
        assert self.topology and self._spec
        is_blocked = bool(self._change) and not self.topology.covers(self._missing())
        if self._change_is_done() and (is_blocked or self._round_began is None):
            self._spec.validate(self._status.ready)
            self._switch()
        elif is_blocked:
            return self._upload_at_full_speed()
        elif self._change and self._change.has_job:
            self._upload(self._budget())
        self._last_upload_time, is_new = self._status.clock, self._round_began is None
        if self._round_began is None:
            self._round_began = self._status.clock
        answer = self._root.advance_round(request if is_new else None)
        self._note_status(answer.status)
        if isinstance(answer, Reduced):
            self.detector.note_round(seconds := self._status.clock - self._round_began)
            self._request = None
            for rank, report in answer.reports:
                if isinstance(report, Compiled) and rank in self._hosts:
                    self._spec.compiled[self._hosts[rank]] = report.entries
            if not self._change:
                self._usual_rounds.append(seconds)
        return answer

    def first_tree(self, full: Topology) -> Topology:
        """The tree with which a job starts if every worker is present."""
        scheme = full.scheme.over(self._workers) if self._policy.heals else full.scheme
        fitted = full if scheme is full.scheme else Topology.of(scheme, full.sampler)
        return fitted.on_hosts(self._hosts)

    def record_heal(self, seconds: float) -> None:
        """Make the present tree the latest `heal`, which has taken so long."""
        assert self.topology and self._spec
        self.heal = {
            "workers": self.topology.scheme.workers,
            "stragglers": self.topology.scheme.stragglers,
            "parents": self.topology.parents(self._spec.full.scheme.workers),
            "dead": sorted(self.detector.dead),
            "rows_moved": self._rows_moved,
            "seconds": seconds,
        }

    def _stop(self) -> Waiting | None:
        """End the job, so that another can begin. Only allreduce has to wait for slow ranks."""
        self._give_up()
        waiting = self._root.stop_for_next_job()
        if waiting and waiting.status and waiting.status.dead:
            raise WorkerDied(f"Rank {min(waiting.status.dead)} died.")
        return waiting

    def _begin(self, spec: JobSpec) -> None:
        if self._spec:
            spec.follow(self._spec)
        self._spec = spec
        self._fixed = None if self._policy.heals else self.first_tree(spec.full)
        self._usual_rounds.clear()
        self.detector.begin_job()
        self._note_status(self._root.start_monitoring())

    def _note_status(self, status: WorkerStatus | None) -> None:
        if status is None:
            return
        self._status = status
        if change := self._change:
            for rank in change.newly_received_job(status):
                self.detector.note_job_received(rank, change.next_job.number, status.clock)
        self.detector.note(status)

    def _missing(self) -> set[int]:
        """The ranks that cannot answer in the current job's tree."""
        assert self.topology
        return self.detector.absent | (self.topology.shards.keys() - self._active)

    def _check_deaths(self) -> None:
        """Raise if the deaths so far are more than the options allow for."""
        dead, full = self.detector.dead, self._fixed
        if full is None:
            self.detector.require_a_worker()
        elif dead and not self._policy.survives_deaths:
            raise WorkerDied(f"Rank {min(dead)} died.")
        elif dead and not full.covers(dead):
            raise TooManyStragglers(
                f"The code cannot cover for {name_ranks(dead)}, which died. "
                f"{survival_advice(full.scheme, survives_deaths=True)}"
            )

    def _update_change(self) -> None:
        """Start a reconfiguration if one is needed, and give up one that has lost a rank.

        A rank that returns in the middle of one waits for the next.
        """
        spec, fixed = self._spec, self._fixed
        assert spec
        self._check_deaths()
        wanted = self.detector.present
        if fixed and self.detector.absent and not fixed.covers(self.detector.absent):
            wanted = fixed.shards.keys() - self.detector.dead  # it has to wait for them
        if self._change and not self._change.ranks <= wanted:
            self._give_up()
        up_to_date = wanted == self._active if self._policy.heals else wanted <= self._active
        if self._change or not wanted or (self._is_installed and up_to_date):
            return
        self._change = Reconfiguration(
            spec,
            wanted,
            fixed=fixed,
            installed=self._installed,
            last=self.topology,
            hosts=self._hosts,
            next_job=self._root.new_job(),
            submit=self._submit,
        )
        self._status = self._status._replace(ready={})
        self._change_began = self._status.clock
        if self._outdated_since is None:
            self._outdated_since = self._status.clock

    def _give_up(self) -> None:
        if self._change:
            self._change.give_up()
            self.detector.note_job_given_up()
        self._change, self._is_installed = None, False

    def _change_is_done(self) -> bool:
        return self._change is not None and self._change.ranks <= self._status.ready.keys()

    def _budget(self) -> float:
        """The bytes to upload beside this round.

        A delayed round gets no more than a usual one, or its uploads would delay the next one more.
        """
        seconds = self._status.clock - self._last_upload_time
        return LINK_SHARE * self._speed * min(seconds, median(self._usual_rounds or [seconds]))

    def _upload(self, budget: float | None) -> None:
        """Start the uploads that are due, and measure their speed if they have no budget."""
        assert self._change
        before = self._change.bytes
        for ranks, upload in self._change.due(self._status, budget):
            self._root.upload(ranks, upload, self._policy.heals)
        if budget is None and self._status.uploading and before > self._speed_sample:
            self._speed_sample = before
            self._speed = before / max(self._status.clock - self._change_began, POLL_SECONDS)

    def _upload_at_full_speed(self) -> Waiting:
        """Go on with the reconfiguration at full speed, since no round can finish without it."""
        change = self._change
        is_forming_tree = change and not change.has_job
        if change:
            self._upload(None)
        self._note_status(self._root.listen(POLL_SECONDS if is_forming_tree else SLICE_SECONDS))
        lacking = change.ranks - self._status.ready.keys() if change else self.detector.absent
        return Waiting({0: sorted(lacking - self.detector.dead)})

    def _switch(self) -> None:
        """Change over to the new tree, all of whose ranks are ready."""
        change, self._change = self._change, None
        assert change
        self._root.switch(change.job.plan, change.job.nodes)
        self.switches += 1
        self.devices |= {rank: answer.devices for rank, answer in self._status.ready.items()}
        self._installed |= change.installed()
        self.topology, self._active, self._rows_moved = change.topology, change.ranks, change.rows
        left_out = change.job.plan.absent - self.detector.dead
        change.spec.data_checksums.note_sent()
        change.spec.frozen_checksums.note_sent()
        if not (self._policy.heals or left_out):
            self._note_status(self._root.stop_monitoring())
        if self._policy.heals:
            self._report_if_healed()
        elif left_out:
            log.warning("Going on without %s, which may catch up later.", name_ranks(left_out))
        self._is_installed, self._round_began, self._outdated_since = True, None, None

    def _report_if_healed(self) -> None:
        assert self.topology and self._spec and self._outdated_since is not None
        full = self._spec.full.scheme
        if self.heal:
            is_new = self.topology.parents(full.workers) != self.heal["parents"]
        else:
            is_new = len(self._active) < self._workers
        if is_new:
            self.record_heal(self._status.clock - self._outdated_since)
            assert self.heal
            log.warning("Healed: a new tree of %s.", describe_heal(self.heal, full))
