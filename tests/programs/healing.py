"""Six workers, of which one after the other dies while the program changes what they compute."""

import json
import os
import signal

import jax
import optax
import psutil
from cases import draw_case, plain_jax, worst_error
from references import full_batch, linear, problem, relative_error

import crjax

jax.config.update("jax_enable_x64", True)
(params, data), errors, report = problem(200), [], {}


def kill(rank):
    os.kill(cluster.ranks[rank]["pid"], signal.SIGKILL)


def traced_by_workers(params, batch):
    jax.debug.callback(lambda: None)  # so that it is pickled
    return linear(params, batch)


def failing(params, batch):
    return traced_by_workers(params, batch) * (1 / (os.environ["PMIX_RANK"] == "0"))


def deadly(params, batch):
    if os.environ["PMIX_RANK"] == "6":
        os.kill(os.getpid(), signal.SIGKILL)  # as it compiles the first job
    return traced_by_workers(params, batch)


def check():
    errors.append(relative_error(cluster.value_and_grad(params), full_batch(linear, params, data)))


def watch(metrics, params):
    if metrics["step"] == 2:
        kill(4)
    if metrics.get("heal", {}).get("workers") == 2:
        raise crjax.Stop


with crjax.Cluster(linear, data, crjax.AllReduce(6)) as cluster:  # the same ranks, without heal
    check()
with crjax.Cluster(deadly, data, crjax.HedgedReduce(2, 2, 1), heal=True) as cluster:
    check()
    cases = (draw_case(seed, workers=6) for seed in range(100, 200))
    for index, case in enumerate([x for x in cases if x.scheme.name in ("cr", "hr")][:3]):
        cluster.use(case.loss_fn, case.given, case.scheme, **case.options)
        for turn in range(2):
            found = cluster.value_and_grad(case.params, case.step, state=case.state)
            errors.append(worst_error(found, plain_jax(case, cluster)))
            if turn == 0 and index < 2:
                kill(1 + index)
    plain = {"batch_size": None, "group_size": None, "frozen": None, "has_aux": False}
    cluster.use(failing, data, crjax.CodedReduce(2, 2, 1), sampling="random", **plain)
    try:
        cluster.prepare(params)
    except crjax.WorkerError as error:
        report["error"] = str(error)
    try:
        cluster.use(scheme=crjax.AllReduce(6))
    except crjax.InputError as error:
        report["refusal"] = str(error)
    cluster.use(linear)
    check()
    cluster.use(data=(data := tuple(2 * column for column in data)))
    lines = cluster.train(params, optax.sgd(1e-3), 10**6, callback=watch).metrics
    check()
    report |= {"dead": cluster.dead, "rows": [rank["rows"] for rank in cluster.ranks]}
    survivors = (psutil.Process(cluster.ranks[rank]["pid"]) for rank in (3, 5))
    report["cores"] = [process.cpu_affinity() for process in survivors]
report["heals"] = [line["heal"]["workers"] for line in lines if "heal" in line]
print("REPORT", json.dumps(report | {"errors": errors}))
