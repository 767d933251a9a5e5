"""A rank's number, cores and memory, on made-up hosts."""

import os
from types import SimpleNamespace

import pytest

import crjax
from crjax.host import cgroups, cores, machine
from crjax.host.memory import free_memory, require_memory
from crjax.launch import mpiexec

GB = 10**9
V1 = "4:memory:/slurm/job/step\n3:cpu,cpuacct:/slurm/job/step\n0::/\n"
V1_MOUNTS = """\
36 32 0:33 {top} {at}/memory rw shared:9 - cgroup cgroup rw,memory
37 32 0:34 {top} {at}/cpu rw - cgroup cgroup rw,cpu,cpuacct
"""
V2 = "0::/slurm/job/step\n"
V2_MOUNTS = "42 32 0:39 {top} {at} rw - cgroup2 cgroup2 rw\n"


@pytest.fixture(autouse=True)
def bare_host(tmp_path, monkeypatch):
    """No launcher, no control groups and 100 GB."""
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(cgroups, "PROC", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=100 * GB))


@pytest.fixture
def control_groups(tmp_path):
    def make(groups, mounts, files, top="/"):
        listed = {"cgroup": groups, "mountinfo": mounts.format(top=top, at=tmp_path)}
        for name, text in (listed | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}".strip() + "\n")

    return make


@pytest.fixture
def bind(monkeypatch):
    def to(own, job):
        monkeypatch.setattr(cores, "own", lambda: set(range(own)))
        monkeypatch.setattr(cores, "of_launcher", lambda _: set(range(job)))

    return to


def mpirun(rank, size):
    names = {"RANK": rank, "LOCAL_RANK": rank, "SIZE": size, "LOCAL_SIZE": size}
    return {f"OMPI_COMM_WORLD_{name}": str(value) for name, value in names.items()}


def srun(size, tasks, node, **more):
    names = {"PROCID": 1, "LOCALID": 1, "NODEID": node, "STEP_NUM_TASKS": size, **more}
    return {f"SLURM_{k}": str(v) for k, v in (names | {"STEP_TASKS_PER_NODE": tasks}).items()}


@pytest.mark.parametrize(
    ("tasks", "node", "here"), [("13", 0, 13), ("5(x2),3", 1, 5), ("5(x2),3", 2, 3)]
)
def test_srun_says_how_many_ranks_this_host_has(tasks, node, here):
    os.environ.update(srun(13, tasks, node, NTASKS_PER_NODE=16))  # which is only the most allowed
    assert machine.world_rank() == (1, 13)
    assert machine.host_rank() == (1, here)
    assert machine.all_share_memory() == (here == 13)


def test_a_batch_script_is_no_rank_and_its_mpirun_outranks_slurm():
    os.environ.update(SLURM_PROCID="0", SLURM_LOCALID="0", SLURM_NTASKS_PER_NODE="13")
    assert (machine.world_rank(), machine.host_rank()) == (None, (0, 1))
    os.environ.update(mpirun(2, 3))
    assert machine.world_rank() == machine.host_rank() == (2, 3)


@pytest.mark.parametrize(
    ("variables", "own", "job", "threads", "idle"),
    [
        (mpirun(0, 13), 52, 52, 4, None),
        (mpirun(0, 13), 4, 52, 4, None),
        (mpirun(0, 13), 1, 52, 1, "only 13 of its 52. Add `--bind-to none`"),
        (mpirun(0, 13), 8, 8, 1, None),
        (srun(4, "4", 0, CPUS_ON_NODE=8), 8, 128, 2, None),
    ],
)
def test_threads_follow_the_jobs_cores(bind, variables, own, job, threads, idle):
    os.environ.update(variables)
    bind(own, job)
    machine.limit_threads()
    assert os.environ["PJRT_NPROC"] == str(threads)
    warning = machine.idle_cores_warning()
    assert idle in warning if idle else warning is None


@pytest.mark.parametrize(
    ("groups", "mounts", "files"),
    [
        (V2, V2_MOUNTS, {"slurm/cpu.max": "350000 100000", "slurm/job/cpu.max": "max 100000"}),
        (V1, V1_MOUNTS, {"cpu/cpu.cfs_quota_us": 350000, "cpu/cpu.cfs_period_us": 100000}),
    ],
)
def test_a_cpu_quota_limits_the_threads(control_groups, bind, groups, mounts, files):
    control_groups(groups, mounts, files)
    os.environ.update(mpirun(0, 2))
    bind(64, 64)
    machine.limit_threads()
    assert os.environ["PJRT_NPROC"] == "2"


def test_version_2_limits_memory_from_a_group_above(control_groups):
    files = {
        "slurm/job/step/memory.max": "max",
        "slurm/job/memory.max": 4 * GB,
        "slurm/job/memory.current": 4 * GB,
        "slurm/job/memory.stat": f"anon {3 * GB}\nactive_file 0\ninactive_file {GB}",
    }
    control_groups(V2, V2_MOUNTS, files)
    assert free_memory() == GB
    with pytest.raises(crjax.InputError, match=r"has 1\.0 GB free"):
        mpiexec.check_memory(13)
    with pytest.raises(crjax.InputError, match=r"the 1\.0 GB of free memory"):
        require_memory(GB, "This", "")


@pytest.mark.parametrize(("limit", "free"), [(4 * GB, 3 * GB), (2**63 - 4096, 100 * GB)])
def test_version_1_limits_memory_in_a_container(control_groups, limit, free):
    files = {
        "memory/memory.limit_in_bytes": limit,
        "memory/memory.usage_in_bytes": 2 * GB,
        "memory/memory.stat": f"inactive_file 5\ntotal_inactive_file {GB}",
    }
    control_groups(V1, V1_MOUNTS, files, top="/slurm/job/step")
    assert free_memory() == free


def test_without_control_groups_the_hosts_memory_counts():
    assert free_memory() == 100 * GB
