"""Runs on test hosts in namespaces, with a real sshd and a real Slurm."""

import json
import re
import sys

import pytest
from host_scenarios import in_cluster, missing, play
from processes import PROGRAMS, metrics

from crjax.cli.main import main
from crjax.cli.plots.hosts import host_spans
from crjax.cli.plots.ranks import ABSENT, worker_statuses
from crjax.cli.plots.timeline import Timeline
from crjax.cli.summary import summarize
from crjax.runs.stored_run import StoredRun

pytestmark = pytest.mark.skipif(bool(missing()), reason=f"the test cluster {missing()}")


def report_of(output):
    return json.loads(output.split("REPORT ")[1].splitlines()[0])


def test_a_run_outlives_a_host_and_shows_that_in_its_summary_and_plots(tmp_path):
    play("a_host_is_killed", "hr", tmp_path)
    run = Timeline(StoredRun(folder := tmp_path / "run"))
    step, summary = run.manifest["hosts"][1]["step"], summarize(run.scheme, metrics(folder))
    assert summary["hosts"] == f"from step 0: node1:1, node2:1\nfrom step {step}: node2:1"
    assert {host: len(spans) for host, spans in host_spans(run).items()} == {"node1": 1, "node2": 2}
    assert (worker_statuses(run)[1] == ABSENT).tolist() == (run.steps >= step).tolist()
    assert main(["plot", str(folder)]) == 0 and (folder / "hosts.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("a_link_is_cut_and_restored", "cr"),
        ("a_host_is_added_and_one_removed", "hr"),
        ("a_host_is_lost_during_a_restart", "cr"),
        ("a_host_is_killed_without_heal", "cr"),
        ("a_host_is_killed_under_mpirun", "cr"),
        ("hosts_have_dockers_bridge_and_ssh_forces_a_terminal", "cr"),
        ("a_row_kills_every_worker_that_computes_it", "hr"),
    ],
)
def test_a_sample_of_the_scenarios(tmp_path, name, scheme):
    play(name, scheme, tmp_path)


@pytest.mark.slow
@pytest.mark.skipif(bool(missing(slurm=True)), reason=f"the test cluster {missing(slurm=True)}")
@pytest.mark.parametrize(
    "name",
    [
        "a_node_is_lost_in_slurm",
        "slurm_cancels_the_docs_job",
        "slurm_cancels_the_docs_job_under_mpirun",
        "a_slurm_job_exports_nothing_and_has_resources_by_task",
        "ranks_start_on_the_login_node_of_a_slurm_allocation",
    ],
)
def test_inside_a_slurm_allocation(tmp_path, name):
    play(name, "hr", tmp_path)


@pytest.mark.slow
def test_under_mpirun_a_frozen_host_takes_no_row_with_it():
    mpirun = "mpirun", "--allow-run-as-root", "--host", "head,node1:2,node2:2", "-x", "PYTHONPATH"
    mpirun += "-x", "JAX_DISABLE_MOST_OPTIMIZATIONS", "--bind-to", "none"
    report = report_of(in_cluster(*mpirun, sys.executable, PROGRAMS / "placed_by_host.py", hosts=2))
    assert report["hosts"] == ["head", "node1", "node1", "node2", "node2"]
    assert len(report["errors"]) == 12 and max(report["errors"]) < 1e-9


@pytest.mark.slow
def test_hosts_need_no_module_of_the_users_but_the_same_files():
    report = report_of(in_cluster(sys.executable, PROGRAMS / "differing_hosts.py", hosts=2))
    assert report["gradients"] == [-39] * 5 and report["trained"] == report["equal copies"] == 19.5
    assert re.search(r"on the host node2, where the file /run/.*/x-1\.npy is not", report["stale"])


@pytest.mark.slow
def test_set_up_errors_name_the_host_and_the_fix():
    report = report_of(in_cluster(sys.executable, PROGRAMS / "host_errors.py", hosts=2))
    expected = {
        "name": "The host nowhere has a name that does not resolve. Correct it",
        "slots": r"2 workers, but the hosts have only 1 slot \(node1:1\). Add hosts",
        "twice": "are the same machine. List it under one name",
        "clone of the caller": "node2 is another machine than this one, but calls itself head too",
        "clone of a host": "both call themselves node1. Give each its own hostname",
        "password": "node2 does not let ssh in without a password. Run `ssh-copy-id node2`",
        "host key": r"has a host key that ssh does not know.* Run `ssh node\d`",
        "no python": "node2 has no Python at .* Install",
        "no crjax": "node2 has no crjax, .* Install the same",
        "other crjax": "node2 has crjax with the checksum .* Install the same",
        "data": r"node2 cannot read /run/.*x\.npy, .* Copy the data",
        "down": r"node2 failed. ssh ended with the status 255.*Connection refused\nWith heal=true",
    }
    assert report.keys() == expected.keys()
    for case, message in report.items():
        assert re.search(expected[case], message), message
