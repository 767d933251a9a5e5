"""Which of the hosts' networks a launch uses."""

import pytest

from crjax.launch import mpiexec, remote
from crjax.runtime.fault_policy import FaultPolicy

BRIDGE = {"172.17.0.1": "docker0"}


def hosts(monkeypatch, routes, extra, has_fabric=False):
    own = {"machine": "head", "interfaces": {"10.0.0.9": "eth0", **extra}, "has_fabric": False}
    theirs = {"machine": "a", "interfaces": {"10.0.0.1": "ens5", **extra}, "routes": routes}
    theirs |= {"has_gpus": False, "has_fabric": has_fabric}
    monkeypatch.setattr(remote, "report", lambda: own)
    return remote.RemoteHosts.of(["a"], {"a": theirs}, None, 60)


def addresses(monkeypatch, routes, extra):
    return hosts(monkeypatch, routes, extra).addresses


@pytest.mark.parametrize(("extra", "expected"), [({}, []), (BRIDGE, ["10.0.0.1", "10.0.0.9"])])
def test_only_a_network_that_leads_nowhere_is_left_out(monkeypatch, extra, expected):
    assert addresses(monkeypatch, [("10.0.0.1", "10.0.0.9")], extra) == expected


def test_a_host_behind_a_firewall_gets_a_warning_and_open_mpis_choice(monkeypatch, caplog):
    assert addresses(monkeypatch, [], BRIDGE) == []
    assert "a could not connect to this machine at any of its addresses (10.0.0.9," in caplog.text


@pytest.mark.parametrize("in_file", [False, True])
def test_the_users_own_choice_wins(monkeypatch, tmp_path, in_file):
    monkeypatch.setattr(mpiexec, "_output_of", vars(mpiexec)["_output_of"].__wrapped__)
    if in_file:
        (tmp_path / ".openmpi").mkdir()
        (tmp_path / ".openmpi" / "mca-params.conf").write_text("btl_tcp_if_exclude = lo,docker0\n")
        monkeypatch.setenv("HOME", str(tmp_path))
    else:
        monkeypatch.setenv("OMPI_MCA_btl_tcp_if_include", "lo")
    assert addresses(monkeypatch, [("10.0.0.1", "10.0.0.9")], BRIDGE) == []


@pytest.mark.parametrize(
    ("has_fabric", "setting", "is_left_out"),
    [(False, "", True), (True, "", False), (False, "btl = tcp,self", False)],
)
def test_ofi_is_left_out_only_without_a_fabric_or_a_choice_of_the_users(
    monkeypatch, tmp_path, has_fabric, setting, is_left_out
):
    monkeypatch.setattr(mpiexec, "_output_of", vars(mpiexec)["_output_of"].__wrapped__)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("OMPI_MCA_btl", raising=False)
    (tmp_path / ".openmpi").mkdir()
    (tmp_path / ".openmpi" / "mca-params.conf").write_text(setting + "\n")
    found = hosts(monkeypatch, [("10.0.0.1", "10.0.0.9")], {}, has_fabric)
    assert ("^ofi" in found.launch_command(tmp_path, FaultPolicy(60))) == is_left_out
