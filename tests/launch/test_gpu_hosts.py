"""Launches on hosts that report GPUs."""

import os
from unittest.mock import Mock

import pytest

from crjax.launch import launch
from crjax.launch.report import report
from crjax.runtime.fault_policy import FaultPolicy

HERE = report() | {"has_gpus": True}
REPORTS = {"localhost": HERE} | {
    name: HERE | {"machine": name, "routes": [("a", "b")], "interfaces": {}, "has_gpus": has_gpus}
    for name, has_gpus in [("with", True), ("without", False)]
}


@pytest.mark.parametrize(
    ("name", "value", "on_cpus"),
    [
        ("JAX_PLATFORMS", "", False),
        ("JAX_PLATFORMS", "cuda,cpu", False),
        ("JAX_PLATFORMS", "cpu", True),
        ("JAX_PLATFORM_NAME", "cpu", True),
    ],
)
def test_a_variable_that_keeps_other_hosts_off_their_gpus_gets_a_warning(
    monkeypatch, caplog, name, value, on_cpus
):
    monkeypatch.setattr(os, "environ", {name: value})
    monkeypatch.setattr(launch, "LauncherProcess", Mock)
    monkeypatch.setattr("crjax.launch.mpiexec.is_configured", lambda *_: False)
    slots = dict.fromkeys(REPORTS, 1)
    made = launch.Launch(slots, REPORTS, FaultPolicy(60), slurm_tasks=None, start_seconds=60)
    assert made.gpu_hosts == (set() if on_cpus else {"localhost", "with"})
    warning = f"get {name}={value} from this program, and so leave the GPUs of with unused"
    assert (warning in caplog.text) == on_cpus == bool(caplog.text)
