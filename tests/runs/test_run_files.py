"""What checkpoints, digests and event files keep, without a run."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from processes import run

import crjax
from crjax.runs import older_folders
from crjax.runs.checkpoints import Checkpoint
from crjax.runs.state import TrainingState
from crjax.training.step import first_state

THIRD, HALF_PRECISION = np.float32(1 / 3), jnp.zeros(2, jnp.bfloat16)


def test_each_leaf_comes_back_with_the_type_that_it_had():
    pairs = {
        "widened": (HALF_PRECISION, jnp.full(2, THIRD)),
        "narrowed": (jnp.zeros(2), HALF_PRECISION + 1),
        "weak": (jnp.zeros(2), jnp.full(2, 0.1)),
        "to jax": (0.0, jnp.asarray(THIRD)),
        "to python": (jnp.zeros(()), 0.1),
        "to numpy": (0, np.float64(0.1)),
    }
    first, last = ({name: pair[index] for name, pair in pairs.items()} for index in (0, 1))
    like = first_state(HALF_PRECISION, optax.identity(), first)._replace(optimizer=HALF_PRECISION)
    saved = like._replace(step=1, optimizer=jnp.full(2, THIRD), state=last)
    restored = Checkpoint.from_arrays(Checkpoint.of(saved, {}, {}).to_arrays()).restored(like)
    for found, leaf in zip(jax.tree.leaves(restored), jax.tree.leaves(saved), strict=True):
        assert type(found) is type(leaf) and jax.typeof(found) == jax.typeof(leaf)
        assert np.array_equal(found, leaf)


def test_a_checkpoint_without_types_is_narrowed_only_where_that_loses_nothing():
    like = TrainingState(0, HALF_PRECISION, [HALF_PRECISION] * 2, [HALF_PRECISION] * 2)
    leaves = [HALF_PRECISION + 1, jnp.full(2, THIRD)]
    saved = TrainingState(1, HALF_PRECISION, leaves, leaves)

    def restored_from(state):
        untyped = Checkpoint.of(state, {}, {})._replace(types={})
        return older_folders.completed(untyped, like, optax.identity()).restored(like)

    restored = restored_from(saved)
    for part in restored.optimizer, restored.state:
        assert [leaf.dtype for leaf in part] == [jnp.bfloat16, jnp.float32] and part[1][0] == THIRD
    with pytest.raises(crjax.InputError, match="params in float32, and the given one is bfloat16"):
        restored_from(saved._replace(params=jnp.full(2, THIRD)))


@pytest.mark.slow
def test_event_files_have_vectors_and_counts_of_ranks(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    from crjax.runs.tensorboard import EventWriter

    aux = {"short": [[1.0, 2.0]], "long": [*range(99), float("nan")], "level": [1e30] * 40}
    ranks = {"used": [1, 2, 3], "rescues": [2], "slow": [{"rank": 2, "slowdown": None}]}
    events = EventWriter(tmp_path, 0)
    events.log({"step": 0, "aux": aux, "heal": {"dead": [4, 5], "parents": [None, 0]}} | ranks)
    events.close()
    found = EventAccumulator(str(tmp_path)).Reload()
    scalars = {tag: found.Scalars(tag)[0].value for tag in found.Tags()["scalars"]}
    counts = {"used": 3, "rescues": 1, "slow": 1, "heal/dead": 2}
    assert scalars == {"aux/short/0/0": 1, "aux/short/0/1": 2} | counts
    long, level = (found.Histograms(f"aux/{name}")[0].histogram_value for name in ("long", "level"))
    assert (long.max, long.sum, sum(long.bucket), sum(level.bucket)) == (98, 4851, 99, 40)


@pytest.mark.slow
def test_checkpoints_leave_the_programs_loggers_as_they_are(tmp_path):
    program = """
import logging, pathlib, sys
import numpy as np
from absl import logging as absl_logging
def loggers():
    both = logging.root, logging.getLogger("absl")
    return [(x.level, x.propagate, [*x.handlers], [*x.filters]) for x in both]
before = loggers()
from crjax.runs import orbax_files
assert loggers() == before
orbax_files.write(path := pathlib.Path(sys.argv[1]), {"x": np.ones(2)})
orbax_files.read(path)
assert loggers() == before
absl_logging.warning("the program's own")
"""
    output = run([sys.executable, "-c", program, tmp_path / "saved"])
    assert output.strip() == "WARNING:absl:the program's own"
