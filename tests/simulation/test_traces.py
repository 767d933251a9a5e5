"""Traces: reading them, and replaying them in `simulate` and `plan`."""

import json

import numpy as np
import optax
import pytest
from processes import metrics

import crjax
from crjax.cli.main import main
from crjax.simulation.delays import read_delays

TRACE = "step,rank,seconds\n0,1,0.5\n0,2,1.0\n0,3,2.5\n1,1,inf\n1,2,1.5\n1,3,1.0\n"
SLOWDOWNS = [[0.5, 1], [np.inf, 1.5]]


def read(tmp_path, content, workers=2):
    (path := tmp_path / "trace.csv").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return read_delays({"name": "trace", "path": path}, workers).trace.tolist()


@pytest.mark.parametrize(
    "content",
    [
        TRACE,
        TRACE.replace("seconds", "slowdown"),
        "# " + TRACE.replace("\n1,", "\n# a comment\n1.000000e+00,"),
        TRACE.replace("\n", "\r\n").encode("utf-8-sig"),
        TRACE.replace(",", "\t").encode("utf-16"),
        "Times of a run\n\n" + TRACE.replace(",", ";").replace(".", ",").title() + ";;\n",
        "host,seconds,rank,step\na,1,3,1\na,1.5,2,1\nb,inf,1,1\na,25e-1,3,0\na,1,2,0\na,.5,1,0.0",
    ],
)
def test_a_trace_is_read_as_people_save_it(tmp_path, content):
    assert read(tmp_path, content) == SLOWDOWNS


def test_thousands_marks_are_read_as_in_any_table(tmp_path):
    assert read(tmp_path, "step;rank;slowdown\n0;1;1.250\n0;2;1 000,5\n") == [[1250, 1000.5]]


def test_seconds_are_divided_by_the_median_of_the_whole_file(tmp_path):
    assert read(tmp_path, "step,rank,seconds\n0,1,2\n0,2,4\n0,3,9\n", workers=1) == [[0.5]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("step,", "round,", "line 1: there is no header"),
        ("seconds", "seconds,slowdown", "line 1: the header needs"),
        ("0,2,1.0", "0,2,fast", "line 3: seconds is 'fast'"),
        ("0,2,1.0", "0,2,-1", "line 3: seconds is '-1'"),
        ("0,2,1.0", "0,2,nan", "line 3: seconds is 'nan'"),
        ("0,2,1.0", "0,2,1,5", "line 3 .* has 4 cells"),
        ("0,2,1.0", "0,2", "line 3 .* has 2 cells"),
        ("0,2,1.0", "0,0,1.0", "line 3: rank is '0'"),
        ("0,2,1.0", "0.5,2,1.0", "line 3: step is '0.5'"),
        ("0,2,1.0", "0,1,1.0", "line 3: step 0 of rank 1 is also on line 2"),
        ("0,2,1.0\n", "", "line 3: there is no line for step 0 of rank 2"),
        ("0,2,1.0", "999999999,2,1.0", "no line for step 0 of rank 2"),
        ("0,2,1.0", '0,2,"1,5"', "line 3: seconds is '1,5'.* with '.' for decimals"),
        (TRACE, "step;rank;seconds\n0;1;1,250\n0;2;980\n", "line 2: the mark in 1,250 may be for"),
        (TRACE, "step,rank,seconds\n", "line 1: nothing follows"),
        (TRACE, "step,rank,seconds\n0,1,1\n", "times for 1 workers, and the scheme has 2"),
    ],
)
def test_a_malformed_trace_is_refused_with_its_line(tmp_path, old, new, message):
    with pytest.raises(crjax.InputError, match=message):
        read(tmp_path, TRACE.replace(old, new))


def test_a_long_cell_that_is_nearly_a_number(tmp_path):
    """A pattern that is quadratic in the digits would take minutes."""
    with pytest.raises(crjax.InputError, match="line 2: slowdown is '111"):
        read(tmp_path, f"step,rank,slowdown\n0,1,{'1' * 130_000}x\n")


def rounds(scheme, slowdowns, steps=3, shuffle=False, **options):
    delays = {"name": "trace", "seconds_per_row": 0.25, "slowdowns": slowdowns, "shuffle": shuffle}
    job = lambda w, x: (w - x) ** 2, 0.0, optax.sgd(0.5), np.arange(32.0), scheme, steps
    result = crjax.simulate(*job, delays=delays, network={"message_seconds": 0}, **options)
    assert result.params == pytest.approx(15.5)
    return [line["round_seconds"] for line in result.metrics]


def test_a_short_trace_repeats_and_surplus_columns_are_ignored():
    assert rounds(crjax.AllReduce(2), [[0.5, 0.25, 9], [1, 3, np.inf]]) == [2, 12, 2]


def test_a_worker_with_inf_is_covered_for_or_named():
    slowdowns = [[1, 1], [np.inf, 1], [1, 1]]
    assert rounds(crjax.GradientCoding(2), slowdowns) == [8, 8, 8]
    first, covered, _ = rounds(crjax.HedgedReduce(2, 1), slowdowns)
    assert first == pytest.approx(4, abs=0.1) and 8 < covered < 20
    for scheme in crjax.AllReduce(2), crjax.HedgedReduce(2, 1, stragglers=0):
        with pytest.raises(crjax.TooManyStragglers, match=r"Step 1 never ends.* rank 1\."):
            rounds(scheme, slowdowns, timeout_seconds=20)


@pytest.mark.parametrize(
    ("slowdowns", "message"),
    [([1, 2], "table of numbers"), ([[1, np.nan]], r"\[0\]\[1\] is nan"), (None, "Give one")],
)
def test_wrong_slowdowns_are_refused(slowdowns, message):
    with pytest.raises(crjax.InputError, match=message):
        rounds(crjax.AllReduce(2), slowdowns)


def test_a_config_finds_its_trace_beside_it_and_plan_leaves_out_what_never_ends(tmp_path, capsys):
    (tmp_path / "trace.csv").write_text(TRACE)
    (config := tmp_path / "job.yaml").write_text(
        "data: {name: synthetic, rows: 30}\nmodel: linear\nsteps: 2\n"
        "network: {message_seconds: 0}\n"
        "scheme: {name: gc, workers: 3, stragglers: 2}\n"
        "delays: {name: trace, seconds_per_row: 0.1, path: trace.csv}\n"
    )
    assert main(["simulate", str(config), f"output={tmp_path / 'run'}"]) == 0
    assert [line["round_seconds"] for line in metrics(tmp_path / "run")] == [1.5, 3]
    capsys.readouterr()
    assert main(["plan", str(config), "--json"]) == 0
    assert {x["scheme"]["name"] for x in json.loads(capsys.readouterr().out)} == {"gc", "hr"}


def test_the_seed_shuffles_the_first_step_and_all_the_columns():
    table = np.arange(1.0, 21).reshape(4, 5)
    delays = read_delays({"name": "trace", "slowdowns": table, "shuffle": True}, 2)
    firsts = set()
    for seed in range(40):
        met = np.array([delays.slowdowns(seed, step, 2)[1:] for step in range(5)])
        (first, _), columns = np.divmod(met[0].astype(int) - 1, 5)
        assert columns[0] != columns[1]
        assert met.tolist() == table[(first + np.arange(5)) % 4][:, columns].tolist()
        firsts.add((first, columns[0]))
    assert [len(set(x)) for x in zip(*firsts, strict=True)] == [4, 5]


def test_all_schemes_and_the_planner_meet_the_same_shuffled_trace():
    table = np.arange(1.0, 13).reshape(4, 3)
    block = {"name": "trace", "seconds_per_row": 0.25, "slowdowns": table, "shuffle": True}
    model = crjax.TimeModel(block, {"message_seconds": 0}, seed=3)
    met = np.array([model.delays.slowdowns(3, step, 2)[1:] for step in range(3)])
    assert met.tolist() != table[:3, :2].tolist()
    assert rounds(crjax.AllReduce(2), table, shuffle=True, seed=3) == [*4 * met.max(axis=1)]
    assert rounds(crjax.GradientCoding(2), table, shuffle=True, seed=3) == [*8 * met.min(axis=1)]
    assert dict(crjax.plan(2, 32, model, steps=3))[crjax.AllReduce(2)] == 4 * met.max(axis=1).mean()


def test_a_silent_worker_does_not_limit_how_long_the_others_may_take():
    assert rounds(crjax.GradientCoding(2), [[np.inf, 1000]], steps=1) == [8000]


@pytest.mark.parametrize(
    ("delays", "message"),
    [
        ({"name": "trace", "slowdowns": [[1, 2]], "rate": 2}, "delays.rate has no effect"),
        ({"name": "trace", "slowdowns": [[1, 2]], "events": []}, "delays.events has no effect"),
        ({"ranks": [1], "seconds": 1, "shuffle": True}, "set delays.name to trace"),
        ({"name": "none", "seconds": 1}, "delays.seconds has no effect"),
        ({"name": "trace", "slowdowns": [[1, 2]], "shuffle": 3}, "delays.shuffle is 3"),
        ({"name": "trace", "slowdowns": [[1, 2]]}, "without delays.seconds_per_row"),
        ({"name": "scripted", "events": [{"ranks": [1], "slowdown": 2}]}, "delays.seconds_per_row"),
    ],
)
def test_delays_without_effect_are_refused_by_name(delays, message):
    job = lambda w, x: w * x, 0.0, optax.sgd(0.5), np.ones(2), crjax.AllReduce(2)
    with pytest.raises(crjax.InputError, match=message):
        crjax.simulate(*job, delays=delays)


def test_delays_know_the_file_of_their_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trace.csv").write_text(TRACE)
    assert read_delays({"name": "trace", "path": "trace.csv"}, 2).path == tmp_path / "trace.csv"
