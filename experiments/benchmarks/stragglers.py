"""The quickstart's median round with a child under every parent pausing 0.5 s, and without.

mpirun --oversubscribe -n 13 python experiments/benchmarks/stragglers.py
"""

import statistics

from crjax.cli.config.loading import find_config, load_config
from crjax.launch.under_mpirun import serve_if_worker

serve_if_worker()

import optax  # noqa: E402

import crjax  # noqa: E402
from crjax.cli.config.workload import build_workload  # noqa: E402

config = load_config(find_config("quickstart"))
work = build_workload(config)


def median_round(transport: str, delays: dict | None) -> float:
    options = {"transport": transport, "delays": delays}
    with crjax.Cluster(
        work.model.loss_fn, work.data.train, crjax.CodedReduce(), **options
    ) as cluster:
        metrics = cluster.train(work.model.params, optax.adam(0.01), 300).metrics
        return statistics.median(line["round_seconds"] for line in metrics)


for transport in ("mpi4jax", "mpi4py"):
    pairs = [(median_round(transport, None), median_round(transport, config.delays)) for _ in "123"]
    ratios = sorted(paused / clean for clean, paused in pairs)
    print(
        f"{transport}: clean {1000 * statistics.median(clean for clean, _ in pairs):.1f} ms, "
        f"with pauses {ratios[1]:.2f}x that ({ratios[0]:.2f} to {ratios[2]:.2f})"
    )
