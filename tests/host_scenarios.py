"""What may happen to the hosts of a run, played out in a cluster of test hosts.

`play` runs this file inside experiments/hosts/cluster.sh, where a scenario fails by an assertion.
The tests play some of the scenarios, and experiments/soaks/hosts.py plays all.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
from processes import CRJAX, PROGRAMS, REPOSITORY, Process, checkpoint_steps, manifest, metrics, run

CLUSTER = REPOSITORY / "experiments" / "hosts" / "cluster.sh"
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin", "/sbin"])
NODES = "node1", "node2", "node3"
EXIT_SECONDS = 20  # with other tests on the same two cores
AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
CANCEL, TIME_LIMIT = ["scancel", "1"], ["scontrol", "update", "JobId=1", "TimeLimit=1"]
THREE_TASKS = "--nodes=3", "--ntasks=3", "--cpus-per-task=1"
SCENARIOS = {}


@cache
def missing(slurm=False):
    """What this machine lacks for the cluster, or None."""
    tools = ["unshare", "ip", "ssh", "sshd", *(["slurmctld", "slurmd", "srun", "munged"] * slurm)]
    if lacking := [tool for tool in tools if not shutil.which(tool, path=PATH)]:
        return f"needs {', '.join(lacking)}"
    probe = ["unshare", "--net", "--uts", "--pid", "--fork", "--mount-proc"]
    probe += ["ip", "link", "add", "br0", "type", "bridge"]
    if os.geteuid() or subprocess.run(probe, timeout=30, env={"PATH": PATH}).returncode:
        return "needs root, and the right to make namespaces"
    return None


def in_cluster(*command, hosts=3, slurm=False, status=0):
    """Run a command on the head of a new cluster, and return its output."""
    return run([CLUSTER, *["--slurm"] * slurm, hosts, *command], status, env={"PATH": PATH})


def play(name, scheme, folder):
    return in_cluster(sys.executable, __file__, name, scheme, folder, slurm="slurm" in name)


def cluster(action, *hosts):
    command = [CLUSTER, action, *hosts]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def await_no_process(*hosts, seconds=10):
    deadline = time.monotonic() + seconds
    while left := cluster("processes", *hosts):
        assert time.monotonic() < deadline, f"These outlived the run:\n{left}"
        time.sleep(0.2)


class Run(Process):
    """A running tests/programs/on_hosts.py. By default it has a worker on each host, and heals."""

    def __init__(self, folder, scheme, hosts=NODES, workers=3, prefix=(), **options):
        self.folder = folder / "run"
        options = {"scheme": scheme, "workers": workers, "hosts": hosts, "heal": True} | options
        program = sys.executable, PROGRAMS / "on_hosts.py", self.folder, json.dumps(options)
        super().__init__([*prefix, *program], cwd=folder)

    def await_hosts(self, *hosts):
        """Wait for three more steps, the last of which ran on just these hosts."""
        least = len(metrics(self.folder)) + 3

        def has_come():
            lines = metrics(self.folder)
            return len(lines) >= least and sorted(lines[-1]["hosts"]) == sorted(hosts)

        self.until(has_come)

    def await_output(self, text, count=1):
        self.until(lambda: self.output.count(text) >= count)

    def stop(self, reachable=NODES):
        """End the run, and check how it ends. Returns the hosts of each of its periods."""
        (self.folder / "stop").touch()
        self.until(lambda: self.popen.poll() is not None, EXIT_SECONDS)
        assert self.popen.returncode == 0, self.output
        await_no_process(*reachable)
        if reachable == NODES:
            self.finish()
        self.check_folder("finished")
        return [sorted(period["workers"]) for period in manifest(self.folder)["hosts"]]

    def fail(self, message, seconds=EXIT_SECONDS):
        """Wait for the run to fail with this message, and check that it has lost no step."""
        self.until(lambda: self.popen.poll() is not None, seconds)
        assert self.popen.returncode == 1 and message in self.output, self.output
        self.check_folder("failed")

    def check_folder(self, status):
        """Every step is there once, and is bitwise identical to that of one undisturbed process."""
        from programs.on_hosts import undisturbed

        lines, step = metrics(self.folder), checkpoint_steps(self.folder)[-1]
        assert manifest(self.folder)["status"] == status
        assert [line["step"] for line in lines] == [*range(step)]
        expected = undisturbed(step)
        assert [line["loss"] for line in lines] == [line["loss"] for line in expected.metrics]
        with np.load(self.folder / "params.npz") as found:
            assert all(np.array_equal(found[name], x) for name, x in expected.params.items())


def resources(workers, hosts, prefix=(), **options):
    """For each worker of a short run: its host, its GPUs, and the CPUs of its step on that host."""
    command = sys.executable, PROGRAMS / "resources.py", workers, json.dumps(hosts)
    return json.loads(run([*prefix, *command], **options).split("REPORT ")[1].splitlines()[0])


def end_the_docs_job(folder, scheme, page, end, *options):
    """Submit a page's batch script, have Slurm `end` it, and check that it has saved every step."""
    text = (REPOSITORY / "docs" / page).read_text()
    (folder / "job.sh").write_text(re.search(r"#!/bin/bash\n#SBATCH[^`]*", text)[0])
    config = "data: digits\nmodel: mlp\nsteps: 1e6\ncheckpoint_every: 0\noutput: run\n"
    config += "delays: {name: scripted, seconds_per_row: 0.0001}\n"
    (folder / "job.yaml").write_text(f"{config}scheme: {{name: {scheme}, fanout: 2, workers: 2}}")
    with Process(["sbatch", "--wait", *options, "job.sh"], cwd=folder, env=AS_ROOT) as job:
        job.until(lambda: len(metrics(folder / "run")) > 10)
        subprocess.run(end, check=True)
        await_no_process(*NODES, seconds=120)
    assert manifest(folder / "run")["status"] == "interrupted", (folder / "slurm-1.out").read_text()
    assert checkpoint_steps(folder / "run")[-1] == len(metrics(folder / "run"))


def scenario(function):
    SCENARIOS[function.__name__] = function
    return function


@scenario
def a_host_is_killed(folder, scheme):
    with Run(folder, scheme, NODES[:2], workers=2) as run:
        run.await_hosts("node1", "node2")
        cluster("kill", "node1")
        run.await_hosts("node2")
        assert run.stop() == [["node1", "node2"], ["node2"]]
        ranks = json.loads(run.output.split("RANKS ")[1].splitlines()[0])
        assert [rank["host"] for rank in ranks] == ["head", "node2", None]
        assert ranks == manifest(run.folder)["ranks"]


@scenario
def a_link_is_cut_and_restored(folder, scheme):
    with Run(folder, scheme) as run:
        run.await_hosts(*NODES)
        cluster("cut", "node2")
        run.await_output("Training goes on with node1:1, node3:1")
        cluster("restore", "node2")
        run.await_hosts(*NODES)
        assert run.stop() == [[*NODES], ["node1", "node3"], [*NODES]]


@scenario
def a_link_stays_cut(folder, scheme):
    with Run(folder, scheme) as run:
        run.await_hosts(*NODES)
        cluster("cut", "node2")
        run.await_hosts("node1", "node3")
        run.stop(reachable=("node1", "node3"))
        await_no_process("node2", seconds=45)


@scenario
def a_host_freezes_and_thaws(folder, scheme):
    with Run(folder, scheme) as run:
        run.await_hosts(*NODES)
        cluster("freeze", "node3")
        run.await_output("Training goes on with node1:1, node2:1")
        cluster("thaw", "node3")
        run.await_hosts(*NODES)
        run.stop()


@scenario
def two_hosts_are_lost_at_once(folder, scheme):
    with Run(folder, scheme, [f"{node}:2" for node in NODES], workers=6) as run:
        run.await_hosts(*NODES)
        cluster("cut", "node1")  # as when a machine is switched off, and sends nothing more
        cluster("kill", "node1", "node3")
        run.await_hosts("node2")
        assert run.stop() == [[*NODES], ["node2"]]


@scenario
def a_host_is_lost_during_a_restart(folder, scheme):
    with Run(folder, scheme) as run:
        run.await_hosts(*NODES)
        cluster("kill", "node1")
        run.await_output("Starting workers on node2:1, node3:1")
        run.until(lambda: "launch.rank_main" in cluster("processes", "node3"))
        cluster("kill", "node3")
        run.await_hosts("node2")
        assert run.stop() == [[*NODES], ["node2"]]


@scenario
def a_link_is_cut_during_a_restart(folder, scheme):
    with Run(folder, scheme) as run:
        run.await_hosts(*NODES)
        cluster("kill", "node1")
        run.await_output("Starting workers on node2:1, node3:1")
        run.until(lambda: "launch.rank_main" in cluster("processes", "node3"))
        cluster("cut", "node3")
        run.await_hosts("node2")
        run.stop(reachable=("node1", "node2"))
        await_no_process("node3", seconds=75)


@scenario
def a_host_is_added_and_one_removed(folder, scheme):
    (hostfile := folder / "hosts").write_text("node1\n")
    with Run(folder, scheme, str(hostfile)) as run:
        run.await_hosts("node1")
        for text in "", "node1\nnode2 slo", "node1\nnode2\n", "node1\nnode2\nnode3\n":
            hostfile.write_text(text)
            time.sleep(0.5)
        run.await_hosts(*NODES)
        hostfile.write_text("node2\nnode3\n")
        run.await_hosts("node2", "node3")
        await_no_process("node1")
        assert run.stop() == [["node1"], [*NODES], ["node2", "node3"]]
        assert "has ended" not in run.output and run.output.count("Starting workers") == 3


@scenario
def a_spare_host_takes_over(folder, scheme):
    with Run(folder, scheme, ["localhost", *NODES], workers=2) as run:
        run.await_hosts("localhost", "node1")
        cluster("kill", "node1", "node2")
        run.await_hosts("localhost", "node3")
        run.stop()


@scenario
def all_hosts_go_and_one_comes_back(folder, scheme):
    cluster("kill", "node3")
    with Run(folder, scheme) as run:
        run.await_hosts("node1", "node2")
        cluster("kill", "node1", "node2")
        run.await_output("No host is left")
        cluster("boot", "node3")
        run.await_hosts("node3")
        run.stop()


@scenario
def all_hosts_go_for_good(folder, scheme):
    with Run(folder, scheme, NODES[:1], timeout_seconds=8) as run:
        run.await_hosts("node1")
        cluster("kill", "node1")
        run.fail("No host has been usable for 8 s. The check of the host node1 failed")


@scenario
def a_host_with_other_arithmetic_is_left_out(folder, scheme):
    keys = Path("/run/cluster/node2.keys")
    login = "export XLA_FLAGS=--xla_cpu_max_isa=SSE4_2; eval $SSH_ORIGINAL_COMMAND"
    keys.write_text(f'command="{login}" {keys.read_text()}')
    (hostfile := folder / "hosts").write_text("node1\n")
    with Run(folder, scheme, str(hostfile)) as run:
        run.await_hosts("node1")
        hostfile.write_text("node1\nnode2\n")
        run.await_output("The host node2 is left out. reproducible needs the same arithmetic")
        run.await_hosts("node1")
        assert run.stop() == [["node1"]]


@scenario
def a_host_is_killed_without_heal(folder, scheme):
    with Run(folder, scheme, NODES[:2], workers=2, heal=False) as run:
        run.await_hosts("node1", "node2")
        cluster("kill", "node2")
        run.fail("A host was lost. The check of the host node2 failed")
        await_no_process(*NODES)


@scenario
def a_link_is_cut_without_heal(folder, scheme):
    with Run(folder, scheme, heal=False) as run:
        run.await_hosts(*NODES)
        cluster("cut", "node2")
        run.fail("A host was lost. The check of the host node2 failed", seconds=50)
        await_no_process(*NODES, seconds=20)


@scenario
def the_caller_is_killed(folder, scheme):
    with Run(folder, scheme) as run:
        run.await_hosts(*NODES)
        run.popen.send_signal(signal.SIGKILL)
        run.finish(status=None)
        await_no_process(*NODES)


@scenario
def a_node_is_lost_in_slurm(folder, scheme):
    allocation = "salloc", "--no-kill", "--nodes=3", "--ntasks-per-node=1"
    with Run(folder, scheme, "slurm", prefix=allocation) as run:
        run.await_hosts(*NODES)
        cluster("kill", "node2")
        run.await_hosts("node1", "node3")
        assert run.stop() == [[*NODES], ["node1", "node3"]]


@scenario
def a_node_is_lost_in_a_slurm_batch_job(folder, scheme):
    """The caller runs on the first node, and goes on after Slurm has noticed the loss."""
    (script := folder / "job.sh").write_text('#!/bin/sh\nexec "$@"\n')
    job = "sbatch", "--wait", "--no-kill", "--nodes=3", "--ntasks-per-node=1", script
    with Run(folder, scheme, "slurm", prefix=job) as run:
        run.await_hosts(*NODES)
        cluster("kill", "node2")
        run.await_hosts("node1", "node3")
        down = ["sinfo", "--noheader", "--states=down", "--format=%N"]
        run.until(lambda: "node2" in subprocess.check_output(down, text=True))
        run.await_hosts("node1", "node3")
        (run.folder / "stop").touch()
        await_no_process(*NODES, seconds=EXIT_SECONDS)
        run.finish(seconds=60)  # sbatch asks only twice a minute whether the job has ended
        run.check_folder("finished")


@scenario
def slurm_cancels_the_docs_job(folder, scheme):
    end_the_docs_job(folder, scheme, "several-machines.md", CANCEL, "--ntasks-per-node=1")


@scenario
def slurm_cancels_the_docs_job_under_mpirun(folder, scheme):
    end_the_docs_job(folder, scheme, "clusters.md", CANCEL, *THREE_TASKS)


@scenario
def the_docs_job_reaches_its_time_limit_in_slurm(folder, scheme):
    end_the_docs_job(folder, scheme, "several-machines.md", TIME_LIMIT, "--ntasks-per-node=1")


@scenario
def the_docs_job_reaches_its_time_limit_in_slurm_under_mpirun(folder, scheme):
    end_the_docs_job(folder, scheme, "clusters.md", TIME_LIMIT, *THREE_TASKS)


@scenario
def a_slurm_job_exports_nothing_and_has_resources_by_task(folder, scheme):
    """The caller is on node1, with four of the tasks. So are four on node2, and one on node3."""
    script = '#!/bin/sh\nexport SRUN_CPUS_PER_TASK=2 PJRT_NPROC=1\nexec "$@" > out 2>&1\n'
    (folder / "job.sh").write_text(script)
    sbatch = "sbatch", "--export=NONE", "--ntasks=9", "--cpus-per-task=2", "--gpus-per-task=1"
    run([*sbatch, "job.sh", sys.executable, PROGRAMS / "resources.py", 5, '"slurm"'], cwd=folder)
    while subprocess.check_output(["squeue", "--noheader"]):
        time.sleep(0.5)
    output = (folder / "out").read_text()
    assert "REPORT" in output, output
    given = json.loads(output.split("REPORT ")[1])
    assert len({(host, gpu) for host, gpu, _ in given}) == 5, given
    assert {host: cpus for host, _, cpus in given} == {"node1": "8", "node2": "8", "node3": "2"}


@scenario
def ranks_start_on_the_login_node_of_a_slurm_allocation(folder, scheme):
    given = resources(2, None, prefix=["salloc", "--nodes=2", "--ntasks=2"])
    assert [host for host, *_ in given] == ["head", "head"]


@scenario
def hosts_have_dockers_bridge_and_ssh_forces_a_terminal(folder, scheme):
    commands = "link add docker0 up type bridge\naddress add 172.17.0.1/16 dev docker0\n"
    commands += "link add container master docker0 up type veth peer name inside\n"
    commands += "link set inside up\n"  # a bridge with no container has no carrier
    for namespace in [], *(["-n", node] for node in NODES):
        subprocess.run(["ip", *namespace, "-batch", "-"], input=commands, text=True, check=True)
    with open("/run/cluster/ssh_config", "a") as config:
        config.write("RequestTTY force\n")
    assert [host for host, *_ in resources(2, NODES[:2])] == ["node1", "node2"]


@scenario
def a_row_kills_every_worker_that_computes_it(folder, scheme):
    output = run([sys.executable, PROGRAMS / "deadly_row.py", folder / "run"], status=1)
    assert "Ranks have died in 4 attempts at step 3" in output
    assert checkpoint_steps(folder / "run")[-1] == 3
    await_no_process(*NODES)


@scenario
def a_host_is_killed_under_mpirun(folder, scheme):
    command = ["mpirun", "--allow-run-as-root", "--host", "head,node1,node2", *CRJAX, "train"]
    command += ["quickstart", f"scheme={{name: {scheme}, fanout: 2, depth: 1}}", "delays=null"]
    command += ["steps=1000000", "checkpoint_every=0", f"output={folder / 'run'}"]
    with Process(command) as process:
        process.until(lambda: len(metrics(folder / "run")) > 20)
        cluster("kill", "node2")
        process.finish(status=None, seconds=EXIT_SECONDS)
    await_no_process(*NODES)
    assert manifest(folder / "run")["status"] in ("interrupted", "failed")
    assert checkpoint_steps(folder / "run")[-1] == len(metrics(folder / "run"))
    assert manifest(folder / "run")["hosts"][0]["workers"] == {"node1": 1, "node2": 1}


@scenario
def mpirun_is_restarted_by_the_loop_in_the_docs(folder, scheme):
    page = (REPOSITORY / "docs" / "clusters.md").read_text()
    loop = page.split("```bash\n")[1].split("```")[0]
    delays = "{name: scripted, seconds_per_row: 0.0001}"
    config = f"data: digits\nmodel: mlp\nsteps: 60\ndelays: {delays}\n"
    (folder / "job.yaml").write_text(f"{config}scheme: {{name: {scheme}, fanout: 2}}")
    with Process(["bash", "-c", loop], cwd=folder, env=AS_ROOT) as process:
        process.until(lambda: len(metrics(folder / "runs" / "job")) > 10)
        cluster("kill", "node2")
        process.finish()
    assert [line["step"] for line in metrics(folder / "runs" / "job")] == [*range(60)]


@scenario
def the_job_changes_while_hosts_come_and_go(folder, scheme):
    command = sys.executable, PROGRAMS / "changing_on_hosts.py", scheme, folder / "hosts"
    assert "all exact" in run(command)
    await_no_process(*NODES)


if __name__ == "__main__":
    SCENARIOS[sys.argv[1]](Path(sys.argv[3]), scheme=sys.argv[2])
