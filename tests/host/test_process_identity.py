"""A reported process id is signalled only if it means the same process here."""

import ast
import signal
import subprocess
import sys

import pytest

from crjax.host.process_identity import ProcessIdentity, signal_if_local


def kill_if_local(identity):
    return signal_if_local(identity, signal.SIGKILL)


REPORT = """
import sys
from crjax.host.process_identity import own_identity
print(tuple(own_identity()), flush=True)
sys.stdin.read()
"""
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux gives the identity")


def start(*wrapper):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = subprocess.Popen([*wrapper, sys.executable, "-c", REPORT], **pipes)
    return process, ProcessIdentity(*ast.literal_eval(process.stdout.readline()))


def test_only_the_very_process_is_killed():
    process, identity = start()
    with process:
        for field in "boot_id", "pid_namespace", "start_ticks":
            assert not kill_if_local(identity._replace(**{field: "other"}))
        assert not kill_if_local(None) and process.poll() is None
        assert kill_if_local(identity) and process.wait(30) == -signal.SIGKILL


def test_a_worker_in_a_container_with_the_same_host_name_gets_no_other_process_killed():
    container = ["unshare", "-rpf", "--mount-proc"]
    if subprocess.run([*container, "true"]).returncode:
        pytest.skip("this system allows no process namespaces")
    (worker, identity), (bystander, _) = start(*container), start()
    with worker, bystander:
        assert not kill_if_local(identity._replace(pid=bystander.pid))
        assert bystander.poll() is None
