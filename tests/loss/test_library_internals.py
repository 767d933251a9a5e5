"""What crjax relies on in JAX and cloudpickle, although they do not promise it.

Only what could change without an error is tested here.
"""

import dataclasses
import gc
import os
from pathlib import Path

import jax
import jax.experimental.sparse
import jax.numpy as jnp
import pytest
from jax.extend.core import Primitive

from crjax.loss import one_thread, precision
from crjax.loss.checks import flow
from crjax.loss.pickling import dump_code, load_code


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="it lists threads as Linux does")
def test_the_device_of_reproducible_runs_computes_on_one_thread(monkeypatch):
    def xla_threads():
        tasks = Path("/proc/self/task").iterdir()
        return {task.name for task in tasks if is_xla_thread(task)}

    def is_xla_thread(task):
        try:
            return "XLAEigen" in (task / "comm").read_text()
        except OSError:  # it has ended
            return False

    jax.devices()
    monkeypatch.setenv("PJRT_NPROC", "3")
    before = xla_threads()
    device = one_thread.device.__wrapped__()  # a new one, whatever other tests have made
    with jax.default_device(device):
        assert jnp.ones(3).devices() == {device}
    assert len(xla_threads() - before) == 1
    assert os.environ["PJRT_NPROC"] == "3"


@pytest.mark.parametrize(
    ("module", "tables"),
    [
        (flow, ["LINEAR_PRIMITIVES", "_SUMS", "_NONLINEAR_REDUCTIONS", "_CUMULATIVE"]),
        (precision, ["_EXACT", "_PRODUCTS"]),
    ],
    ids=["flow", "precision"],
)
def test_jax_has_every_primitive_that_the_checks_name(module, tables):
    gc.unfreeze()  # a command that another test has run hides the objects of its imports
    known = {value.name for value in gc.get_objects() if issubclass(type(value), Primitive)}
    assert {name for table in tables for name in getattr(module, table)} - known == set()


class Registering:
    """Like `equinox.Module`, it needs a subclass's fields as soon as that is created."""

    def __init_subclass__(cls):
        Registering.latest_fields = list(vars(cls).get("__annotations__", ()))


def test_a_class_that_is_sent_by_value_is_created_with_its_fields():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Line(Registering):
        slope: float

    code, Registering.latest_fields = dump_code(Line), None
    load_code(code)
    assert Registering.latest_fields == ["slope"]
