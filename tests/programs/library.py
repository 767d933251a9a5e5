"""A researcher's script, which runs unchanged by `python` and by `mpirun -n 5`."""

import json
import os
import sys

import jax
import numpy as np
import optax
import zoo
from references import relative_error

import crjax

jax.config.update("jax_enable_x64", True)
scheme = crjax.CodedReduce(fanout=4, depth=1, stragglers=1, code="repetition")
delays = {"name": "fixed", "ranks": [2], "seconds": 0.05}
report = {"errors": {}}


def fails_on_rank_3(params, batch):
    jax.debug.callback(lambda: None)  # so that it is pickled, and each worker traces it
    if os.environ.get("OMPI_COMM_WORLD_RANK") == "3":
        raise LookupError("only here")
    return loss_fn(params, batch)


loss_fn, params, data = zoo.huber()
with crjax.Cluster(fails_on_rank_3, data, scheme, delays=delays) as cluster:
    try:
        cluster.value_and_grad(params)
    except crjax.WorkerError as error:
        report["raised"] = str(error)
    for make in zoo.SPLITTABLE[:1] if "brief" in sys.argv else zoo.SPLITTABLE:
        loss_fn, params, data = make()
        cluster.use(loss_fn, data)
        expected = zoo.reference(loss_fn, params, data, cluster.keys(7))
        report["errors"][make.__name__] = relative_error(
            cluster.value_and_grad(params, 7), expected
        )
    loss_fn, params, data = zoo.linen_dropout()
    cluster.use(loss_fn, data, batch_size=12)
    late = cluster.train(params, optax.adam(0.01), steps=20)
    rows = cluster.rows(3)
    expected = zoo.reference(loss_fn, params, (data[0][rows], data[1][rows]), cluster.keys(3))
    report["errors"]["minibatch"] = relative_error(cluster.value_and_grad(params, step=3), expected)

calm = crjax.train(loss_fn, params, optax.adam(0.01), data, scheme, steps=20, batch_size=12)
report["identical"] = jax.tree.all(jax.tree.map(np.array_equal, calm.params, late.params))
report["losses"] = [line["loss"] for line in calm.metrics]
print("REPORT", json.dumps(report))
