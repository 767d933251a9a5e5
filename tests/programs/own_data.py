"""Each rank passes the data that the command line names."""

import json
import os
import sys
import warnings

import numpy as np

import crjax

rank, whole = int(os.environ["PMIX_RANK"]), np.arange(12.0)
data = {"parts": whole[rank::3], "alike": None if rank == 1 else whole}[sys.argv[1]]
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", UserWarning)
    for rows in data, np.ones(5):  # the workers never see the second cluster's data
        with crjax.Cluster(lambda w, x: w * x, rows, crjax.MasterWorker(2)) as cluster:
            cluster.value_and_grad(1.0)
print("REPORT", json.dumps([str(x.message) for x in caught if x.category is UserWarning]))
