"""`crjax.plot` and `crjax plot`: the numbers that they draw, and that they can be read."""

import csv
import itertools
import json
from contextlib import suppress
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import crjax
from crjax.cli.main import main
from crjax.cli.plots import comparisons
from crjax.cli.plots.comparisons import PlotOptions
from crjax.cli.plots.labels import automatic_labels
from crjax.cli.plots.own_files import write_own_files
from crjax.cli.plots.plot import compare_runs
from crjax.runs.curves import make_curve, run_groups
from crjax.runs.result import Result
from crjax.runs.stored_run import StoredRun

SCHEME = {"name": "rar", "workers": 2}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(losses, seconds=1.0):
    lines = [
        {"step": step, "loss": loss, "round_seconds": seconds, "aux": {"accuracy": [step, 0]}}
        for step, loss in enumerate(losses)
    ]
    return Result(None, lines, None, len(lines), None, None)


def test_runs_of_other_speeds_are_averaged_at_equal_times(tmp_path):
    runs = {"=mine": [run([8, 6, 4, 2], seconds=1), run([10, 2, 1], seconds=2)]}
    files = [tmp_path / f"plot.{kind}" for kind in ("csv", "pdf", "svg", "png")]
    (axes,) = crjax.plot(runs, output=files).axes
    assert axes.lines[0].get_xydata().tolist() == [[2, 8], [3, 5], [4, 2]]
    assert len(axes.collections) == 1 and axes.get_xlabel() == "seconds in rounds"
    header, first, *_ = csv.reader(files[0].open())
    assert header == ["label", "metric", "seconds", "mean", "low", "high", "runs"]
    assert first == ["'=mine", "loss", "2.0", "8.0", "6.0", "10.0", "2"]
    assert [file.read_bytes()[:4] for file in files[1:]] == [b"%PDF", b"<?xm", b"\x89PNG"]


def test_the_users_own_axes_labels_and_metrics():
    figure = Figure()
    axes = figure.subplots(2)[1]
    assert crjax.plot({"_a": run([3, 2])}, x="step", y="aux/accuracy/0", ax=axes) is figure
    crjax.plot({7: run([3, np.nan, 1])}, x="step", ax=axes)
    assert [line.get_xydata().tolist() for line in axes.lines] == [
        [[0, 0], [1, 1]],
        [[0, 3], [2, 1]],
    ]
    assert [text.get_text().strip() for text in axes.get_legend().get_texts()] == ["_a", "7"]


def test_curves_that_coincide_have_markers_in_different_places():
    lines = crjax.plot({name: run(range(60, 0, -1)) for name in "abcde"}).axes[0].lines
    for one, other in itertools.combinations(lines, 2):
        assert not set(one.get_markevery()) & set(other.get_markevery())


@pytest.mark.parametrize("span", [1.001, 1.5, 3.9, 7.9, 250, 1e4, 1e30])
def test_the_ticks_of_a_logarithmic_axis_do_not_overlap(span):
    figure = crjax.plot({"a": run([0.13 * span, 0.13])}, log=True)
    figure.draw_without_rendering()
    low, high = figure.axes[0].get_ylim()
    shown = [x for x in figure.axes[0].get_yticklabels(which="both") if x.get_text()]
    boxes = [x.get_window_extent() for x in shown if low <= x.get_position()[1] <= high]
    assert len(boxes) >= 2 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        ([run([1])], {}, "must map labels"),
        ({"a": []}, {}, "has no runs"),
        ({"a": 3}, {}, "Pass a result"),
        ({"a": run([1])}, {"y": "los"}, "Did you mean loss"),
        ({"a": run([1])}, {"output": "a.doc"}, "format"),
        ({"a": [run([1], 1), run([1], 2)]}, {}, "no seconds in common"),
    ],
)
def test_wrong_arguments_are_refused(runs, options, message):
    with pytest.raises(crjax.InputError, match=message):
        crjax.plot(runs, **options)


def folder(name, losses=(4, 3, 2), status="finished", clock="simulated", **config):
    """A run's folder, whose rounds took a second each."""
    (path := Path(name)).mkdir(parents=True)
    config = {"scheme": SCHEME, "seed": 0, "output": name} | config
    manifest = {"format": 1, "status": status, "transport": clock, "scheme": config["scheme"]}
    (path / "manifest.json").write_text(
        json.dumps(manifest | {"rows": 4, "exact": True, "files": ["config.yaml"]})
    )
    (path / "config.yaml").write_text(json.dumps(config))
    lines = [line | {"used": [1, 2], "decoding_error": 0} for line in run(losses).metrics]
    (path / "metrics.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    return path


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("others", "means", "note"),
    [
        ([([2, 1, 0], "finished"), ([9, 1e30], "failed")], [3, 2, 1], "1 of 3 runs failed"),
        ([([], "failed")], [4, 3, 2], "1 of 2 runs failed"),
        ([([9], "interrupted"), ([], "running")], [4, 3, 2], "2 of 3 runs not finished"),
        ([([2, 1], "finished")], [3, 2], "runs of 2 to 3 steps, cut to the shortest"),
        ([([2, 1, None], "finished")], [3, 2], "runs of 2 to 3 steps, cut to the shortest"),
    ],
)
def test_a_mean_is_of_the_finished_runs_and_the_legend_says_what_it_lacks(others, means, note):
    runs = [folder("first"), *(folder(str(seed), *other) for seed, other in enumerate(others))]
    (line,) = crjax.plot({"a": runs}).axes[0].lines
    assert (line.get_ydata().tolist(), line.get_label()) == (means, f"a ({note})")


def test_labels_with_no_finished_run_are_shown_without_flattening_the_others():
    bad = [folder("short", [5], "failed"), folder("long", [5, 1e30], "failed")]
    (axes,) = crjax.plot({"a": folder("a"), "b": bad, "c": folder("c", [], "failed")}).axes
    assert [(line.get_label(), line.get_ydata().tolist()) for line in axes.lines[1:]] == [
        ("b (2 of 2 runs failed; longest shown)", [5, 1e30]),
        ("c (failed; no steps)", []),
    ]
    assert 5 < axes.get_ylim()[1] < 20 and crjax.plot({"b": bad[1]}).axes[0].get_ylim()[1] > 1e30


def test_runs_with_no_time_in_common_still_have_a_curve_in_a_sweep():
    (group,) = run_groups({"a": [run([1], seconds=1), run([3], seconds=2)]})
    assert np.ravel(make_curve(group, "seconds", "loss")[1:]).tolist() == [1.5, 2, 1, 3]


@pytest.mark.slow
def test_a_sweep_draws_what_crjax_plot_draws_for_its_folder():
    runs = [
        folder("all/x=10", [5, 1e30], "failed", x=10),
        folder("all/x=2,seed=0", x=2),
        folder("all/x=2,seed=1", [], "failed", x=2, seed=1),
    ]
    Path("all/not run").mkdir()
    compare_runs([*map(StoredRun, runs)], Path("sweep"))
    assert main(["plot", "all", "--format", "png", "--format", "svg"]) == 0
    for name in "progress.png", "progress.csv", "rounds.png":
        assert Path("all", name).read_bytes() == Path("sweep", name).read_bytes()
    assert "x=2 (1 of 2 runs failed)" in Path("all/progress.svg").read_text()
    table = Path("all/progress.csv").read_text().splitlines()
    rows = [(row["label"], row["runs"]) for row in csv.DictReader(table)]
    assert rows == [("x=2", "1")] * 3 + [("x=10 (failed)", "1")] * 2


def test_too_many_curves_are_not_drawn(capsys):
    compare_runs([StoredRun(folder(f"all/{x}", x=x)) for x in range(25)], Path("all"))
    assert "over 24 curves" in capsys.readouterr().out and main(["plot", "all"]) == 2
    assert not list(Path("all").glob("*.png"))


def rate(value, name="adam", **more):
    return {"optimizer": {"name": name, "learning_rate": value, **more}}


@pytest.mark.parametrize(
    ("configs", "labels"),
    [
        ([{}, {"seed": 1, "check_loss": True}], ["AllReduce: workers=2"] * 2),
        ([{}, {"clock": "mpi4py"}], ["clock=simulated", "clock=real"]),
        (
            [rate(0.1), rate({"name": "cosine", "peak": 1}), rate(0.1) | {"seed": 1}],
            ["learning_rate=0.1", "learning_rate=cosine", "learning_rate=0.1"],
        ),
        ([rate({"name": "cosine", "peak": x}) for x in (1, 2)], ["peak=1", "peak=2"]),
        ([rate(1, b1=0.5), rate(1)], ["b1=0.5", "default"]),
        ([rate(1, b1=0.5), rate(1, "sgd")], ["optimizer=adam", "optimizer=sgd"]),
        ([{"delays": x} for x in (None, {"ranks": [1, 2]})], ["delays=none", "delays.ranks=1 2"]),
        ([{"data": {"path": f"/a/{x}/d"}} for x in "bc"], ["data.path=b/d", "data.path=c/d"]),
        ([{"code": [[x], [1]]} for x in (1, 2)], ["code=matrix #1", "code=matrix #2"]),
        ([{"a": [{"b": x, "c": 0}]} for x in (1, 2)], ["a.0.b=1", "a.0.b=2"]),
        ([dict.fromkeys("abcdef", x) for x in "12"], ["a=1, b=1, c=1, d=1", "a=2, b=2, c=2, d=2"]),
        (
            [{"steps": 3, "sampling": None}, {"epochs": 2, "sampling": "epochs"}],
            ["steps=3", "epochs=2"],
        ),
        (
            [rate(1), rate(2) | {"scheme": {"name": "umw", "workers": 2}}],
            ["AllReduce: workers=2", "MasterWorker: workers=2"],
        ),
    ],
)
def test_a_label_names_what_sets_its_runs_apart(configs, labels):
    runs = [StoredRun(folder(str(number), **config)) for number, config in enumerate(configs)]
    assert automatic_labels(runs) == labels


def test_long_labels_stay_text_and_fit():
    words = ", ".join(f"$setting_{number}^$=a_long_value" for number in range(5))
    groups = run_groups({f"_{number} {words}": run([2, 1]) for number in range(2)})
    progress = comparisons.progress(
        comparisons.curves_by_metric(groups, PlotOptions()), PlotOptions()
    )
    rounds = comparisons.rounds(groups)
    titles = [axes.title for axes in rounds.axes]
    assert [title.get_text().count("\n") for title in titles] == [2, 2]
    for figure, texts in (progress, progress.legends[0].texts), (rounds, titles):
        figure.draw_without_rendering()
        first, second = boxes = [text.get_window_extent() for text in texts]
        assert not first.overlaps(second)
        assert all(box.x0 > 0 and box.x1 < figure.bbox.x1 for box in boxes)


def test_pdfs_have_truetype_fonts_and_the_users_settings_stay():
    crjax.plot({"a": run([2, 1])}, ax=Figure().subplots(), output="written.pdf")
    crjax.plot({"$no formula^$": run([2, 1])}).savefig("saved.pdf")
    assert [b"/FontFile2" in x and b"/Type3" not in x for x in files().values()] == [True, True]
    assert matplotlib.rcParams["pdf.fonttype"] == 3


@pytest.mark.parametrize("others", [{}, {"inexact": run([1e-3, 0.5])}])
@pytest.mark.filterwarnings("error")
def test_zeros_stay_in_view_when_a_logarithmic_axis_is_asked_for(others):
    low, high = crjax.plot({"exact": run([0, 0])} | others, log=True).axes[0].get_ylim()
    assert low <= 0 < high


def test_crjax_plot_replaces_its_own_files_and_writes_nothing_beside_one_of_the_users(capsys):
    command = ["plot", str(folder("a")), "--output", ".", "--y", "decoding_error"]
    assert main(command) == 0 and main([*command, "--x", "step"]) == 0
    assert '"decoding_error",2.0,0.0,0.0,0.0' in Path("progress.csv").read_text()
    Path("a/tree.png").write_text("mine")
    before = files()
    assert main(command) == 2 and "tree.png" in capsys.readouterr().err and files() == before


EARLIER_TABLE = (
    '"label","metric","step","mean","low","high","runs"\n"a ""b""","loss",0.0,1e-05,0.0,2.0,1\n'
)


@pytest.mark.parametrize("kind", ["png", "pdf", "svg"])
def test_an_earlier_releases_figure_is_told_from_the_users(kind):
    new = {Path(): {(name := f"used.{kind}"): b"new"}}
    Figure().savefig(name, dpi=110)
    with pytest.raises(crjax.InputError, match=name):
        write_own_files(new)
    Figure(figsize=(8, 4.8)).savefig(name, dpi=110)
    write_own_files(new)
    assert Path(name).read_text() == "new"


def test_a_table_that_the_user_wrote_or_edited_is_kept():
    def is_replaced(text):
        Path("progress.csv").write_text(text)
        with suppress(crjax.InputError):
            write_own_files({Path(): {"progress.csv": b"new"}})
        return Path("progress.csv").read_text() == "new"

    assert not any(map(is_replaced, ["", "step,loss\n0,1\n", EARLIER_TABLE + "my note\n"]))
    assert is_replaced(EARLIER_TABLE)
    assert not is_replaced(EARLIER_TABLE)  # crjax wrote something else since, so this is an edit
