"""When hosts are probed and launches replaced, with mock hosts and launches on a mock clock."""

from concurrent.futures import Future
from itertools import pairwise
from types import SimpleNamespace

import pytest

from crjax.errors import InputError, RanksLost, RunError, WorkerError
from crjax.launch.host_list import name_hosts, read_hosts
from crjax.launch.host_monitor import MOST_PROBES, HostMonitor
from crjax.launch.manager import MOST_LOSSES, LaunchManager
from crjax.launch.probe import Answer
from crjax.runtime.fault_policy import FaultPolicy
from crjax.runtime.root_calls import Reduced, RoundRequest, Waiting

TICK, START_SECONDS, SSH_SECONDS = 0.125, 5, 10


class MockLaunch:
    def __init__(self, world, slots):
        self.world, self.slots, self.began, self.spec = world, slots, world.now, None
        self.hosts = [host for host in slots for _ in range(slots[host])]
        self.processes = {rank: (host, 0) for rank, host in enumerate(self.hosts, start=1)}
        self.answers, self.gpu_hosts = {}, {host for host in slots if host.startswith("gpu")}
        detector = SimpleNamespace(absent=set(), dead=set())
        self.coordinator = SimpleNamespace(detector=detector, record_heal=float, switches=0)
        self.is_closed = False

    def is_idle(self):
        for host in self.slots.keys() & self.world.errors.keys():
            error = self.world.errors[host]
            error.rank = min(self.ranks_on(host))
            raise error
        return self.world.now >= self.began + START_SECONDS and not self.world.cut & {*self.slots}

    def install(self, spec):
        """As on real ranks, only the first job shows which hosts compute wrongly."""
        self.answers = {x: None if self.spec else host for x, (host, _) in self.processes.items()}
        self.spec = spec

    def ranks_on(self, host):
        return {rank for rank, name in enumerate(self.hosts, start=1) if name == host}

    def close(self):
        self.is_closed = True
        (future := Future()).set_result(None)
        return future


class World:
    """Hosts that are `down` refuse a probe at once, and those that are `cut` let it time out."""

    def __init__(self, folder, text, workers=6, errors=(), replaces_dead=True):
        self.now, self.down, self.cut, self.wrong = 0.0, set(), set(), set()
        self.errors, self.launches, self.probes = dict(errors), [], []
        self.hostfile, self.spec = folder / "hosts", SimpleNamespace(validate=self.validate)
        self.hostfile.write_text(text)
        hosts, now = read_hosts(self.hostfile), lambda: self.now
        monitor = HostMonitor(hosts, self.probe, now)
        monitor.probe_and_wait(hosts.slots)
        policy = FaultPolicy(timeout_seconds=60, survives_deaths=True, heals=True)
        self.manager = LaunchManager(
            monitor, self.start, policy, workers=workers, replaces_dead=replaces_dead, now=now
        )
        self.manager.start()
        self.wait(START_SECONDS + 1)

    def probe(self, host):
        self.probes.append((host, self.now))
        report = {"hostname": host, "machine": host}
        due = self.now + SSH_SECONDS * (host in self.cut)
        answer = Answer(problem="Down.") if host in self.down | self.cut else Answer(report)
        return SimpleNamespace(answer=lambda: answer if self.now >= due else None, cancel=list)

    def start(self, slots, start_seconds):
        self.launches.append(MockLaunch(self, slots))
        return self.launches[-1]

    def validate(self, answers):
        if self.wrong & {*answers.values()}:
            raise RunError("Other arithmetic.")

    def wait(self, seconds, is_between_rounds=True):
        """Returns the slots of the current launch after so long."""
        for _ in range(int(seconds / TICK)):
            self.now += TICK
            self.manager.accept(self.spec)
            self.manager.update(is_between_rounds)
        assert sum(not launch.is_closed for launch in self.launches) <= 2
        return self.manager.current and self.manager.current.slots

    def kill(self, *hosts):
        def call(launch):
            raise RanksLost

        self.down |= {*hosts}
        assert self.manager.call(call).is_launching


def test_changes_that_come_close_together_are_taken_as_one(tmp_path):
    world = World(tmp_path, "a\nb")
    for text in "", "a", "a\nb\nc slo", "a\nb\nc", "a\nc\nd:2":
        world.hostfile.write_text(text)
        world.wait(1.5)
    assert world.wait(10) == {"a": 1, "c": 1, "d": 2} and len(world.launches) == 2


@pytest.mark.parametrize("text", [None, "", "a slots="])
def test_a_hostfile_that_stays_unreadable_changes_nothing_and_warns_once(tmp_path, caplog, text):
    world = World(tmp_path, "a\nb")
    world.hostfile.unlink() if text is None else world.hostfile.write_text(text)
    assert world.wait(100) == {"a": 1, "b": 1} and len(world.launches) == 1
    assert len(caplog.messages) == 1 and "keeps the hosts" in caplog.text


def test_a_hostfile_that_never_settles_is_followed_all_the_same(tmp_path):
    world = World(tmp_path, "a")
    for second in range(45):
        world.hostfile.write_text(f"a\nb slots={100 + second}")
        world.wait(1)
    assert world.wait(0) == {"a": 1, "b": 5}


def test_a_launch_takes_over_only_between_rounds(tmp_path):
    world = World(tmp_path, "a")
    world.hostfile.write_text("a\nb")
    assert world.wait(30, is_between_rounds=False) == {"a": 1}
    assert world.wait(TICK) == {"a": 1, "b": 1} and world.launches[0].is_closed


def test_a_launch_gets_its_job_only_once_the_last_has_left_its_gpus(tmp_path):
    world, gone = World(tmp_path, "gpu1"), Future()
    world.launches[0].close = lambda: gone
    world.hostfile.write_text("gpu1\ngpu2")
    assert world.wait(START_SECONDS) == {"gpu1": 1} and len(world.launches) == 2
    assert world.wait(10) is None and world.launches[1].spec is None
    gone.set_result(None)
    assert world.wait(1) == {"gpu1": 1, "gpu2": 1} and len(world.launches) == 2


def test_a_launch_on_other_gpus_gets_ready_while_training_goes_on(tmp_path):
    world = World(tmp_path, "a\ngpu1")
    world.hostfile.write_text("a\ngpu2")
    assert world.wait(30, is_between_rounds=False) == {"a": 1, "gpu1": 1}
    assert world.launches[1].spec is world.spec


def test_a_host_beyond_the_workers_is_only_a_spare(tmp_path):
    world = World(tmp_path, "a\nb", workers=2)
    world.hostfile.write_text("c\na\nb")
    assert world.wait(30) == {"a": 1, "b": 1}
    world.kill("a")
    assert world.wait(START_SECONDS + 1) == {"c": 1, "b": 1}


def test_a_lost_host_is_retried_with_a_growing_delay_and_taken_back(tmp_path):
    world = World(tmp_path, "a\nb")
    world.kill("b")
    assert world.wait(400) == {"a": 1}
    delays = [round(b - a) for a, b in pairwise(at for host, at in world.probes if host == "b")]
    assert delays[2:] == [2, 4, 8, 16, 32, 64, 120, 120]
    world.down.clear()
    assert world.wait(130) == {"a": 1, "b": 1}


def test_only_so_many_hosts_are_probed_at_once(tmp_path):
    world = World(tmp_path, "a")
    world.cut = {f"host{number}" for number in range(200)}
    world.hostfile.write_text("\n".join(["a", *world.cut]))
    world.wait(SSH_SECONDS)
    assert len(world.probes) == 1 + MOST_PROBES
    world.wait(10 * SSH_SECONDS)
    assert {host for host, _ in world.probes} == {"a", *world.cut}


def test_a_restart_does_not_wait_for_a_host_that_is_cut_off(tmp_path):
    world = World(tmp_path, "a\nb\nc")
    world.cut.add("b")
    world.kill("c")
    assert world.wait(START_SECONDS + 2) == {"a": 1}


def test_a_launch_that_hangs_on_a_host_is_given_up(tmp_path):
    world = World(tmp_path, "a\nb\nc")
    world.kill("c")
    world.wait(2)
    world.cut.add("b")
    assert world.wait(30) == {"a": 1}


def test_a_host_whose_workers_answer_again_in_time_needs_no_new_launch(tmp_path):
    world = World(tmp_path, "a\nb")
    world.cut.add("b")
    world.launches[0].coordinator.detector.absent = {2}
    world.wait(3)
    world.cut.clear()
    world.launches[0].coordinator.detector.absent = set()
    assert world.wait(30) == {"a": 1, "b": 1} and world.manager.current is world.launches[0]


@pytest.mark.parametrize("has_hosts", [True, False])
def test_with_hosts_a_dead_worker_is_replaced_once_its_launch_is_a_minute_old(tmp_path, has_hosts):
    world = World(tmp_path, "a:2", replaces_dead=has_hosts)
    detector = world.launches[0].coordinator.detector
    detector.absent = detector.dead = {1}
    assert world.wait(50) and len(world.launches) == 1
    assert world.wait(15) and world.manager.current is world.launches[has_hosts]


@pytest.mark.parametrize("error", [None, RanksLost("No MPI."), WorkerError("No module.")])
def test_a_new_host_that_cannot_run_the_job_never_takes_part(tmp_path, error):
    world = World(tmp_path, "a")
    world.errors, world.wrong = ({"b": error}, set()) if error else ({}, {"b"})
    world.hostfile.write_text("a\nb")
    world.wait(300)
    assert world.manager.current is world.launches[0] and 3 < len(world.launches) < 12


@pytest.mark.parametrize("is_wrong", [False, True])
def test_a_host_is_checked_although_the_job_changes_in_every_step(tmp_path, is_wrong):
    world = World(tmp_path, "a")
    world.wrong = {"b"} if is_wrong else set()
    world.hostfile.write_text("a\nb")
    for step in range(400):
        world.spec = SimpleNamespace(validate=world.validate, step=step) if step % 2 else None
        world.wait(TICK)
        assert not is_wrong or world.manager.current.slots == {"a": 1}
    assert is_wrong or world.manager.current.slots == {"a": 1, "b": 1}


def test_a_host_on_which_mpi_does_not_start_keeps_no_other_out(tmp_path):
    world = World(tmp_path, "a", errors={"b": RanksLost("No MPI.")})
    world.hostfile.write_text("a\nb\nc\nd")
    assert world.wait(120) == {"a": 1, "c": 1, "d": 1}
    world.kill("a")
    assert world.wait(START_SECONDS + 2) == {"c": 1, "d": 1}


def test_a_round_has_no_timeout_while_a_launch_replaces_silent_hosts(tmp_path):
    world = World(tmp_path, "a\nb", workers=1)
    assert not world.manager.call(lambda launch: Waiting({})).is_launching
    world.cut.add("a")
    world.launches[0].coordinator.detector.absent = {1}
    while len(world.launches) == 1:
        world.wait(TICK)
        assert world.now < 60
    assert world.manager.call(lambda launch: Waiting({})).is_launching
    assert world.wait(START_SECONDS + 1, is_between_rounds=False) == {"b": 1}


def test_workers_that_are_all_silent_on_hosts_that_answer_keep_their_launch(tmp_path):
    world = World(tmp_path, "a\nb")
    world.launches[0].coordinator.detector.absent = {1, 2}
    assert world.wait(50) and len(world.launches) == 1


def test_the_run_waits_for_a_host_until_the_timeout(tmp_path):
    world = World(tmp_path, "a\nb")
    world.kill("a", "b")
    assert world.wait(55) is None
    world.down.remove("b")
    assert world.wait(START_SECONDS + 2) == {"b": 1}
    world.kill("b")
    with pytest.raises(RunError, match=r"No host has been usable for 60 s\. Down"):
        world.wait(62)


def test_launches_that_keep_failing_end_the_run(tmp_path):
    with pytest.raises(RanksLost, match="No MPI"):
        World(tmp_path, "a", errors={"a": RanksLost("No MPI.")})
    world = World(tmp_path, "a")
    world.errors["a"] = RanksLost("No MPI.")
    world.kill()
    with pytest.raises(RunError, match=r"No launch .* in 660 s.* No MPI"):
        world.wait(670)


def test_a_suspension_does_not_count_as_time_without_a_host(tmp_path):
    world = World(tmp_path, "a")
    world.kill("a")
    world.wait(5)
    world.now += 86_400
    world.wait(5)
    world.down.clear()
    assert world.wait(START_SECONDS + 5) == {"a": 1}


def test_losses_end_the_run_only_if_no_round_ends_between_them(tmp_path):
    world = World(tmp_path, "a")
    for _ in range(2 * MOST_LOSSES):
        world.kill()
        world.wait(START_SECONDS + 2)
        world.manager.current.coordinator.advance_round = lambda *_: Reduced(None, [1], None, None)
        world.manager.run_round(RoundRequest(model=[], step=7))
    for _ in range(MOST_LOSSES - 1):
        world.kill()
        world.wait(START_SECONDS + 2)
    with pytest.raises(RunError, match=f"died in {MOST_LOSSES} attempts at step 7"):
        world.kill()


@pytest.mark.parametrize("may_leave_out", [True, False])
def test_thousands_of_failed_checks_give_a_short_message(may_leave_out):
    def probe(host):
        return SimpleNamespace(answer=lambda: Answer(problem=f"{host} failed."), cancel=list)

    hosts = read_hosts([f"host{number}" for number in range(2000)])
    with pytest.raises(InputError, match=r"^host0 failed(?s:.*) 1,995 more") as raised:
        HostMonitor(hosts, probe).check_at_start(may_leave_out)
    assert len(str(raised.value)) < 300
    assert name_hosts(hosts.slots).endswith("host11:1 and 1,988 more")
