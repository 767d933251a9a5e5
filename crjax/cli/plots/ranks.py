"""Figures of one run's ranks: which were used, how much each computed, and what each holds."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from crjax.cli.plots.timeline import Timeline, mark_heals
from crjax.schemes import Scheme

USED, LEFT_OUT, CUT_OFF, ABSENT = range(4)
_LEGEND = {
    "used": "#2b6cb0",
    "left out: late, or not needed": "#f6ad55",
    "unheard, since its parent was left out": "#e2e8f0",
    "not in the tree: dead or silent": "#4a5568",
}


def worker_statuses(run: Timeline) -> np.ndarray:
    """USED, LEFT_OUT, CUT_OFF or ABSENT for each worker (row) and step (column).

    A resumed run may have had a larger tree before, whose workers are included.
    """
    placed = [
        {"step": line["step"], "parents": [rank["parent"] for rank in line["placement"]]}
        for line in run.lines
        if "placement" in line
    ]
    # A resumed run on one host has no placement of its own.
    placed += [
        {"step": line["step"], "parents": run.scheme.tree.parents}
        for before, line in pairwise(run.lines)
        if "hosts" in before and "hosts" not in line
    ]
    trees = sorted([*placed, *run.heals], key=lambda tree: tree["step"])
    earlier = [len(tree["parents"]) - 1 for tree in trees]
    workers = max(
        run.scheme.workers, *earlier, *(max(line["used"], default=0) for line in run.lines)
    )
    used = np.zeros((workers + 1, len(run.lines)), bool)
    for index, line in enumerate(run.lines):
        used[[0, *line["used"]], index] = True
    found = _statuses_in_tree(run.scheme.tree.parents, used)
    for tree in trees:  # each overwrites the last from its step on
        steps = (tree["step"] <= run.steps) & (run.steps < tree.get("until", np.inf))
        found[:, steps] = _statuses_in_tree(tree["parents"], used[:, steps])
    return found


def _statuses_in_tree(listed: Sequence[int | None], used: np.ndarray) -> np.ndarray:
    """The statuses in steps with one tree. `listed` has each rank's parent, or None."""
    parents = np.zeros(len(used), int)
    parents[1 : len(listed)] = [parent or 0 for parent in listed[1:]]
    heard, above = used.copy(), parents
    while above.any():  # a parent with no rows of its own may still pass its children's on
        np.logical_or.at(heard, above, used)
        above = parents[above]
    found = np.where(used, USED, np.where(heard[parents], LEFT_OUT, CUT_OFF))
    found[[rank for rank, parent in enumerate(listed) if parent is None]] = ABSENT
    return found[1:]


def used(run: Timeline) -> Figure:
    """A grid that shows whose gradient went into each step."""
    figure, found = Figure(figsize=(8, 4.8), layout="constrained"), worker_statuses(run)
    axes, colours = figure.subplots(), ListedColormap(list(_LEGEND.values()))
    axes.imshow(found, colours, vmin=USED, vmax=ABSENT, **_image_options(run, len(found)))
    axes.set(
        xlabel="step", ylabel="rank", title=f"{run.title}\nwhose gradients went into each step"
    )
    axes.locator_params(integer=True, min_n_ticks=1)
    axes.locator_params("y", nbins=16)
    patches = [Patch(color=colour, label=label) for label, colour in _LEGEND.items()]
    shown = (
        [*patches, *mark_heals(axes, run.lines)]
        if ABSENT in found or run.heals
        else patches[:ABSENT]
    )
    figure.legend(handles=shown, loc="outside lower center", ncols=3)
    return figure


def _image_options(run: Timeline, workers: int) -> dict[str, Any]:
    """The arguments of `imshow` for a grid with steps across and workers down."""
    extent = run.steps[0] - 0.5, run.steps[-1] + 0.5, workers + 0.5, 0.5
    return {"aspect": "auto", "extent": extent, "interpolation": "nearest"}


def work(run: Timeline) -> Figure:
    """Each worker's share of the rows in each step of a HedgedReduce run, below the round times.

    A resumed run may have had another scheme, or another tree, before.
    """
    lines, in_tree = [line for line in run.lines if "rows" in line], worker_statuses(run) != ABSENT
    workers, steps = max(len(line["rows"]) for line in lines) - 1, len(run.lines)
    shares = np.full((workers, steps), np.nan)
    for line in lines:
        rows = np.array(line["rows"][1:])
        shares[: len(rows), line["step"] - run.steps[0]] = rows / rows.sum()
    shares[: len(in_tree)][~in_tree[:workers]] = np.nan
    shares *= np.isfinite(shares).sum(0)
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    above, axes = figure.subplots(2, sharex=True, height_ratios=[1, 3])
    above.plot(run.steps, 1000 * run.rounds, color="0.2", linewidth=1)
    above.set(ylabel="round, ms", ylim=(0, 3000 * np.median(run.rounds) or 1))
    above.set_title(f"{run.title}\nhow work moved between the ranks")
    image = axes.imshow(shares, "RdBu", vmin=0, vmax=2, **_image_options(run, workers))
    figure.colorbar(image, ax=axes, label="rows, over an even share", extend="max")
    if not in_tree.all():
        axes.set_facecolor(list(_LEGEND.values())[ABSENT])
    shown = mark_heals(axes, run.lines)
    if rescues := [(line["step"], rank) for line in lines for rank in line["rescues"]]:
        dots = axes.scatter(*np.transpose(rescues), 14, "gold", edgecolors="k", linewidths=0.5)
        dots.set_label("overdue: others were asked too")
        shown.append(dots)
    if shown:
        figure.legend(handles=shown, loc="outside lower center", ncols=2)
    axes.set(xlabel="step", ylabel="rank")
    axes.locator_params(integer=True, min_n_ticks=1)
    axes.locator_params("y", nbins=21)
    return figure


def tree(run: Timeline) -> Figure:
    """The tree, and beside each worker the rows that it holds, coloured by their weights."""
    scheme = run.scheme
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[1, 3])
    order = _depth_first(scheme)
    height = {rank: index for index, rank in enumerate(order)}
    layer = {0: 0}
    for rank in order[1:]:
        parent = scheme.tree.parents[rank]
        layer[rank] = layer[parent] + 1
        corner = [layer[parent], layer[parent], layer[rank]]
        left.plot(corner, [height[parent], height[rank], height[rank]], color="0.6", linewidth=0.8)
    left.scatter([layer[rank] for rank in order], range(len(order)), min(50, 1500 / len(order)))
    name = "position" if run.manifest.get("hosts") else "rank"  # on several hosts they differ
    left.set(xlabel="layer", ylabel=name, xticks=range(scheme.tree.depth + 1))
    first_layer = scheme.children(0)  # the root's own tick would lie on that of its first child
    ticks = order if len(order) <= 32 else first_layer[:: 1 + len(first_layer) // 30]
    left.set_yticks([height[rank] for rank in ticks], [str(rank or "root") for rank in ticks])
    left.invert_yaxis()
    shards = scheme.allocate(run.manifest["rows"])
    held = [(height[rank], *piece) for rank, shard in shards.items() for piece in shard.ranges]
    heights, starts, stops, weights = np.array(held).T
    largest = np.abs(weights).max()
    colours = ScalarMappable(Normalize(-largest, largest), "coolwarm_r")
    right.barh(heights, stops - starts, left=starts, height=0.8, color=colours.to_rgba(weights))
    right.set(xlabel="row", xlim=(0, run.manifest["rows"]))
    figure.colorbar(colours, ax=right, label="weight")
    figure.suptitle(f"{run.title}\nwho holds which rows")
    return figure


def _depth_first(scheme: Scheme) -> list[int]:
    order, waiting = [], [0]
    while waiting:
        order.append(waiting.pop())
        waiting += reversed(scheme.children(order[-1]))
    return order
