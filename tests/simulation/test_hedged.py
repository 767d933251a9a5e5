"""What HedgedReduce's state machines learn and gain, on the virtual clock."""

import json

import numpy as np
import pytest
from processes import metrics

import crjax
from crjax.cli.main import main
from crjax.coding.placement import BLOCKS
from crjax.simulation.delays import read_delays
from crjax.simulation.events import EventClock
from crjax.simulation.timing import TimeModel, mean_clock

SCHEME, ROWS, ROW_SECONDS = crjax.HedgedReduce(4, 2, 1), 400, 0.05  # a round takes 1 s
FROZEN = {"pause": 1e6}


def play(events, steps, scheme=SCHEME, groups=None, **network):
    delays = read_delays({"name": "scripted", "seconds_per_row": ROW_SECONDS, "events": events}, 20)
    clock = EventClock(scheme, ROWS, TimeModel(delays, **{"message_seconds": 0} | network), groups)
    seconds, results = zip(*map(clock.play, range(steps)), strict=True)
    return seconds, [result.summary for result in results]


@pytest.mark.parametrize(
    ("ranks", "event", "most"),
    [
        ([], {"slowdown": 2}, 1.001),
        ([7], {"slowdown": 1.3}, 1.07),
        ([7], {"slowdown": 2}, 1.07),
        ([2], {"slowdown": 2}, 1.07),
        ([7], {"slowdown": 10}, 1.07),
        ([7], FROZEN, 1.07),
        ([2], FROZEN, 1.4),
        ([4, 5, 10, 15, 20], FROZEN, 1.75),
    ],
)
def test_it_settles_within_five_rounds(ranks, event, most):
    seconds, outcomes = play([{"ranks": ranks, "steps": [6, 99], **event}], 20)
    assert max(seconds[:6]) == pytest.approx(1)
    assert max(seconds[11:]) <= most
    assert not any(outcome.rescued for outcome in outcomes[:6] + outcomes[11:])


@pytest.mark.parametrize("event", [{"slowdown": 2}, {"slowdown": 10}, {"pause": 0.99}])
@pytest.mark.parametrize("rank", [2, 7])
def test_a_rank_that_recovers_gets_its_work_back(rank, event):
    seconds, outcomes = play([{"ranks": [rank], "steps": [6, 20], **event}], 30)
    assert len(outcomes[19].work.get(rank, ())) <= BLOCKS * 0.6
    assert [found.position for found in outcomes[19].slow] == [rank]
    assert all(len(x.work[rank]) == BLOCKS and not x.slow for x in outcomes[25:])
    assert max(seconds[25:]) == pytest.approx(1)


@pytest.mark.parametrize("groups", [12, 20, 30, 70])
@pytest.mark.parametrize("ranks", [[2], [7], [5, 7, 8], [2, 4, 9, 10, 12]])
def test_with_few_groups_only_the_slow_are_blamed_and_they_get_their_work_back(ranks, groups):
    _, outcomes = play([{"ranks": ranks, "steps": [6, 20], "slowdown": 3}], 30, groups=groups)
    assert outcomes[19].slow and {x.position for found in outcomes for x in found.slow} <= {*ranks}
    assert all(x.work == outcomes[0].work and not x.slow for x in outcomes[27:])


@pytest.mark.parametrize("rank", [1, 4, 5, 14, 20])
def test_a_sudden_pause_is_rescued_in_its_own_round(rank):
    seconds, outcomes = play([{"ranks": [rank], "steps": [6, 7], "pause": 10}], 7)
    assert seconds[6] <= 1.65
    assert rank in outcomes[6].rescued and rank not in outcomes[6].work


def test_slow_links_are_not_taken_for_slow_ranks():
    network = {"message_seconds": 0.5, "downlink_seconds": 0.5}
    seconds, outcomes = play([], 20, **network)
    plain, _ = play([], 20, crjax.HedgedReduce(4, 2, 0), **network)
    assert seconds[-1] == pytest.approx(plain[-1])
    assert not any(outcome.rescued or outcome.slow for outcome in outcomes)


def test_the_downlink_serves_one_child_at_a_time():
    model = TimeModel(read_delays(None, 12), message_seconds=0, downlink_seconds=1)
    assert mean_clock(crjax.MasterWorker(12), 1, model).round_seconds(1) == 12
    assert mean_clock(crjax.CodedReduce(3, 2, 0), 1, model).round_seconds(1) == 6
    assert mean_clock(crjax.CodedReduce(4, 2, 1), 1, model).round_seconds(1) == 4
    assert EventClock(crjax.HedgedReduce(3, 2, 0), 1, model).round_seconds(1) == 6


def test_the_shipped_stragglers_are_reported_and_drawn(tmp_path, capsys):
    assert main(["simulate", "hedged", f"output={tmp_path}"]) == 0
    summary, lines = capsys.readouterr().out, metrics(tmp_path)
    assert "rank 7 ran at half speed from step 40\n" in summary
    assert "rank 2 ran at 67% of the usual speed from step 15 to 35" in summary
    assert {sum(line["rows"]) for line in lines} == {1438}
    assert lines[60]["rows"][7] < 0.6 * lines[0]["rows"][7]
    assert 11 in lines[70]["rescues"] and lines[70]["rows"][11] == 0
    assert max(line.get("gradient_error", 0) for line in lines) < 1e-5
    assert main(["plot", str(tmp_path)]) == 0
    assert (tmp_path / "work.png").exists()


@pytest.mark.slow
def test_the_shipped_stragglers_read_the_same_with_reproducible(tmp_path, capsys):
    assert main(["simulate", "hedged", "reproducible=true", f"output={tmp_path}"]) == 0
    assert "rank 2 ran at 67% of the usual speed from step 15 to 35" in capsys.readouterr().out
    rows = metrics(tmp_path)[60]["rows"]  # 45 groups of 32, and rank 7 at half speed
    assert max(rows) == 128 and rows[7] == 64


@pytest.mark.parametrize(
    ("event", "below"), [("pause: 99", " (nor those below it)"), ("slowdown: 99", "")]
)
def test_a_silent_parent_takes_only_silent_children_along(event, below, tmp_path, capsys):
    job = [f"delays.events=[{{ranks: [2], steps: [5, 30], {event}}}]", "steps=20", "model=logistic"]
    assert main(["simulate", "hedged", *job, f"output={tmp_path}"]) == 0
    assert f"rank 2 did not answer{below} from step" in capsys.readouterr().out


def test_a_rank_that_hardly_moves_is_not_said_to_stand_still(tmp_path, capsys):
    job = ["scheme.name=hr", "model=logistic", "steps=12", "delays={ranks: [7], seconds: 0.01}"]
    assert main(["simulate", "quickstart", *job, f"output={tmp_path}"]) == 0
    assert "rank 7 ran at under 1% of the usual speed" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("settings", "verdict"),
    [
        ([], "hr suits this job: computing is the limit"),
        (["delays.events=[]"], "rar suits this job: these stragglers are too mild"),
        (["network.message_seconds=5", "--min-stragglers=1"], "cr suits this job: the links"),
    ],
)
def test_plan_says_which_scheme_suits_and_why(settings, verdict, capsys):
    assert main(["plan", "hedged", *settings]) == 0
    assert verdict in capsys.readouterr().out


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
