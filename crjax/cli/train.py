"""`crjax train`: a config's job on real ranks, written to a run folder."""

from pathlib import Path

import jax
import numpy as np

from crjax.cli.config import Config
from crjax.cli.config_file import dump_config
from crjax.cli.display import Display, print_rows
from crjax.cli.measures import Measures
from crjax.cli.summary import Summary
from crjax.cli.workload import Workload, build_workload
from crjax.cluster import Cluster
from crjax.coding.schemes import CodedReduce, Scheme
from crjax.collective.ranks import check_given_ranks
from crjax.collective.transports import choose_transport
from crjax.delays import read_delays
from crjax.gradient.layout import leaf_name
from crjax.training.loop import State, descend
from crjax.training.run_folder import RunFolder, new_folder_name


def train(config: Config, stem: str) -> None:
    scheme = CodedReduce(**config.scheme.model_dump(exclude={"name"}))
    config.scheme.depth = scheme.depth
    check_given_ranks(scheme.workers)
    read_delays(config.delays, scheme.workers)
    transport = choose_transport(config.transport)
    workload = build_workload(config)
    config.output = config.output or str(new_folder_name(stem))
    folder = RunFolder(Path(config.output).expanduser(), dump_config(config))
    print_rows(_describe(config, workload, scheme) | {"transport": transport})
    summary, status = Summary(scheme), "failed"
    try:
        folder.write_manifest(transport=transport)
        _run(config, workload, scheme, folder, summary)
        status = "finished"
    except KeyboardInterrupt:
        status = "interrupted"
        raise
    finally:
        folder.close(status)
        print(f"\n{status.capitalize()}.")
        print_rows(summary.rows() | {"files": str(folder.path)})


def _run(
    config: Config, workload: Workload, scheme: Scheme, folder: RunFolder, summary: Summary
) -> None:
    data = workload.data
    if preprocessing := data.scaling | ({} if data.classes is None else {"classes": data.classes}):
        folder.save_arrays("preprocessing.npz", preprocessing)
    measures = Measures(config, workload)
    state = State(0, workload.params, workload.optimizer.init(workload.params))
    options = config.model_dump(include={"delays", "transport", "timeout_seconds"})
    with Display(config.steps) as display:
        display.status(f"Starting {scheme.workers + 1} ranks")
        with Cluster(workload.loss_fn, data.train, scheme, **options) as cluster:
            cluster.prepare(state.params)
            folder.write_manifest(status="running", ranks=cluster.ranks)
            try:
                for step in descend(
                    cluster, workload.optimizer, state, config.steps, workload.penalty
                ):
                    metrics = step.metrics | measures(step)
                    folder.log(metrics)
                    state = step.after
                    summary.add(metrics)
                    display.step(metrics)
            finally:
                leaves = jax.tree.leaves_with_path(state.params)
                folder.save_arrays("params.npz", {leaf_name(path): x for path, x in leaves})


def _describe(config: Config, workload: Workload, scheme: Scheme) -> dict[str, str]:
    data = workload.data
    x = data.train[0]
    task = "regression" if data.classes is None else f"{len(data.classes)} classes"
    test = f" and {len(data.test[0]):,} test" if data.test else ""
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(workload.params))
    return {
        "data": f"{config.data.name or config.data.path}: {len(x):,} training{test} rows, "
        f"{x[0].size:,} features, {task}",
        **({"read as": "; ".join(workload.notes)} if workload.notes else {}),
        "model": f"{config.model.name}, {size:,} parameters in {config.dtype}",
        "scheme": f"{scheme}: {scheme.workers} workers, load {scheme.load}",
    }
