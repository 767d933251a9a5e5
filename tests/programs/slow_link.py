"""HedgedReduce between network namespaces, where rank 2's link becomes slow after step 0."""

import json
import subprocess
import sys

import numpy as np
import optax

import crjax

STEPS, RATE = 10, 0.1
data = np.linspace(0, 1, 80, dtype=np.float32)


def slow_down(metrics, params):
    if metrics["step"] == 0:
        subprocess.run(["bash", sys.argv[1], "--rate", "20mbit", "2"], check=True)


start, scheme = np.ones(200_000, np.float32), crjax.HedgedReduce(5, 1, 1)
result = crjax.train(
    lambda w, x: x * (w @ w), start, optax.sgd(RATE), data, scheme, STEPS, callback=slow_down
)
error = np.abs(result.params / (1 - 2 * RATE * data.mean()) ** STEPS - 1).max()
print("REPORT", json.dumps({"error": float(error), "last": result.metrics[-1]}))
