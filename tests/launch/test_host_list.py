"""Reading the `hosts` option."""

import os

import numpy as np
import pytest

import crjax
from crjax.cli.config.loading import SHIPPED, load_config
from crjax.launch.host_list import read_hosts, share_out
from crjax.launch.remote import RemoteHosts, ssh_command
from crjax.launch.set_up import make_manager
from crjax.runtime.fault_policy import FaultPolicy


def test_a_list():
    assert read_hosts(["a:4", "b.example.org", "a:1", "10.0.0.1:2"]).slots == {
        "a": 5,
        "b.example.org": 1,
        "10.0.0.1": 2,
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_hostfile(tmp_path, encoding, end):
    lines = ["# hosts", "a slots=4 max-slots=8", "", " b\tslots = 2 # new", "c", "c", "d:3"]
    (path := tmp_path / "hosts").write_bytes(end.join(lines).encode(encoding))
    assert read_hosts(path).slots == read_hosts(str(path)).slots == {"a": 4, "b": 2, "c": 2, "d": 3}


@pytest.mark.parametrize(
    "name",
    ["-oProxyCommand=x", "a;b", "$(a)", "a,b", "me@a", "", "7", "é", "a\0", "n[1-2]", "a" * 300],
)
def test_a_name_that_could_be_misread_is_refused(tmp_path, name):
    (tmp_path / "hosts").write_text(f"a\n{name}:2\n")
    for hosts, where in ([f"{name}:2"], "hosts"), (tmp_path / "hosts", "Line 2 of"):
        with pytest.raises(crjax.InputError, match=f"{where}.* is no host name"):
            read_hosts(hosts)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "lists no host"),
        ("a slots=0", "gives a '0' slots"),
        ("a slots=", "gives a '' slots"),
        ("a slots=2.5", "gives a '2.5' slots"),
        ("a 4", "Line 1 .* has '4'"),
        ("a b", "Line 1 .* has 'b'"),
        ("a slo", "Line 1 .* has 'slo'"),
        ("a:2 slots=3", "Line 1 .* has 'slots=3'"),
        ("a\n" * 600_000, "over 1 MB"),
    ],
    ids=lambda value: value[:20],
)
def test_a_malformed_hostfile(tmp_path, text, message):
    (tmp_path / "hosts").write_text(text)
    with pytest.raises(crjax.InputError, match=message):
        read_hosts(tmp_path / "hosts")


def test_a_line_that_is_nearly_all_spaces(tmp_path):
    """A reader that is quadratic in the spaces would take half an hour."""
    (tmp_path / "hosts").write_text(f"a{' ' * 1_000_000}slots = 2")
    assert read_hosts(tmp_path / "hosts").slots == {"a": 2}


def test_other_values_that_are_refused(tmp_path, monkeypatch):
    monkeypatch.delenv("SLURM_JOB_NODELIST", raising=False)
    os.mkfifo(tmp_path / "pipe")
    for hosts, message in [
        ([], "Give a list"),
        (np.array(["a", "b"]), "Give a list"),
        ({"a": 2}, "Give a list"),
        ([4], "Write each host as text"),
        ("a:4", "there is no such file"),
        (tmp_path / "pipe", "not a regular file"),
        ("slurm", "not in a Slurm allocation"),
    ]:
        with pytest.raises(crjax.InputError, match=message):
            read_hosts(hosts)


def test_hosts_do_not_go_with_a_launcher(monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_RANK", "0")
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "3")
    with pytest.raises(crjax.InputError, match="hosts does not go with mpirun"):
        make_manager(
            read_hosts(["localhost:2"]), FaultPolicy(60), workers=2, shard_bytes=0, data_paths=list
        )


def test_a_config_takes_each_form(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text, expected in [
        ("[a:4, b]", ["a:4", "b"]),
        ("slurm", "slurm"),
        ("hosts.txt", str(tmp_path / "hosts.txt")),
    ]:
        assert load_config(SHIPPED / "quickstart.yaml", [f"hosts={text}"]).hosts == expected
    with pytest.raises(crjax.InputError, match="In hosts: give a list"):
        load_config(SHIPPED / "quickstart.yaml", ["hosts=[a: 4]"])


def test_workers_are_spread_evenly_over_the_slots():
    assert share_out({"a": 8, "b": 1, "c": 8}, 6) == {"a": 3, "b": 1, "c": 2}
    assert share_out({"a": 8, "b": 1, "c": 8}, 2) == {"a": 1, "b": 1}
    assert share_out({"a": 2, "b": 1}, 6) == {"a": 2, "b": 1}


def test_ssh_gets_no_option_on_host_keys_and_no_secret_variable(tmp_path, monkeypatch):
    monkeypatch.setenv("MY_TOKEN", "secret")
    monkeypatch.setenv("XLA_FLAGS", "")
    launch = RemoteHosts(["a"], [], None, 60, False).launch_command(tmp_path, FaultPolicy(60))
    assert "XLA_FLAGS" in launch and "MY_TOKEN" not in launch
    assert ssh_command("a", ["b c", ";"])[-3:] == ["--", "a", "'b c' ';'"]
    assert "Host" not in " ".join([*launch, *ssh_command("a", [])]).replace(str(tmp_path), "")
