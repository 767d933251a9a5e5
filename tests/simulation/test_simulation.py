"""The time model against closed forms and the paper's figures, and the planner."""

import json
import time

import numpy as np
import pytest
from processes import manifest, metrics
from references import relative_error

import crjax
from crjax.cli.compare import five_schemes
from crjax.cli.main import main
from crjax.coding.scheme_arguments import MAX_WORKERS
from crjax.files.builtin import synthetic
from crjax.simulation.timing import fastest_allreduce

PAPER = crjax.TimeModel({"name": "shifted_exponential", "shift": 5e-5, "rate": 2e4})
SLOW = "delays={name: shifted_exponential, shift: 5e-5, rate: 2e4}"


def mean_round(scheme, model=PAPER, rows=49_920, rounds=2000):
    return crjax.round_times(scheme, rows, model, rounds).mean()


def harmonic(n):
    return sum(1 / k for k in range(1, n + 1))


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        (crjax.MasterWorker(12), harmonic(12)),
        (crjax.AllReduce(12), harmonic(12)),
        (crjax.IgnoreStragglers(12, 3), harmonic(12) - harmonic(3)),
        (crjax.GradientCoding(12, 3, "cyclic"), harmonic(12) - harmonic(3)),
        (crjax.GradientCoding(12, 3, "repetition"), harmonic(3) / 4),  # a maximum of minima
        (crjax.CodedReduce(3, 2, 0), harmonic(12)),
    ],
    ids=repr,
)
def test_order_statistics_when_messages_are_free(scheme, expected):
    delays = {"name": "shifted_exponential", "shift": 0.5, "rate": 2}
    model = crjax.TimeModel(delays, {"message_seconds": 0})
    rows = 1200 * float(scheme.load)
    assert mean_round(scheme, model, 1200, 8000) == pytest.approx(
        rows * (0.5 + expected / 2), 0.015
    )


def test_a_port_takes_one_message_at_a_time():
    model = crjax.TimeModel(network={"message_seconds": 0.9, "latency_seconds": 0.1})
    assert mean_round(crjax.MasterWorker(12), model) == pytest.approx(12)
    assert mean_round(crjax.CodedReduce(4, 3, 1, "cyclic"), model) == pytest.approx(3 * 3)
    assert mean_round(crjax.CodedReduce(4, 3, 1), model) == pytest.approx(3 * 2)
    assert mean_round(crjax.AllReduce(3), model) == pytest.approx(4 * (0.3 + 0.1))


@pytest.mark.parametrize("workers", [7, 20, 47])
def test_the_clock_agrees_with_a_plain_queue_that_asks_the_codes(workers):
    scheme = crjax.CodedReduce(5, stragglers=1, workers=workers)
    rows = [5000 * float(share) for share in scheme.tree.shares()]
    seconds_per_row = PAPER.seconds_per_row(range(20), workers)

    def ready(rank, row_seconds):
        times, port = [ready(child, row_seconds) for child in scheme.children(rank)], 0
        for child in scheme.tree.codes[rank].choose(np.argsort(times).tolist()):
            port = max(port, times[child]) + PAPER.message_seconds
        return max(port, row_seconds[rank] * rows[rank])

    seconds = crjax.round_times(scheme, 5000, PAPER, 20)
    np.testing.assert_allclose(seconds, [ready(0, row_seconds) for row_seconds in seconds_per_row])
    np.testing.assert_allclose(rows, [0, *map(len, scheme.allocate(5000).values())], atol=2)


def test_the_papers_cifar10_speed_ups():
    cr, gc, umw, _, sgd = map(mean_round, five_schemes(crjax.CodedReduce(12, 2, 5, "cyclic")))
    assert [umw / cr, gc / cr, sgd / cr] == pytest.approx([6.6, 4.8, 4.0], rel=0.1)
    assert cr / mean_round(crjax.CodedReduce(12, 2, 5)) >= 1.6


@pytest.mark.slow
def test_the_planner_beats_the_papers_tree_and_admits_that_allreduce_wins():
    found = crjax.plan(156, 49_920, PAPER, min_stragglers=0)
    names = [prediction.scheme.name for prediction in found]
    assert names.index("rar") < names.index("cr") and names[-1] == "umw"
    assert found[names.index("cr")].round_seconds <= mean_round(crjax.CodedReduce(12, 2, 5))


@pytest.mark.slow
def test_plans_are_valid_and_simulate_agrees(tmp_path, capsys):
    job = [
        "quickstart",
        "model=logistic",
        SLOW,
        "scheme.workers=20",
        "network.message_seconds=0.01",
    ]
    assert main(["plan", job[0], "--min-stragglers", "2", *job[1:], "--json"]) == 0
    plans = json.loads(capsys.readouterr().out)
    assert all(entry["scheme"]["stragglers"] >= 2 for entry in plans)
    for index, entry in enumerate([plans[0], plans[-1]]):
        settings = [f"scheme={json.dumps(entry['scheme'])}", f"output={tmp_path / str(index)}"]
        assert main(["simulate", *job[:3], job[4], *settings, "steps=200"]) == 0
        simulated = np.mean([line["round_seconds"] for line in metrics(tmp_path / str(index))])
        assert entry["round_seconds"] == pytest.approx(simulated, rel=0.1)


@pytest.mark.slow
def test_compare_and_plot(tmp_path, capsys):
    job = ["paper/linear_84", "data.rows=300", "data.features=10", "scheme.depth=2", "steps=12"]
    assert main(["compare", *job, "dtype=float64", f"output={tmp_path}", "--simulate"]) == 0
    assert "sgd stragglers=5" in capsys.readouterr().out
    ends = {path.parent.name: dict(np.load(path)) for path in tmp_path.glob("*/params.npz")}
    assert max(relative_error(ends[name], ends["cr"]) for name in ("hr", "gc", "umw", "rar")) < 1e-9
    assert relative_error(ends["sgd"], ends["cr"]) > 1e-4
    lines = metrics(tmp_path / "cr")
    truth = synthetic(300, 10, seed=0, dtype=float).true_weights
    error = relative_error(ends["cr"]["kernel"], truth) ** 2
    assert lines[-1]["normalized_error"] == pytest.approx(error)
    assert error < lines[0]["normalized_error"] / 10
    assert "relative_change" not in lines[0] and lines[-1]["relative_change"] < 1e-4
    assert lines[-1]["elapsed"] == pytest.approx(sum(line["round_seconds"] for line in lines))
    assert {len(line["used"]) for line in lines} == {3 + 9}
    assert manifest(tmp_path / "sgd")["transport"] == "simulated"
    assert len(list(tmp_path.rglob("*.png"))) == 15
    assert main(["plot", str(tmp_path / "absent")]) == 2


@pytest.mark.slow
def test_a_plan_for_the_most_workers_takes_seconds():
    began = time.process_time()
    found = crjax.plan(MAX_WORKERS, 10_000_000, PAPER, min_stragglers=1)
    assert time.process_time() - began < 60
    assert found[0].scheme.workers == MAX_WORKERS and found[0].scheme.depth > 2


@pytest.mark.parametrize(
    ("workers", "message", "latency", "expected"),
    [
        (12, 1.2, 0, ("ring", 2.2)),
        (1024, 1024, 1, ("rabenseifner", 2066)),
        (12, 0, 1, ("recursive_doubling", 5)),
    ],
)
def test_allreduce_is_given_its_fastest_algorithm(workers, message, latency, expected):
    algorithm, seconds = fastest_allreduce(
        workers, crjax.TimeModel(network={"message_seconds": message, "latency_seconds": latency})
    )
    assert (algorithm, round(seconds, 9)) == expected
