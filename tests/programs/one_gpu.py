"""A mesh of two devices, on a worker that takes its one CPU device for a GPU."""

import numpy as np

import crjax
from crjax.runtime import worker_state

worker_state.own_platform = lambda: "cuda"
scheme = crjax.MasterWorker(1)
with crjax.Cluster(lambda w, x: w * x, np.ones(4), scheme, mesh={"model": 2}) as cluster:
    cluster.value_and_grad(1.0)
