"""With `reproducible`, four workers in every scheme against one process, and against each other."""

import json
import os
from collections import defaultdict

import jax
import numpy as np
import optax
from cases import bits, draw_case, summing
from references import network, problem

import crjax

drawn = (draw_case(seed, workers=4) for seed in (101, 107, 109, 111, 112, 113, 116, 118, 119))
cases = {case.scheme.name: case for case in drawn}.values()
report, (params, data), ends = defaultdict(list), problem(300), {}
with crjax.Cluster(network, data, crjax.MasterWorker(4), reproducible=True) as cluster:
    for scheme in (summing(case.scheme) for case in cases):
        cluster.use(scheme=scheme, batch_size=100, delays={"ranks": [2], "seconds": 0.02})
        ends[scheme.name] = bits(cluster.train(params, optax.adam(0.01), 10).params)
        report[scheme.name].append(ends[scheme.name] == next(iter(ends.values())))

    def failing(w, batch, step):
        fail = lambda step: np.float32(1 / int(step < 2 or os.environ["PMIX_RANK"] != "3"))  # noqa: E731
        return w * batch[1] * jax.pure_callback(fail, np.float32(0), step)

    cluster.use(failing, scheme=crjax.AllReduce(4))
    try:
        cluster.train(1.0, optax.sgd(0.1), 5)
    except crjax.WorkerError as error:
        report["halted"] = error.result.step == 2

    jax.config.update("jax_enable_x64", True)
    for case in cases:
        delays = {"ranks": case.missing, "seconds": 0.2}
        cluster.use(case.loss_fn, case.given, summing(case.scheme), delays=delays, **case.options)
        found = cluster.value_and_grad(case.params, case.step, state=case.state)
        job = case.loss_fn, case.data, crjax.MasterWorker(1)
        alone = crjax.coded_value_and_grad(*job, reproducible=True, **case.options)
        expected = alone(case.params, step=case.step, state=case.state)
        report[case.scheme.name].append(bits(found) == bits(expected))
print("REPORT", json.dumps(report))
