"""Starting and ending ranks. It passes under Open MPI and under MPICH, and needs no mpi4jax."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from processes import CRJAX, PROGRAMS, Process, checkpoint_steps, manifest, metrics, run

import crjax
from crjax.launch import mpiexec
from crjax.runtime.fault_policy import FaultPolicy

OPEN_MPI = mpiexec.is_open_mpi()
JOB = """
data: {name: synthetic, rows: 20, features: 3}
model: linear
scheme: {fanout: 2, depth: 1, stragglers: 1}
transport: mpi4py
steps: 3
output: run
"""
TRAIN = [*CRJAX, "train", "job.yaml"]
LEAVING = [sys.executable, PROGRAMS / "leaving.py"]
SHARE = """
import os, sys
from crjax.host import machine
machine.limit_threads()
sys.stdout.write(f"share {os.environ['PJRT_NPROC']} {machine.ranks_per_core()}\\n")
"""
STRICT_TERMINAL = ["import pty, sys; pty.spawn(['sh', '-c', 'stty tostop; \"$@\"', *sys.argv])"]
PRINTING = """
import jax, numpy as np, crjax
def loss(w, x):
    jax.debug.print("computing")
    return w * x
with crjax.Cluster(loss, np.ones(4), crjax.CodedReduce(2, 1, 1), timeout_seconds=20) as cluster:
    for _ in range(50):
        value, _ = cluster.value_and_grad(3.0)
print("the loss is", value)
"""
IGNORING_SIGTERM = """
import signal, time, numpy as np, crjax
from crjax.launch import ranks
ranks.SAVE_SECONDS = 1
with crjax.Cluster(lambda w, x: w * x, np.ones(4), crjax.MasterWorker(1), transport="mpi4py"):
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    print("running", flush=True)
    time.sleep(600)
"""
OWN_MESSAGES = """
import time, crjax
from mpi4py.MPI import COMM_WORLD as world
if world.rank:
    time.sleep(world.rank - 1)
    world.send(world.rank, 0)
else:
    print("got", sorted([world.recv(), world.recv()]))
"""
UNPATCHED = """
import sys
def hooks():
    return dict(vars(SystemExit)), sys.exit, sys.excepthook, sys.gettrace(), sys.getprofile()
before = hooks()
import numpy as np, crjax
assert hooks() == before
with crjax.Cluster(lambda w, x: w * x, np.ones(4), crjax.MasterWorker(1), transport="mpi4py") as c:
    c.value_and_grad(2.0)
    assert hooks() == before
assert hooks() == before
print("untouched")
sys.exit(5)
"""


@pytest.fixture(autouse=True)
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("job.yaml").write_text(JOB)


def in_small_shm(megabytes, command):
    """The command with a /dev/shm of its own, whose leftovers it then lists."""
    if subprocess.run(["unshare", "-rm", "mount", "-t", "tmpfs", "shm", "/dev/shm"]).returncode:
        pytest.skip("this system allows no mount namespaces")
    mount = f"mount -t tmpfs -o size={megabytes}m shm /dev/shm"
    script = f'{mount} && "$@"; status=$?; echo "left: [$(ls /dev/shm)]"; exit $status'
    return ["unshare", "-rm", "sh", "-c", script, "sh", *command]


@pytest.mark.slow
def test_doctor():
    assert "2 ranks exchanged a gradient" in run([*CRJAX, "doctor"])


@pytest.mark.slow
def test_self_started_and_launcher_ranks_train_alike_and_a_finished_run_resumes():
    run([*TRAIN, "output=alone"])
    run(TRAIN, ranks=3)
    losses = [[line["loss"] for line in metrics(folder)] for folder in ("alone", "run")]
    assert len(losses[0]) == 3
    assert losses[0] == losses[1]
    assert "Finished" in run([*TRAIN, "resume=true"], ranks=3)


@pytest.mark.slow
def test_a_long_tmpdir_and_a_small_dev_shm(tmp_path):
    long = tmp_path / ("a b," + "t" * 97)
    long.mkdir()
    assert "left: []" in run(in_small_shm(64, TRAIN), env={"TMPDIR": str(long)})
    assert len(metrics("run")) == 3
    assert list(long.iterdir()) == []


def test_a_start_that_fails_leaves_no_folder(tmp_path, monkeypatch):
    from crjax.launch import launcher_process

    (folder := tmp_path / "private").mkdir()
    (folder / "socket").touch()
    monkeypatch.setattr(launcher_process, "_make_private_folder", lambda: folder)
    with pytest.raises(crjax.InputError, match="Set TMPDIR"):
        launcher_process.LauncherProcess(2, FaultPolicy(60), hosts=None)
    assert not folder.exists()


@pytest.mark.slow
@pytest.mark.skipif(not OPEN_MPI, reason="hosts needs Open MPI")
def test_hosts_that_are_all_this_machine_open_no_port_on_its_network():
    if subprocess.run(["unshare", "-rn", "true"]).returncode:
        pytest.skip("this system allows no network namespaces")
    with Process([*TRAIN, "steps=1e9", "hosts=[localhost:2]"]) as process:
        process.until(lambda: metrics("run"))
        caller = psutil.Process(process.popen.pid)
        networks = [os.readlink(f"/proc/{x.pid}/ns/net") for x in caller.children(recursive=True)]
        assert len(networks) == 5 and os.readlink("/proc/self/ns/net") not in networks
        assert not caller.net_connections()
        caller.terminate()
        process.finish(status=130)


@pytest.mark.slow
def test_a_dead_rank_ends_a_self_started_run():
    with Process([*TRAIN, "steps=1e9"]) as process:
        process.until(lambda: metrics("run"))
        os.kill(manifest("run")["ranks"][2]["pid"], signal.SIGKILL)
        output = process.finish(status=1, seconds=60)
    assert ("Rank 2 died" if OPEN_MPI else "A rank died") in output


@pytest.mark.slow
def test_a_killed_caller_leaves_nothing_though_all_that_it_started_is_frozen():
    with Process([*TRAIN, "steps=1e9"]) as process:
        process.until(lambda: metrics("run"))
        (watchdog,) = psutil.Process(process.popen.pid).children()
        folder = Path(watchdog.cmdline()[-1])
        assert folder.is_dir()
        assert os.getpgid(watchdog.pid) != os.getpgid(process.popen.pid)
        assert os.getsid(watchdog.pid) == os.getsid(process.popen.pid)
        for frozen in watchdog, *watchdog.children(recursive=True):
            frozen.suspend()
        process.until(lambda: watchdog.status() == psutil.STATUS_STOPPED)
        process.popen.kill()
        process.popen.wait()
        with suppress(psutil.NoSuchProcess):  # the kernel has sent it SIGHUP, and thawed it
            watchdog.resume()
        process.finish(status=-signal.SIGKILL)
    assert not folder.exists()


@pytest.mark.slow
def test_ranks_print_on_a_terminal_that_stops_background_writers():
    output = run([sys.executable, "-c", *STRICT_TERMINAL, sys.executable, "-c", PRINTING])
    assert "computing" in output and "the loss is 3" in output


@pytest.mark.slow
@pytest.mark.skipif(OPEN_MPI, reason="Open MPI survives crashes")
@pytest.mark.parametrize("ranks", [None, 3], ids=["self-started", "mpirun"])
def test_mpich_is_refused_for_survive_crashes(ranks):
    output = run([*TRAIN, "survive_crashes=true"], status=2, ranks=ranks)
    assert output.count("need the fault tolerance (ULFM) of Open MPI 5") == 1
    assert "MPICH" in output


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "status", "said"),
    [
        (["--version"], 0, f"crjax {crjax.__version__}"),
        (["trian"], 2, "invalid choice"),
        (["train", "job.yaml", "stpes=1"], 2, "Did you mean steps?"),
        (["simulate", "job.yaml"], 0, "Finished"),
        (["data", "rows.csv"], 0, "rows.csv"),
        (["plot", "nowhere"], 2, "error: "),
    ],
    ids=["version", "usage", "typo", "simulate", "data", "plot"],
)
def test_a_command_that_never_needs_its_ranks(words, status, said):
    Path("rows.csv").write_text("x,y\n1,2\n3,4\n")
    output = run([*CRJAX, *words], status=status, ranks=2)
    assert output.count(said) == 1, output
    assert "Traceback" not in output


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lag", "statement", "status"),
    [
        ("stopped", "sys.exit(3)", 3),
        ("stopped and open", "raise SystemExit(4)", 4),
        ("stopped", "raise LookupError", 1),
        ("paused", "pass", 0),
    ],
)
def test_a_lagging_rank_costs_neither_the_status_nor_an_open_file(lag, statement, status):
    run([*LEAVING, lag, statement, "mpi"], status=status, ranks=3)
    assert Path("result.txt").read_text() == "kept"


@pytest.mark.slow
def test_a_rank_that_hangs_for_good_never_turns_a_failure_into_a_success():
    assert "the job is aborted" in run([*LEAVING, "hung", "sys.exit(3)"], status=1, ranks=3)
    assert Path("result.txt").read_text() == "kept"


@pytest.mark.slow
@pytest.mark.skipif(not OPEN_MPI, reason="MPICH has no ULFM")
@pytest.mark.parametrize(
    ("statement", "status", "imports"), [("pass", 0, "mpi"), ("exit(3)", 3, "")]
)
def test_under_ulfm_a_rank_that_hangs_leaves_the_status(statement, status, imports):
    run([*LEAVING, "hung", statement, imports], status=status, ranks=3, ulfm=True)
    assert Path("result.txt").read_text() == "kept"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("point", "statement", "imports", "status"),
    [
        ("rank 0", "raise LookupError('early')", "mpi", 1),
        ("rank 1", "raise LookupError('early')", "mpi", 1),
        ("rank 1", "raise LookupError('early')", "no mpi", 1),
        ("rank 0", "print('early'); sys.exit(3)", "mpi", 3),
        ("rank 0", "print('early'); sys.exit(3)", "no mpi", 3),
        ("rank 0", "print('early'); sys.exit(0)", "mpi", 0),
    ],
)
def test_a_rank_that_exits_before_its_cluster_ends_the_job(point, statement, imports, status):
    assert "early" in run([*LEAVING, point, statement, imports], status=status, ranks=3)


@pytest.mark.slow
@pytest.mark.parametrize("point", ["rank 1", "rank 1, before a collective"])
def test_a_worker_that_calls_sys_exit_early_fails_the_job(point):
    with Process([*LEAVING, point, "sys.exit(3)", "mpi"], ranks=3) as process:
        assert "Rank 1 exited before it" in process.finish(status=None)
    assert process.popen.returncode != 0


@pytest.mark.slow
def test_a_rank_that_ends_early_leaves_the_scripts_own_messages_alone():
    assert "got [1, 2]" in run([sys.executable, "-c", OWN_MESSAGES], ranks=3)


@pytest.mark.slow
def test_importing_and_a_healthy_run_patch_nothing():
    assert "untouched" in run([sys.executable, "-c", UNPATCHED], status=5, ranks=2)


@pytest.mark.slow
def test_an_exit_handler_that_fails_ends_the_job():
    statement = "from crjax.launch import shutdown; shutdown.set_exit_handler(lambda _: 1 / 0)"
    assert "ZeroDivisionError" in run([*LEAVING, "none", statement], status=1, ranks=3)


@pytest.mark.slow
def test_rank_0_gives_up_on_a_rank_that_never_comes():
    script = """
import time
from mpi4py import MPI
from crjax.launch import under_mpirun
if MPI.COMM_WORLD.rank == 0:
    under_mpirun.connected_root(seconds=1)
time.sleep(600)
"""
    output = run([sys.executable, "-c", script], status=1, ranks=2)
    assert "have not come to their Cluster in 1 s" in output


@pytest.mark.parametrize(
    ("statement", "is_known"),
    [
        ("pass", False),
        ("sys.exit(3)", False),
        ("raise LookupError", True),
        ("shutdown.exit_with(0)", True),
        ("shutdown.exit_with(13)", True),
        ("try: shutdown.exit_with(0)\nfinally: raise LookupError", True),
        ("import code; code.InteractiveInterpreter().runsource('1 / 0')", False),
    ],
)
def test_the_status_that_an_exit_handler_sees_is_right_or_unknown(statement, is_known):
    script = f"""
import atexit, sys
from crjax.launch import shutdown
atexit.register(lambda: print(shutdown.exit_status()))
{statement}
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert ended.stdout.decode().strip() == str(ended.returncode if is_known else None)


@pytest.mark.slow
def test_only_allreduce_needs_mpi_to_allow_threads():
    script = """
import numpy as np, crjax
with crjax.Cluster(lambda w, x: w * x, np.ones(4), crjax.MasterWorker(1), transport="mpi4py") as c:
    print("gradient", c.value_and_grad(2.0)[1])
    c.use(scheme=crjax.AllReduce(1))
    c.value_and_grad(2.0)
"""
    level = {"MPI4PY_RC_THREAD_LEVEL": "funneled"}
    output = run([sys.executable, "-c", script], status=1, ranks=2, env=level)
    assert "gradient 1.0" in output
    assert "without MPI_THREAD_MULTIPLE" in output


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux binds processes to cores")
def test_ranks_divide_only_the_cores_that_their_launcher_has():
    confined = ["taskset", "-c", max(os.sched_getaffinity(0)), *mpiexec.launch_command(2)]
    assert run([*confined, sys.executable, "-c", SHARE]).count("share 1 2.0") == 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux binds processes to cores")
def test_a_bound_rank_behind_a_wrapper_still_knows_the_jobs_cores():
    allowed = sorted(os.sched_getaffinity(0))[:2]
    confined = ["taskset", "-c", ",".join(map(str, allowed)), *mpiexec.launch_command(2)]
    wrapped = ["taskset", "-c", allowed[0], "sh", "-c", '"$@"; true', "sh", sys.executable]
    assert run([*confined, *wrapped, "-c", SHARE]).count(f"share 1 {2 / len(allowed)}") == 2


@pytest.mark.slow
def test_sigterm_to_rank_0_saves_and_sets_the_jobs_status():
    with Process([*TRAIN, "steps=1e9"], ranks=3) as process:
        process.until(lambda: metrics("run"))
        os.kill(manifest("run")["ranks"][0]["pid"], signal.SIGTERM)
        process.finish(status=130, seconds=60)
    assert Path("run", "checkpoints", str(len(metrics("run")))).is_dir()


@pytest.mark.slow
@pytest.mark.skipif(not OPEN_MPI, reason="MPICH's launcher leaves its ranks no time to save")
def test_rank_0_saves_when_its_launcher_is_killed():
    with Process([*TRAIN, "steps=1e9"], ranks=3) as process:
        process.until(lambda: metrics("run"))
        process.popen.kill()
        process.finish(status=-signal.SIGKILL)
    assert manifest("run")["status"] == "interrupted"
    assert checkpoint_steps(Path("run"))[-1] == len(metrics("run"))


@pytest.mark.slow
def test_a_rank_0_that_ignores_sigterm_does_not_outlive_its_launcher():
    with Process([sys.executable, "-c", IGNORING_SIGTERM], ranks=2) as process:
        process.until(lambda: "running" in process.output)
        process.popen.kill()
        process.finish(status=-signal.SIGKILL)
