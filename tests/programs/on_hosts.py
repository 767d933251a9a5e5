"""Trains into FOLDER until the file FOLDER/stop exists. Usage: on_hosts.py FOLDER OPTIONS_JSON"""

import json
import logging
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax

import crjax

ROWS, SHARE_SECONDS = 96, 0.05
random = np.random.default_rng(0)
DATA = random.standard_normal((4 * ROWS, 8), np.float32), random.random(4 * ROWS, np.float32)
PARAMS = {"in": random.standard_normal((8, 200), np.float32), "out": np.zeros(200, np.float32)}
COMMON = {"batch_size": ROWS, "group_size": 4, "reproducible": True}
SCHEMES = {"hr": crjax.HedgedReduce, "cr": crjax.CodedReduce}


def loss_fn(params, batch):
    return (jnp.tanh(batch[0] @ params["in"]) @ params["out"] - batch[1]) ** 2


def undisturbed(steps):
    """The same run in one process."""
    job = loss_fn, PARAMS, optax.adam(0.01), DATA
    return crjax.simulate(*job, crjax.MasterWorker(1), steps, **COMMON)


def main(folder, scheme, workers, **options):
    def stop_if_asked(metrics, params):
        if (folder / "stop").exists():
            raise crjax.Stop

    logging.basicConfig(format="%(relativeCreated)6d %(message)s")
    logging.getLogger("crjax").setLevel(logging.INFO)
    options["delays"] = {"name": "scripted", "seconds_per_row": SHARE_SECONDS * workers / ROWS}
    scheme = SCHEMES[scheme](2, workers=workers)
    with crjax.Cluster(loss_fn, DATA, scheme, **COMMON, **options) as cluster:
        run = {"output": folder, "checkpoint_every": 0, "callback": stop_if_asked}
        cluster.train(PARAMS, optax.adam(0.01), 100_000, **run)
        print("RANKS", json.dumps(cluster.ranks))


if __name__ == "__main__":
    main(Path(sys.argv[1]), **json.loads(sys.argv[2]))
