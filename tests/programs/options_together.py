"""A sample of the seeded cases on four workers, whose missing ranks pause."""

import json

import jax
from cases import draw_case, plain_jax, worst_error

import crjax

jax.config.update("jax_enable_x64", True)
SEEDS = [101, 107, 109, 111, 112, 113, 116, 118, 119]  # between them, every scheme
cases, report = [draw_case(seed, workers=4) for seed in SEEDS], []
with crjax.Cluster(cases[0].loss_fn, cases[0].data, cases[0].scheme) as cluster:
    for case in cases:
        delays = {"ranks": case.missing, "seconds": 0.2}
        cluster.use(case.loss_fn, case.given, case.scheme, delays=delays, **case.options)
        found = cluster.value_and_grad(case.params, case.step, state=case.state)
        report.append((case.scheme.name, worst_error(found, plain_jax(case, cluster))))
print("REPORT", json.dumps(report))
