"""What HedgedReduce's state machines learn and gain, on the virtual clock."""

import json
import re
from collections import Counter

import numpy as np
import pytest
from processes import metrics

import crjax
from crjax.cli.main import main
from crjax.cli.summary import summarize
from crjax.coding.placement import BLOCKS
from crjax.protocol.hedged.claim_costs import ClaimCosts
from crjax.protocol.hedged.claim_sizing import ClaimSizer
from crjax.protocol.messages import ClaimDone
from crjax.protocol.plan import Plan
from crjax.simulation.delays import Delays, read_delays
from crjax.simulation.events import EventClock
from crjax.simulation.timing import TimeModel

SCHEME, ROWS, ROW_SECONDS = crjax.HedgedReduce(4, 2, 1), 320, 1 / 16  # a round takes 1 s
SIX = crjax.HedgedReduce(2, 2, 1)
FROZEN = {"pause": 1e6}
# It runs at 67% from step 15. While others finish its claims, the root has only a bound on that.
RANK_2_REPORT = r"rank 2 ran at (6[7-9]|70)% of the usual speed from step 1[5-7] to 35"


def play(events, steps, scheme=SCHEME, groups=None, **network):
    delays = read_delays({"name": "scripted", "seconds_per_row": ROW_SECONDS, "events": events}, 20)
    clock = EventClock(scheme, ROWS, TimeModel(delays, {"message_seconds": 0} | network), groups)
    seconds, results = zip(*map(clock.play, range(steps)), strict=True)
    return seconds, [result.summary for result in results]


@pytest.mark.parametrize(
    ("ranks", "event", "first", "later"),
    [
        ([], {"slowdown": 2}, 1.005, 1.005),
        ([7], {"slowdown": 1.3}, 1.3, 1.08),
        ([7], {"slowdown": 2}, 1.3, 1.08),
        ([2], {"slowdown": 2}, 1.3, 1.08),
        ([7], {"slowdown": 10}, 1.3, 1.08),
        ([7], FROZEN, 1.15, 1.07),
        ([2], FROZEN, 1.15, 1.07),
        ([4, 5, 10, 15, 20], FROZEN, 1.6, 1.4),
    ],
)
def test_a_lasting_straggler_costs_little_at_once_and_less_later(ranks, event, first, later):
    seconds, outcomes = play([{"ranks": ranks, "steps": [6, 99], **event}], 20)
    assert max(seconds[:6]) <= 1.015 and max(seconds[6:11]) <= first and max(seconds[11:]) <= later
    assert not any(outcome.rescued for outcome in outcomes[:6] + outcomes[11:])


class Noisy(TimeModel):
    """Every worker's slowdown is drawn anew in each step."""

    def seconds_per_row(self, steps, workers):
        return ROW_SECONDS * np.array([self.slowdowns(step, workers + 1) for step in steps])

    def slowdowns(self, step, count):
        random = np.random.default_rng(step)
        draws = [random.lognormal(0, 0.2, count), 1 + random.exponential(1, count)]
        draws += [1 + random.pareto(2.5, count), random.choice([1, 1, 1, 1, 4], count)]
        return draws[self.seed]


@pytest.mark.parametrize("distribution", range(4))
def test_noise_that_is_new_in_each_round_costs_little_more_than_perfect_sharing(distribution):
    model = Noisy(network={"message_seconds": 0}, seed=distribution)
    seconds = EventClock(SCHEME, ROWS, model).round_seconds(30)[3:]
    slowdowns = model.seconds_per_row(range(3, 30), 20)[:, 1:] / ROW_SECONDS
    perfect = 20 / (1 / slowdowns).sum(axis=1)
    assert perfect.mean() < seconds.mean() < 1.15 * perfect.mean()


def claims_by_round(clock, steps):
    """How many claims the workers finish in each round."""
    rounds, send = Counter(), clock.send_message

    def counting(source, target, message):
        if isinstance(message, ClaimDone):
            rounds[message.round] += 1
        send(source, target, message)

    clock.send_message = counting
    clock.round_seconds(steps)
    return [rounds[round] for round in range(1, steps + 1)]


def test_a_busy_root_gives_each_worker_one_claim():
    clock = EventClock(SCHEME, ROWS, Noisy(network={"message_seconds": 0, "control_seconds": 0.02}))
    assert max(claims_by_round(clock, 10)) < 2 * 20  # a rescue adds some


def traced(slowdowns, call_seconds, share_seconds=0.03):
    """The model of 6 workers with 160 rows each, whose calls cannot be interrupted."""
    delays = Delays(
        shift=share_seconds / 160, trace=slowdowns, call_seconds=call_seconds, interruptible=False
    )
    return TimeModel(delays, {"message_seconds": 0})


def test_from_six_rounds_after_a_hiccup_every_worker_has_one_claim_again():
    slowdowns = np.ones((20, 6))
    slowdowns[4:6, ::2] = [[1.5, 2, 3], [3, 1.5, 2]]
    claims = claims_by_round(EventClock(SIX, 960, traced(slowdowns, 0.0)), 20)
    assert claims[:4] == [6] * 4 and claims[6] >= 4 * 6 and claims[11:] == [6] * 9


RANDOM, SHAPE = np.random.default_rng(0), (100, 6)
SLOWDOWNS = {
    "none": np.ones(SHAPE),
    "one a little slow": np.ones(SHAPE) + 0.15 * (np.arange(6) == 2),
    "two speeds": np.ones(SHAPE) + np.arange(6) % 2,
    "two speeds at random": RANDOM.choice([1.0, 2.0], SHAPE),
    "mild noise": RANDOM.lognormal(0, 0.1, SHAPE),
    "noise": RANDOM.lognormal(0, 0.2, SHAPE),
    "heavy-tailed": 1 + RANDOM.pareto(2, SHAPE),
    "bursts": np.repeat(RANDOM.choice([1.0] * 5 + [4.0], (25, 6)), 4, axis=0),
}


@pytest.mark.parametrize("name", SLOWDOWNS)
@pytest.mark.parametrize("call_seconds", [0.003, 0.01])
def test_costly_calls_never_make_it_slower_than_allreduce(name, call_seconds):
    model = traced(SLOWDOWNS[name], call_seconds)
    ours, theirs = (crjax.round_times(x, 960, model)[6:] for x in (SIX, crjax.AllReduce(6)))
    # Two rounds with small claims, which may take twice as long, show it what calls cost.
    assert ours.sum() < 1.02 * theirs.sum() + 2 * theirs.mean()


@pytest.mark.parametrize("name", ["two speeds", "heavy-tailed", "bursts"])
def test_with_costly_calls_it_stays_near_perfect_sharing(name):
    seconds = crjax.round_times(SIX, 960, traced(SLOWDOWNS[name], 0.003, share_seconds=0.1))
    assert seconds[6:].mean() < 1.35 * (0.6 / (1 / SLOWDOWNS[name][6:]).sum(axis=1)).mean()


def test_the_simulator_charges_calls_and_padding():
    delays = {"name": "trace", "seconds_per_row": 1, "seconds_per_call": 5}
    network = {"message_seconds": 0, "control_seconds": 0}
    model = TimeModel(delays | {"slowdowns": [[1, 1]]}, network)
    for scheme in crjax.AllReduce(2), crjax.MasterWorker(2), crjax.HedgedReduce(2, 1):
        assert crjax.round_times(scheme, 40, model, 2) == pytest.approx([25, 25])
    clock = EventClock(crjax.HedgedReduce(2, 1), 40, model, chunk_lengths=[12])
    assert clock.play(0)[0] == pytest.approx(2 * (12 + 5))


def test_a_large_sum_gets_no_small_claims_for_mild_noise():
    def claim_size(entries):
        pieces = [slice(0, entries)]
        plan = Plan(SIX.tree, np.dtype("f4"), pieces, pieces, False, chunk_lengths=[16, 4, 1])
        sizer = ClaimSizer(ClaimCosts(plan))
        sizer.end_round([1, 1, 1, 1, 1, 1.3])
        return sizer.claim_size(block_seconds=1, root_seconds=0)

    assert [claim_size(1000), claim_size(50_000_000)] == [4, None]


@pytest.mark.parametrize("workers", [4, 12, 24])
def test_a_round_on_slow_links_takes_little_more_than_two_transfers(workers):
    model = TimeModel(Delays(shift=1e-6), {"message_seconds": 1, "downlink_seconds": 1})
    seconds = EventClock(crjax.HedgedReduce(3, workers=workers), ROWS, model).round_seconds(4)
    assert 2 <= seconds[-1] < 2 * 1.35


@pytest.mark.parametrize("event", [{"slowdown": 2}, {"slowdown": 10}, {"pause": 0.99}])
@pytest.mark.parametrize("rank", [2, 7])
def test_a_rank_that_recovers_gets_its_work_back(rank, event):
    seconds, outcomes = play([{"ranks": [rank], "steps": [6, 20], **event}], 30)
    assert len(outcomes[19].work.get(rank, ())) <= BLOCKS * 0.6
    assert [found.position for found in outcomes[19].slow] == [rank]
    assert all(len(x.work[rank]) == BLOCKS and not x.slow for x in outcomes[25:])
    assert max(seconds[25:]) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("groups", [12, 20, 30, 70])
@pytest.mark.parametrize("ranks", [[2], [7], [5, 7, 8], [2, 4, 9, 10, 12]])
def test_with_few_groups_only_the_slow_are_blamed_and_they_get_their_work_back(ranks, groups):
    _, outcomes = play([{"ranks": ranks, "steps": [6, 20], "slowdown": 3}], 30, groups=groups)
    assert outcomes[19].slow and {x.position for found in outcomes for x in found.slow} <= {*ranks}
    assert all(x.work == outcomes[0].work and not x.slow for x in outcomes[27:])


@pytest.mark.parametrize("rank", [1, 4, 5, 14, 20])
def test_a_sudden_pause_is_rescued_in_its_own_round(rank):
    seconds, outcomes = play([{"ranks": [rank], "steps": [6, 7], "pause": 10}], 7)
    assert seconds[6] <= 1.2
    assert rank in outcomes[6].rescued and rank not in outcomes[6].work


@pytest.mark.slow
def test_slow_links_are_not_taken_for_slow_ranks():
    network = {"message_seconds": 0.5, "downlink_seconds": 0.5}
    seconds, outcomes = play([], 20, **network)
    plain, _ = play([], 20, crjax.HedgedReduce(4, 2, 0), **network)
    assert seconds[-1] == pytest.approx(plain[-1])
    assert not any(outcome.rescued or outcome.slow for outcome in outcomes)


def test_the_downlink_serves_one_child_at_a_time():
    model = TimeModel(network={"message_seconds": 0, "downlink_seconds": 1})
    assert crjax.round_times(crjax.MasterWorker(12), 1, model, 1) == 12
    assert crjax.round_times(crjax.CodedReduce(3, 2, 0), 1, model, 1) == 6
    assert crjax.round_times(crjax.CodedReduce(4, 2, 1), 1, model, 1) == 4


@pytest.mark.slow
def test_the_shipped_stragglers_are_reported_and_drawn(tmp_path, capsys):
    assert main(["simulate", "hedged", f"output={tmp_path}"]) == 0
    summary, lines = capsys.readouterr().out, metrics(tmp_path)
    assert "rank 7 ran at half speed from step 40\n" in summary
    assert re.search(RANK_2_REPORT, summary)
    assert {sum(line["rows"]) for line in lines} == {1438}
    assert lines[60]["rows"][7] < 0.6 * lines[0]["rows"][7]
    assert 11 in lines[70]["rescues"] and lines[70]["rows"][11] == 0
    assert max(line.get("gradient_error", 0) for line in lines) < 1e-5
    assert main(["plot", str(tmp_path)]) == 0
    assert (tmp_path / "work.png").exists()


@pytest.mark.slow
def test_the_shipped_stragglers_read_the_same_with_reproducible(tmp_path, capsys):
    assert main(["simulate", "hedged", "reproducible=true", f"output={tmp_path}"]) == 0
    assert re.search(RANK_2_REPORT, capsys.readouterr().out)
    rows = metrics(tmp_path)[60]["rows"]  # 45 groups of 32, and rank 7 at half speed
    assert max(rows) == 128 and rows[7] == 64


@pytest.mark.parametrize(
    ("event", "report"), [("pause: 99", "did not answer from"), ("slowdown: 99", "ran at ")]
)
def test_a_frozen_parent_is_told_from_a_slow_one_and_is_named_alone(
    event, report, tmp_path, capsys
):
    job = [f"delays.events=[{{ranks: [2], steps: [5, 30], {event}}}]", "steps=20", "model=logistic"]
    assert main(["simulate", "hedged", *job, f"output={tmp_path}"]) == 0
    assert f"rank 2 {report}" in capsys.readouterr().out
    assert [slow["rank"] for slow in metrics(tmp_path)[-1]["slow"]] == [2]


def test_the_summary_names_a_slow_link():
    slow = {"rank": 3, "slowdown": 5.0, "since": 0, "link": True}
    line = {"step": 0, "loss": 1.0, "round_seconds": 1.0, "elapsed": 1.0, "used": [], "rescues": []}
    assert summarize(SCHEME, [line | {"slow": [slow]}])["slow"] == (
        "rank 3 was left out from step 0, since its link ran at 20% of the usual speed"
    )


def test_a_rank_that_hardly_moves_is_not_said_to_stand_still(tmp_path, capsys):
    job = ["scheme.name=hr", "model=logistic", "steps=12", "delays={ranks: [7], seconds: 0.01}"]
    assert main(["simulate", "quickstart", *job, f"output={tmp_path}"]) == 0
    assert "rank 7 ran at under 1% of the usual speed" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("settings", "verdict"),
    [
        ([], "hr suits this job: computing is the limit"),
        (["delays.events=[]"], "hr suits this job: it takes 1.0"),
        (["delays.events=[]", "delays.seconds_per_row=1e-5"], "rar suits this job: these"),
        (["network.latency_seconds=5", "--min-stragglers=1"], "cr suits this job: the links"),
    ],
)
def test_plan_says_which_scheme_suits_and_why(settings, verdict, capsys):
    assert main(["plan", "hedged", *settings]) == 0
    assert verdict in capsys.readouterr().out


@pytest.mark.slow
def test_the_plan_for_hr_is_what_simulate_then_finds(tmp_path, capsys):
    assert main(["plan", "hedged", "--json"]) == 0
    best = json.loads(capsys.readouterr().out)[0]
    assert best["scheme"]["name"] == "hr"
    job = [f"scheme={json.dumps(best['scheme'])}", "model=logistic", f"output={tmp_path}"]
    assert main(["simulate", "hedged", *job]) == 0
    simulated = np.mean([line["round_seconds"] for line in metrics(tmp_path)])
    assert best["round_seconds"] == pytest.approx(simulated, rel=0.01)


def test_plan_asks_for_a_computing_time(capsys):
    assert main(["plan", "quickstart"]) == 2
    assert "Add --measure" in capsys.readouterr().err


def test_a_worker_whose_claim_is_always_rescued_shows_its_speed_within_four_rounds():
    seconds, outcomes = play([{"ranks": [7], "steps": [6, 99], "slowdown": 2}], 10)
    assert outcomes[-1].slow[0].slowdown == pytest.approx(2, rel=0.1) and max(seconds[7:]) < 1.15


def test_a_round_ends_though_the_clock_cannot_tell_its_moments_apart():
    network = {"message_seconds": 1, "control_seconds": 0}
    clock = EventClock(SIX, 960, TimeModel({"ranks": [3], "seconds": 5}, network))
    clock.now = 1e9
    assert clock.round_seconds(6).max() < 10
