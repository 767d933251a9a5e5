"""Each rank passes the data that the command line names."""

import json
import os
import sys

import numpy as np

import crjax

rank, whole = int(os.environ["PMIX_RANK"]), np.arange(12.0)
data = {"parts": whole[rank::3], "alike": None if rank == 1 else whole}[sys.argv[1]]
report = []
for rows in data, np.ones(5):  # the workers never see the second cluster's data
    with crjax.Cluster(lambda w, x: w * x, rows, crjax.MasterWorker(2)) as cluster:
        for _ in range(2):
            try:
                report.append(float(cluster.value_and_grad(1.0)[1]))
            except crjax.InputError as error:
                report.append(str(error))
print("REPORT", json.dumps(report))
