import compileall
import importlib.metadata
import os
from pathlib import Path

# Most of the suite's time would go into compiling tiny programs. `processes` drops these settings
# for the crjax command, which so runs as it does for users.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
if importlib.metadata.version("jaxlib") == "0.10.2":  # XLA aborts on a flag that it does not know
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )

import hypothesis
import jax
import pytest

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=[hypothesis.Phase.generate]
)
hypothesis.settings.load_profile("seeded")


def pytest_sessionstart(session):
    """Under PYTHONDONTWRITEBYTECODE, every rank of every test would compile the package anew."""
    compileall.compile_dir(Path(__file__).parents[1] / "crjax", quiet=2)


def pytest_collection_modifyitems(items):
    """The files with real ranks are the longest. If one came last, the other core would be idle."""
    items.sort(key=lambda item: not item.nodeid.startswith(("tests/launch/", "tests/runtime/")))


@pytest.fixture(autouse=True)
def float32_by_default():
    """A config switches 64-bit mode for the whole process: do not let that reach the next test."""
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def float64():
    jax.config.update("jax_enable_x64", True)
