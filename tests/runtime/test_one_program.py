"""On real ranks: workers compute the caller's own program on the caller's rows, or are refused."""

import json
import os
import re
import socket
import sys
from types import SimpleNamespace

import jax
import pytest
from processes import CRJAX, PROGRAMS, metrics, run, run_program

from crjax.runtime.arithmetic import settle_transport

QUICK = "changed_module", "wrong_later", "masked_terms"
LONG = ["repeated_trains", "sources", "first_comparison", "reuse", "callbacks", "optimizers"]
LONG += ["pytree_classes"]


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """On PYTHONPATH lies an mpi4jax that does not load."""
    folder = tmp_path_factory.mktemp("broken")
    (folder / "mpi4jax.py").write_text("raise ValueError('incompatible with the framework')")
    path = os.pathsep.join(map(str, [folder, PROGRAMS.parent]))
    return run([sys.executable, PROGRAMS / "one_program.py", *QUICK], env={"PYTHONPATH": path})


@pytest.fixture(scope="module")
def report(output):
    return json.loads(output.split("REPORT ")[1].splitlines()[0])


@pytest.fixture(scope="module")
def long_report():
    return run_program("one_program.py", *LONG, env={"PYTHONHASHSEED": "random"})


def are_small(errors):
    return all(isinstance(error, float) and error < 1e-5 for error in errors)


def test_what_the_script_has_changed_in_a_module_reaches_the_workers(report):
    ramped, errors = report["changed_module"]
    assert ramped == 40
    assert len(errors) == 4 and are_small(errors.values()), errors


@pytest.mark.slow
def test_each_train_and_its_validation_use_the_globals_as_they_are(long_report):
    assert long_report["repeated_trains"]["globals"] == [[4, 16], [2, 8], [1, 4]]


@pytest.mark.slow
def test_each_train_uses_the_arrays_as_they_are(long_report):
    found = long_report["repeated_trains"]
    assert [found[x] for x in ("in place", "replaced", "frozen", "closed over")] == [-4, 7, 14, 15]


def test_a_loss_that_goes_wrong_late_is_refused_before_the_run_returns(report):
    is_input_error_too, step, message = report["wrong_later"]
    assert is_input_error_too and step == 7 and "mixes the rows" in message


def test_a_sum_of_masked_terms_is_exact_under_each_kind_of_scheme(report):
    assert len(report["masked_terms"]) == 3 and are_small(report["masked_terms"])


@pytest.mark.slow
def test_a_source_whose_rows_differ_between_processes_is_refused(long_report):
    found, host = long_report["sources"], socket.gethostname()
    assert found["same"] is None
    assert re.search(rf"on the host {host}, where row \d*3 is not what the caller", found["hash"])
    assert re.search(rf"on the host {host}, where row \d+ of the source is not", found["later"])


def test_auto_continues_without_an_mpi4jax_that_does_not_load(report, output):
    assert report["transport"] == "mpi4py"
    assert output.count("because mpi4jax does not work here: incompatible") == 1


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["cr", "rar"])
def test_workers_compile_a_program_once_and_import_neither_flax_nor_optax(long_report, scheme):
    first, again, other = long_report["reuse"][scheme]
    assert first > 0 and again == 0 and other > 0


@pytest.mark.slow
def test_the_first_comparison_beside_the_workers_start_is_waited_for(long_report):
    error, *refusals = long_report["first_comparison"]
    assert are_small([error]) and all("is a sum over the batch" in text for text in refusals)


@pytest.mark.slow
def test_rows_that_have_not_changed_are_not_sent_again(long_report):
    assert long_report["reuse"]["rows sent"] == [6000, 0]


@pytest.mark.slow
def test_a_loss_with_a_callback_is_pickled_and_refused_if_it_differs_at_all(long_report):
    found = long_report["callbacks"]
    assert are_small(found["right"])
    assert re.search("ranks 1, 2.*traces to another program", found["other trace"])
    assert re.search("ranks 1, 2.*other results from the same rows", found["other callback"])


@pytest.mark.slow
def test_allreduce_applies_the_callers_optimizer(long_report):
    assert long_report["optimizers"] == [1, 1, 1]


@pytest.mark.slow
def test_every_kind_of_pytree_works_exported_and_pickled(long_report):
    found = long_report["pytree_classes"]
    assert len(found) == 6 and all(map(are_small, found.values())), found


@pytest.mark.slow
def test_the_program_is_exported_again_for_workers_with_other_devices():
    assert run_program("one_program.py", "other_platform")["other_platform"] == pytest.approx(
        1, 1e-3
    )


@pytest.mark.slow
def test_a_second_run_with_the_users_compilation_cache(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    job = ["quickstart", "steps=3", "scheme={name: umw, workers: 1}", "delays=null"]
    for name in "first", "second":
        run([*CRJAX, "train", *job, f"output={tmp_path / name}"], env=cache)
    first, second = ([line["loss"] for line in metrics(tmp_path / x)] for x in ("first", "second"))
    assert len(first) == 3 and first == second and list((tmp_path / "cache").iterdir())


@pytest.mark.slow
def test_a_jax_that_passes_constants_as_arguments():
    flag = {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    _, errors = run_program("one_program.py", "changed_module", env=flag)["changed_module"]
    assert are_small(errors.values())


@pytest.mark.parametrize(("cuda", "expected"), [(False, "mpi4py"), (True, "mpi4jax")])
def test_on_a_gpu_mpi4jax_needs_cuda(cuda, expected, monkeypatch):
    built = SimpleNamespace(has_cuda_support=lambda: cuda, has_sycl_support=lambda: False)
    monkeypatch.setitem(sys.modules, "mpi4jax", built)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert settle_transport("auto")[0] == expected
    if not cuda:
        with pytest.raises(RuntimeError, match="built for CPUs alone"):
            settle_transport("mpi4jax")
