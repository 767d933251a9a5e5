"""Workers compute what the caller would, or the run is refused before step 0."""

import json
import os
import sys
from types import SimpleNamespace

import jax
import pytest
from processes import PROGRAMS, run

from crjax.runtime.arithmetic import settle_transport


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """On PYTHONPATH lie an older copy of the script's module, and an mpi4jax that does not load."""
    folder = tmp_path_factory.mktemp("older")
    older = (PROGRAMS / "settings.py").read_text().replace("beside the script", "older")
    (folder / "settings.py").write_text(older)
    (folder / "mpi4jax.py").write_text("raise ValueError('incompatible with the framework')")
    path = os.pathsep.join(map(str, [folder, PROGRAMS.parent]))
    return run([sys.executable, PROGRAMS / "disagreeing.py"], env={"PYTHONPATH": path})


@pytest.fixture(scope="module")
def report(output):
    return json.loads(output.split("REPORT ")[1].splitlines()[0])


@pytest.mark.slow
def test_what_the_script_changed_in_a_module_is_refused(report):
    assert len(report["refused"]) == 6
    for name, message in report["refused"].items():
        assert "not the same on ranks 1, 2" in str(message), name


@pytest.mark.slow
def test_the_refusal_names_the_values_and_the_line(report):
    message = report["refused"]["a number"]
    assert "It has 0.0 where the caller has 1.0" in message
    assert "settings.l2 * w**2" in message


@pytest.mark.slow
def test_the_callers_copy_of_a_module_and_every_kind_of_pytree_reach_the_workers(report):
    assert len(report["right"]) == 8
    assert all(isinstance(e, float) and e < 1e-5 for e in report["right"].values()), report["right"]


@pytest.mark.slow
def test_auto_continues_without_an_mpi4jax_that_does_not_load(report, output):
    assert report["transport"] == "mpi4py"
    assert output.count("because mpi4jax does not work here: incompatible") == 1


@pytest.mark.parametrize(("cuda", "expected"), [(False, "mpi4py"), (True, "mpi4jax")])
def test_on_a_gpu_mpi4jax_needs_cuda(cuda, expected, monkeypatch):
    built = SimpleNamespace(has_cuda_support=lambda: cuda, has_sycl_support=lambda: False)
    monkeypatch.setitem(sys.modules, "mpi4jax", built)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert settle_transport("auto")[0] == expected
    if not cuda:
        with pytest.raises(RuntimeError, match="built for CPUs alone"):
            settle_transport("mpi4jax")
