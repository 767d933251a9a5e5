"""One worker's XLA rounds in another way, as it would on another kind of CPU."""

import json
import os

os.environ["XLA_FLAGS"] = ""
if os.environ["PMIX_RANK"] == "2":
    os.environ["XLA_FLAGS"] = "--xla_cpu_max_isa=SSE4_2 --xla_cpu_enable_fast_math=true"
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "0"

from references import network, problem

import crjax

params, data = problem(300)
with crjax.Cluster(network, data, crjax.MasterWorker(3), reproducible=True) as cluster:
    try:
        cluster.prepare(params)
    except crjax.InputError as error:
        print("REPORT", json.dumps(str(error)))
