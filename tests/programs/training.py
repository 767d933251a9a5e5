"""What `Cluster.train` returns, refuses and warns of, in one launch."""

import json
import warnings

import jax
import numpy as np
import optax
from flax import nnx

import crjax

x = np.random.default_rng(0).normal(size=(24, 3)).astype(np.float32)
start, sgd, free = np.ones(3, np.float32), optax.sgd(0.1), optax.contrib.schedule_free_sgd(0.1)


def loss(w, x):
    return ((x @ w - 1) ** 2).mean()


def said(*arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            cluster.train(*arguments, 2)
        except crjax.InputError as error:
            return str(error)
    return "".join(str(w.message) for w in caught if w.category is UserWarning)


w, state = start, free.init(start)
for _ in range(4):
    updates, state = free.update(jax.grad(loss)(w, x), state, w)
    w = w + updates
report = {"evaluation point": optax.contrib.schedule_free_eval_params(state, w).tolist()}

with crjax.Cluster(loss, x, crjax.MasterWorker(1)) as cluster:
    result = cluster.train(start, free, 4, callback=lambda _, w: report.update(callback=w.tolist()))
    report["result"] = result.params.tolist()
    report["continued on all rows"] = said(result.params, sgd)
    report["dpsgd"] = said(start, optax.contrib.dpsgd(0.1, 1.0, 1.0, key=0))
    cluster.use(batch_size=8)
    report["first"] = said(start, sgd)
    report["from the start again"] = said(start, sgd)
    report["continued"] = said(np.array(cluster.train(start, sgd, 3).params), sgd)
    cluster.use(lambda model, x: model(x).mean())
    model = nnx.Sequential(nnx.Linear(3, 3, rngs=nnx.Rngs(0)), nnx.Dropout(0.5, rngs=nnx.Rngs(0)))
    report["dropout"] = said(model, sgd)
    model.eval()
    report["dropout off"] = said(model, sgd)
print("REPORT", json.dumps(report))
