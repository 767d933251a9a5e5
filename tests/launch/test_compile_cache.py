"""The compilation cache that a host's workers share, and that outlives a launch."""

import os
import subprocess
import sys

import pytest

from crjax.host import compile_cache

PROGRAM = """
import jax, pickle, sys
from pathlib import Path
from crjax.host import compile_cache

kept, hits = Path(sys.argv[1]), []
jax.jit(lambda x: x + 1)(1.0)  # as the user's script may before it becomes a worker
compile_cache.share(for_later_launches=True)
jax.monitoring.register_event_listener(lambda event, **_: hits.append("cache_hits" in event))
if kept.exists():
    compile_cache.restore(pickle.loads(kept.read_bytes()))
assert jax.jit(lambda x: 2 * x)(3.0) == 6
kept.write_bytes(pickle.dumps(compile_cache.entries()))
print(sum(hits))
"""


def launch(tmp_path, name, mode=0o755):
    """One worker's number of cache hits, with this folder as that of Open MPI's job."""
    (folder := tmp_path / name).mkdir()
    folder.chmod(mode)
    variables = {"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "2"}
    variables |= {"OMPI_COMM_WORLD_LOCAL_SIZE": "1", "PMIX_SERVER_TMPDIR": str(folder)}
    others = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", PROGRAM, tmp_path / "kept"]
    return int(subprocess.check_output(command, env=others | variables, timeout=120))


def test_a_later_launch_compiles_nothing_again_and_only_its_user_can_read_the_cache(tmp_path):
    assert launch(tmp_path, "first") == 0 and launch(tmp_path, "second") > 0
    assert (tmp_path / "first" / "crjax").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("mode", [0o775, 0o1777])
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, mode):
    launch(tmp_path, "open", mode)
    assert not any((tmp_path / "open").iterdir())


def test_another_machine_with_the_same_name_gets_no_entry(tmp_path, monkeypatch):
    (tmp_path / "compiled").mkdir()
    monkeypatch.setattr(compile_cache, "_folder", tmp_path)
    compile_cache.restore(compile_cache.Entries("another", {"program": b"code"}))
    assert not any((tmp_path / "compiled").iterdir())


def test_entries_beyond_the_limit_are_not_kept(tmp_path, monkeypatch):
    (tmp_path / "compiled").mkdir()
    monkeypatch.setattr(compile_cache, "_folder", tmp_path)
    monkeypatch.setattr(compile_cache, "MOST_KEPT_BYTES", 10)
    for name, size in ("large", 11), ("small", 10):
        (tmp_path / "compiled" / name).write_bytes(bytes(size))
    assert compile_cache.entries().files == {"small": bytes(10)}
