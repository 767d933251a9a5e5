"""Healing without MPI, under seeded schedules."""

from collections import Counter

import pytest
from seeded_cluster import SeededCluster, catching_up_run, healing_run

import crjax
from crjax.runtime.coordinator import LINK_SHARE
from crjax.runtime.reconfiguration import Reconfiguration

SITUATIONS = [
    "death at the start",
    "death in mid-heal",
    "healed between steps",
    "step done again",
    "taken back",
    "down to one",
]


@pytest.mark.parametrize("name", ["cr", "hr"])
def test_a_few(name):
    assert all(healing_run(name, seed)["schedules"] for seed in range(4))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cr", "hr"])
def test_deaths_freezes_and_thaws_at_any_moment(name):
    seen = sum((healing_run(name, seed) for seed in range(4, 64)), Counter())
    assert min(seen[situation] for situation in SITUATIONS) >= 3, seen


@pytest.mark.parametrize("name", ["cr", "hr"])
@pytest.mark.parametrize("seeds", [range(4), range(4, 34)])
@pytest.mark.slow
def test_without_heal_new_jobs_go_on_while_ranks_freeze_and_thaw(name, seeds):
    seen = sum((catching_up_run(name, seed) for seed in seeds), Counter())
    assert seen["job without a rank"] >= len(seeds) // 4, seen


@pytest.mark.parametrize(("name", "seed"), [("hr", 44), ("cr", 145)])
def test_a_tree_drains_though_a_parent_died_in_the_middle_of_a_model(name, seed):
    assert healing_run(name, seed)["schedules"]


def test_a_covered_death_repeats_no_step_and_brings_the_tolerance_back():
    cluster = next(
        x for seed in range(99) if (x := SeededCluster("hr", seed)).scheme == crjax.HedgedReduce()
    )
    cluster.start()
    for dying in (4, 5, 6):  # a whole family, which the first tree could not lose
        cluster.kill(dying)
        for step in range(200):
            cluster.reduce(step)
            if dying not in cluster.coordinator.topology.shards:
                break
        assert step > 1 and cluster.coordinator.heal["parents"][dying] is None
    assert cluster.coordinator.heal["workers"] == 9 and not cluster.seen["step done again"]


def test_a_delayed_round_gets_no_larger_uploads(monkeypatch):
    cluster = next(
        x for seed in range(99) if (x := SeededCluster("hr", seed)).scheme == crjax.HedgedReduce()
    )
    cluster.start()
    cluster.reduce(step := 0)
    budgets, due = [], Reconfiguration.due
    monkeypatch.setattr(
        Reconfiguration, "due", lambda *args: budgets.append(args[-1]) or due(*args)
    )
    vars(cluster.coordinator)["_speed"] = 3000.0
    vars(cluster.coordinator)["_usual_rounds"].extend([0.01] * 5)  # far shorter than any round here
    cluster.kill(4)
    while 4 in cluster.coordinator.topology.shards:
        cluster.reduce(step := step + 1)
    assert max(budgets) == pytest.approx(LINK_SHARE * 3000 * 0.01)


def test_when_every_worker_has_died():
    cluster = SeededCluster("cr", 0)
    cluster.start()
    for rank in cluster.workers:
        cluster.kill(rank)
    with pytest.raises(crjax.TooManyStragglers, match="Every worker has died"):
        cluster.reduce(0)
