"""Steps with `hosts` over those of the same job under mpirun. Both jobs stay up, and take turns.

cluster.sh 3 python against_mpirun.py
"""

import os
import subprocess
import sys
import time
from pathlib import Path

from crjax.launch.under_mpirun import serve_if_worker

serve_if_worker()

import numpy as np  # noqa: E402
import optax  # noqa: E402
from common import loss_fn, make_job  # noqa: E402
from timing import spread  # noqa: E402

import crjax  # noqa: E402

HOSTS, REPETITIONS, STEPS = ["node1:2", "node2:2", "node3:2"], 41, 13
SCHEMES = {
    "hr": crjax.HedgedReduce(2, workers=6),
    "cr": crjax.CodedReduce(2, workers=6),
    "rar": crjax.AllReduce(6),
}


def serve(name, hosts):
    """At each request, train a little and print the median round."""
    (params, data), optimizer = make_job(parameters=1_000_000, rows=240), optax.sgd(0.1)
    with crjax.Cluster(loss_fn, data, SCHEMES[name], hosts=hosts, heal=name != "rar") as cluster:
        while sys.stdin.readline() == "train\n":
            lines = cluster.train(params, optimizer, STEPS).metrics[3:]
            print(np.median(np.diff([line["elapsed"] for line in lines])), flush=True)


def turn(job):
    time.sleep(0.3)  # until the other job's ranks have stopped spinning
    print("train", file=job.stdin, flush=True)
    return float(job.stdout.readline())


def compare(name):
    program = [sys.executable, __file__, name]
    mpirun = [str(Path(sys.executable).with_name("mpirun")), "--allow-run-as-root"]
    mpirun += ["--bind-to", "none", "--host", ",".join(["head", *HOSTS])]
    mpirun += ["--with-ft", "ulfm"] * (name != "rar")
    mpirun += [word for key in os.environ if key.endswith("_NUM_THREADS") for word in ("-x", key)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([*mpirun, "-x", "PJRT_NPROC", *program], **pipes) as theirs,
        subprocess.Popen([*program, *HOSTS], **pipes) as ours,
    ):
        times = [[turn(theirs), turn(ours)] for _ in range(1 + REPETITIONS)][1:]
        for job in theirs, ours:  # mpirun does not pass on the end of a pipe
            print("end", file=job.stdin, flush=True)
    under_mpirun, with_hosts = np.transpose(times)
    text = f"{np.median(under_mpirun) * 1e3:.0f} ms, {spread(with_hosts / under_mpirun)}"
    print(f"{name}: {text}", flush=True)


if sys.argv[1:]:
    serve(sys.argv[1], sys.argv[2:] or None)
else:
    for each in SCHEMES:
        compare(each)
