"""`crjax sweep`, custom codes in configs, and `crjax plot` on their folders."""

import csv
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from processes import CRJAX, Process, manifest, metrics, run

from crjax.cli.config.grid import combinations
from crjax.cli.main import main
from crjax.runs.stored_run import StoredRun

CONFIG = """
data: {name: synthetic, rows: 40, features: 3}
model: linear
scheme: {name: gc, workers: 2}
batch_size: 20
steps: 4
"""


@pytest.fixture(autouse=True)
def in_a_folder_with_a_config(tmp_path, monkeypatch):
    (tmp_path / "job.yaml").write_text(CONFIG)
    monkeypatch.chdir(tmp_path)


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_values_are_split_outside_brackets_and_quotes_and_folders_stay_apart():
    listed = "a=[1,2],{b: [3, 4]}", "data.separator=,", "c='x,y',../A,../a,it's", "output=p,q"
    grid = combinations(listed)
    assert list(grid[0].swept) == ["a", "c"] and len({x.name for x in grid}) == 8
    assert grid[4].overrides == [
        "a={b: [3, 4]}",
        "data.separator=,",
        "c='x,y'",
        "output=p,q",
    ]
    assert not any("/" in x.name for x in grid)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ([f"{key}={','.join(map(str, range(1, 41)))}" for key in ("seed", "steps")], "1,600 runs"),
        ([f"seed=@,{','.join(map(str, range(20_000)))}"], "20,001 runs"),
        (["optimizer=sgd,adam", "optimizer.name=sgd"], "would replace a part of the swept"),
        (["seed=0,1,0"], "one value twice"),
        (["seed=0,1", "output=gs://bucket/all"], "output is the URL"),
        (["seed=0,1", "--target", "loss"], "Give a metric and a number"),
        (["seed=0,1", "seed=2"], "given twice"),
        (["sede=0,1"], "Did you mean seed"),
    ],
)
def test_a_wrong_grid_is_refused_before_it_starts(tmp_path, capsys, overrides, message):
    assert main(["sweep", "job.yaml", *overrides, "--simulate"]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "runs").exists()


@pytest.mark.slow
def test_failed_runs_are_recorded_and_finished_ones_are_not_repeated(tmp_path, capsys):
    command = ["sweep", "job.yaml", "scheme.code=auto,'=cmd()'", "seed=0,1", "--simulate"]
    assert main(command) == 1
    (folder,) = (tmp_path / "runs").iterdir()
    rows = table(folder / "results.csv")
    assert [row["status"] for row in rows] == ["finished"] * 2 + ["failed"] * 2
    assert rows[2]["scheme.code"] == "'=cmd()" and "is unknown" in rows[2]["error"]
    losses = [metrics(folder / row["run"])[-1]["loss"] for row in rows[:2]]
    assert [float(row["loss"]) for row in rows[:2]] == losses and losses[0] != losses[1]
    last = [x for x in table(folder / "progress.csv") if x["metric"] == "loss"][-1]
    assert (last["label"], float(last["mean"])) == ("GradientCoding: stragglers=1", np.mean(losses))
    written = (folder / rows[0]["run"] / "manifest.json").stat().st_mtime_ns
    assert main(command) == 1 and len(list((tmp_path / "runs").iterdir())) == 1
    assert (folder / rows[0]["run"] / "manifest.json").stat().st_mtime_ns == written
    assert main([*command, "steps=3", f"output={folder}"]) == 2
    assert "other settings (steps)" in capsys.readouterr().err


@pytest.mark.slow
def test_codes_in_configs_are_plotted_without_running_them(tmp_path, capsys):
    (tmp_path / "own_code.py").write_text("from user_codes import FirstFew as Mine")
    codes = "{name: own_code:Mine, count: 1},heterogeneous,[[1], [1]],{name: stochastic, copies: 1}"
    assert main(["sweep", "job.yaml", f"scheme.code={codes}", "output=all", "--simulate"]) == 0
    rows = table("all/results.csv")
    assert [float(row["decoding_error"]) > 0 for row in rows] == [True, False, False, True]
    mine = tmp_path / "all" / rows[0]["run"]
    assert main(["simulate", str(mine / "config.yaml"), "resume=true", "steps=6"]) == 0
    assert "not exact; the decoding error was 0.5" in capsys.readouterr().out
    (tmp_path / "own_code.py").write_text("raise SystemExit('it was imported')")
    flags = ["--x", "step", "--y", "decoding_error", "--format", "svg", "--output", "figures"]
    assert main(["plot", f"a=b={mine}", f"all/{rows[3]['run']}", *flags]) == 0
    labels = {row["label"] for row in table("figures/progress.csv")}
    assert labels == {"a=b", "GradientCoding: code=Stochastic(copies=1)"}
    assert (mine / "tree.svg").exists() and (tmp_path / "figures" / "rounds.svg").exists()


def sweep(*arguments):
    return main(["sweep", "job.yaml", *arguments, "--simulate"])


@pytest.mark.slow
def test_later_commands_add_runs_and_steps_and_a_target():
    assert sweep("seed=0,1", "output=all") == sweep("seed=2,3", "output=all") == 0
    assert [row["seed"] for row in table("all/results.csv")] == ["0", "1", "2", "3"]
    first = metrics("all/seed=0")
    assert sweep("steps=9", "seed=0", "output=all", "--target", f"loss={first[2]['loss']}") == 0
    assert metrics("all/seed=0")[:4] == first
    rows = table("all/results.csv")
    assert [(row["config.steps"], row["steps"]) for row in rows] == [("9", "9")] + [("", "4")] * 3
    reached = next(line for line in first if line["loss"] <= first[2]["loss"])
    assert int(rows[0]["steps_to_target"]) == reached["step"] + 1
    assert float(rows[0]["seconds_to_target"]) == pytest.approx(reached["elapsed"])
    assert sweep("seed=1", "output=all", "--target", "lost=1") == 2


@pytest.mark.slow
def test_the_order_of_the_arguments_does_not_matter():
    arguments = ["optimizer.learning_rate=0.001,0.3", "optimizer=sgd,adam", "steps=1", "output=all"]
    assert sweep(*arguments) == sweep(*arguments[::-1]) == 0
    rows = table("all/results.csv")
    used = [StoredRun(Path("all", row["run"])).config["optimizer"] for row in rows]
    listed = [(row["optimizer"], float(row["optimizer.learning_rate"])) for row in rows]
    assert [(x["name"], x["learning_rate"]) for x in used] == listed and len(set(listed)) == 4
    assert len(rows) == 4


FILES = {
    "rows.csv": "x,y\n1,2.5\n2,3.5\n3,5.5\n",
    "held_out.csv": "x,y\n4,6.5\n",
    "trace.csv": "step,rank,slowdown\n0,1,1\n0,2,5\n",
    "stopping.py": """
import crjax
best = float("inf")
def unless_better(metrics, params):
    global best
    if metrics["loss"] >= best or metrics["step"] == 5:
        raise crjax.Stop
    best = metrics["loss"]
""",
    "job.yaml": """
data: {path: rows.csv}
validation: held_out.csv
model: linear
scheme: {name: gc, workers: 2}
delays: {name: trace, path: trace.csv, seconds_per_row: 0.1}
callback: stopping:unless_better
""",
}


@pytest.mark.slow
def test_runs_are_independent_and_none_is_reused_after_a_file_has_changed(tmp_path, capsys):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    assert sweep("seed=0,1") == 0
    (folder,) = (tmp_path / "runs").iterdir()
    assert sweep("seed=0,1", "steps=200") == 0  # alone, they would have stopped there too
    assert [row["steps"] for row in table(folder / "results.csv")] == ["6", "6"]
    causes = {
        "rows.csv": "other data",
        "held_out.csv": "other validation rows",
        "trace.csv": "the trace",
    }
    for name in "rows.csv", "held_out.csv", "trace.csv", "stopping.py":
        cause = causes.get(name, f"another version of {name}")
        (tmp_path / name).write_text(FILES[name].replace("5", "44"))
        assert sweep("seed=2,3", f"output={folder}") == 2 and cause in capsys.readouterr().err
        if name != "stopping.py":
            (tmp_path / name).write_text(FILES[name])
    assert sweep("seed=0,1") == 0 and len(list((tmp_path / "runs").iterdir())) == 2


def test_an_edit_during_a_sweep_fails_its_later_runs(tmp_path):
    (tmp_path / "own").mkdir()  # a package without an __init__.py
    (tmp_path / "own" / "seen.py").write_text("calls = []")
    (tmp_path / "own" / "editing.py").write_text("""
import glob
from own import seen
def callback(metrics, params):
    seen.calls.append(metrics)
    metrics["calls"] = len(seen.calls)
    if len(glob.glob("all/*/")) == 2:
        open("own/seen.py", "a").write(" ")
""")
    assert sweep("seed=0,1,2", "steps=1", "callback=own.editing:callback", "output=all") == 1
    assert [metrics(f"all/seed={seed}")[0]["calls"] for seed in (0, 1)] == [1, 1]
    assert "seen.py has changed during the sweep" in table("all/results.csv")[2]["error"]


@pytest.mark.slow
def test_compare_gives_every_scheme_the_same_data_and_can_be_extended(tmp_path):
    code = "import numpy as np\ndef load(): return np.random.rand(40, 3), np.random.rand(40)"
    (tmp_path / "unseeded.py").write_text(code)
    command = ["compare", "job.yaml", "scheme={fanout: 2, depth: 1}", "--simulate"]
    assert main([*command, "data=unseeded:load", "reproducible=true", "output=any"]) == 0
    assert len({row["loss"] for row in table("any/results.csv")}) == 1
    assert main([*command, "output=all"]) == main([*command, "output=all", "steps=5"]) == 0
    assert [row["steps"] for row in table("all/results.csv")] == ["5"] * 6


def test_the_users_results_are_kept(tmp_path, capsys):
    (tmp_path / "results.csv").write_text("mine")
    assert sweep("seed=0,1", "output=.") == 2 and "no sweep's" in capsys.readouterr().err
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_real_ranks_are_reused_with_each_runs_own_delays(tmp_path):
    delays = "delays={ranks: [1], seconds: 5},{ranks: [2], seconds: 5}"
    run([*CRJAX, "sweep", "job.yaml", delays, "output=all", "steps=1"], cwd=tmp_path)
    first, second = (tmp_path / "all" / row["run"] for row in table("all/results.csv"))
    assert manifest(first)["ranks"] == manifest(second)["ranks"]
    assert (metrics(first)[0]["used"], metrics(second)[0]["used"]) == ([2], [1])


@pytest.mark.slow
def test_an_interrupted_sweep_goes_on_and_outlives_a_run_whose_rank_dies(tmp_path):
    delays = "delays={name: scripted, seconds_per_row: 0.002}"
    command = [*CRJAX, "sweep", "job.yaml", "seed=0,1,2", delays, "steps=80", "output=all"]
    folders = [tmp_path / "all" / f"seed={seed}" for seed in range(3)]
    with Process(command, cwd=tmp_path) as process:
        process.until(lambda: metrics(folders[0]))
        os.kill(manifest(folders[0])["ranks"][1]["pid"], signal.SIGKILL)
        process.until(lambda: metrics(folders[1]))
        process.popen.send_signal(signal.SIGINT)
        process.finish(130)
    assert [x["status"] for x in table("all/results.csv")] == ["failed", "interrupted", "not run"]
    before = metrics(folders[1])
    run(command, cwd=tmp_path)
    assert [(x["status"], x["steps"]) for x in table("all/results.csv")] == [("finished", "80")] * 3
    assert metrics(folders[1])[: len(before)] == before
